"""Intervals by simulation: the constrained bootstrap of the signed likelihood root."""
