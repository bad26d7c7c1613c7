"""The client side of rcsi-plus. docs/method.md explains it."""
