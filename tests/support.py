"""Yardsticks that several test files share."""

import numpy as np

PROBABILITIES = np.array([0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975])


def mismatch(samples, quantiles, probabilities=PROBABILITIES):
    """The worst miss of {name: quantiles}, in units of the tolerance: at most 1 means a match.

    The tolerance is 0.01 for the reference's own error plus 3.8 standard errors of 4,000 draws.
    """
    p = np.asarray(probabilities)
    shares = [
        (np.asarray(samples[name])[:, None] < np.asarray(ends)).mean(0) for name, ends in quantiles.items()
    ]
    return float((np.abs(np.array(shares) - p) / (0.01 + 0.06 * np.sqrt(p * (1 - p)))).max())


def codes(doubts):
    return {doubt.code for doubt in doubts}


def grid_quantiles(log_density, grid):
    """Marginal quantiles by quadrature. `grid` maps each name to its points, in the order of the arguments."""
    widths = np.prod(np.meshgrid(*map(np.gradient, grid.values()), indexing="ij"), axis=0)
    logs = log_density(*np.meshgrid(*grid.values(), indexing="ij"))
    mass = np.exp(logs - logs.max()) * widths
    quantiles = {}
    for axis, (name, points) in enumerate(grid.items()):
        marginal = np.moveaxis(mass, axis, 0).reshape(len(points), -1).sum(1) / mass.sum()
        quantiles[name] = np.interp(PROBABILITIES, marginal.cumsum() - marginal / 2, points)
    return quantiles
