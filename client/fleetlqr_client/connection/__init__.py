"""What outlasts an outage: the stream to the server, the client's identity, its saved state."""
