"""A log's time column, sample period and gaps."""
