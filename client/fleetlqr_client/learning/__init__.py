"""From data and the server's word to a gain. No socket, clock, file or true dynamics."""
