"""`Controller` and its parts, which run in the user's own control loop."""
