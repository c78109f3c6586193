"""Formulas, from text to a tree to its values."""
