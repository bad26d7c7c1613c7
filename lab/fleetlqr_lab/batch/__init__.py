"""What experiments of many runs share: workers, intervals and CSV files."""
