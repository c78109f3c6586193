"""Yardsticks that several test files share."""

import numpy as np

from scripts.reference_cases import PROBABILITIES, mismatch

__all__ = ["PROBABILITIES", "codes", "grid_quantiles", "mismatch", "tail_error"]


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


def tail_error(fit, name, confidence, level=0.9):
    """The larger error of a calibrated interval's tails by the exact `confidence`, in 3.5 standard errors."""
    ((low, high),) = fit.confidence_set(name, level)
    tail = (1 - level) / 2
    error = np.sqrt(tail * (1 - tail) / fit.calibrated[name].simulations)
    return max(abs(confidence(low) - tail), abs(1 - confidence(high) - tail)) / (3.5 * error)
