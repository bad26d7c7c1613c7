"""Reading recorded logs as people save them. See docs/reference/log-files.md."""

from fleetlqr_client.logs.reader import Log, read_log

__all__ = ["Log", "read_log"]
