"""Coverage studies: simulate, fit, and count the intervals that hold the truth."""
