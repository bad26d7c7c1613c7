"""Tests of `fleetlqr_server`."""
