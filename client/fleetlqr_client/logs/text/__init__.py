"""From the text of a log to a table."""
