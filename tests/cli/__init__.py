"""Tests of `fleetlqr_cli`."""
