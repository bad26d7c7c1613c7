"""The live page and the metrics, served by a process of their own. See monitoring.md."""
