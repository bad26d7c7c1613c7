"""Learning from a recorded log: what `identify` and `client --log` share. See docs/logs.md."""
