"""The columns of a table in memory: numbers, labels and dates."""
