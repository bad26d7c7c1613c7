"""Simulated plants as clients, and their scores. Learning code may not import this."""
