"""What runs in the control thread at each step, and so must be quick."""
