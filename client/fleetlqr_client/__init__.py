"""The client's side of fleetlqr. docs/reference/api.md describes the public names."""

from fleetlqr_client.attacks import View
from fleetlqr_client.live.controller import Controller

__all__ = ["Controller", "View"]
