"""Grids of simulations. docs/guides/experiments.md describes them."""
