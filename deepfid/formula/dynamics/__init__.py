"""Differential equations, and functions of the user's own, as parts of a formula."""
