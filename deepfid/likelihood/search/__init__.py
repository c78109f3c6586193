"""Finding the least-squares optima of a formula with no starting values."""
