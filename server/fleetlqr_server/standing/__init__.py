"""A fleet with no horizon, head count or lockstep. No socket, clock or file."""
