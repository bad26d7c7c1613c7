"""Learning from a recorded log: what `identify` and `client --log` share. See logs.md."""
