"""From tables to each plant's unbroken stretches of rows, at one period."""
