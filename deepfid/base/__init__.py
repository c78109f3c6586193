"""What every layer shares: errors, doubts, limits, seeds and safe storage."""
