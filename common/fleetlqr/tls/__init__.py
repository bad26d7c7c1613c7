"""Who is at the other end: addresses, gRPC channels and certificates."""
