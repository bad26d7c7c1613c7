"""The scenario: its keys, its file, and the part of it that a server may know."""
