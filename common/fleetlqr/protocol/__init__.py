"""What server and client agree on: messages, their bytes, limits, stages and methods."""
