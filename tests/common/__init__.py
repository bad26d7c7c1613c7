"""Tests of `fleetlqr`."""
