"""Confidence bands, prediction limits and tolerance limits, for formulas and families."""
