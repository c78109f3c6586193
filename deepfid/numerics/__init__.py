"""Batched linear algebra, bounds and quadrature. Nothing here knows any statistics."""
