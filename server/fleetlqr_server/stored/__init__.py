"""What a run leaves behind: its history, its journal and its summary."""
