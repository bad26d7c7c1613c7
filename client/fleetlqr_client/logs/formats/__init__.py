"""From a file or folder, in any format that is read, to its tables."""
