"""The gRPC server: it moves bytes and keeps time, and decides nothing."""
