"""Who is waited for, and when a round opens and closes. No socket, clock or file."""
