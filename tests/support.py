"""Yardsticks that several test files share."""

import numpy as np

from scripts.reference_cases import PROBABILITIES, mismatch

__all__ = ["PROBABILITIES", "codes", "grid_quantiles", "mismatch"]


def codes(doubts):
    return {doubt.code for doubt in doubts}


def grid_quantiles(log_density, grid):
    """Marginal quantiles by quadrature. `grid` maps each name to its points, in argument order."""
    widths = np.prod(np.meshgrid(*map(np.gradient, grid.values()), indexing="ij"), axis=0)
    logs = log_density(*np.meshgrid(*grid.values(), indexing="ij"))
    mass = np.exp(logs - logs.max()) * widths
    quantiles = {}
    for axis, (name, points) in enumerate(grid.items()):
        marginal = np.moveaxis(mass, axis, 0).reshape(len(points), -1).sum(1) / mass.sum()
        quantiles[name] = np.interp(PROBABILITIES, marginal.cumsum() - marginal / 2, points)
    return quantiles
