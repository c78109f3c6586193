"""Figures, drawn with matplotlib's objects: no pyplot, no backend, no global style."""
