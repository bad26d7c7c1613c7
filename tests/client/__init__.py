"""Tests of `fleetlqr_client`."""
