"""What else a log could mean, and whether a gain holds then too."""
