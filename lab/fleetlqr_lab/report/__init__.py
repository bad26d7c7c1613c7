"""Self-contained HTML reports, made from summary.json alone. reports.md describes them."""

from fleetlqr_lab.report.page import render, write_report
from fleetlqr_lab.report.schema import Summary, read_summary

__all__ = ["Summary", "read_summary", "render", "write_report"]
