"""The server side of rcsi-plus. docs/explanation/method.md explains it."""
