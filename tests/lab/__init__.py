"""Tests of `fleetlqr_lab`."""
