"""Whole runs: simulated, and as real processes."""
