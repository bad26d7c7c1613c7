"""The true dynamics of simulated fleets. Learning code may not import this."""
