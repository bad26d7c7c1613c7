"""Clustering and identifying recorded logs in one process. docs/guides/logs.md describes it."""
