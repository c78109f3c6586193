"""Likelihoods of formulas and ready families, whose structure is stated."""
