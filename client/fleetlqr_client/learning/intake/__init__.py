"""Which of a real plant's rows to learn from, and when the old ones no longer hold."""
