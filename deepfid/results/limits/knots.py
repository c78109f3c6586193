"""A correction is found at a few points of a band, its knots, and interpolated to the rest.

Two points are near each other if their draws rise and fall together. That serves any predictors and factors,
and along one curve the interpolation is all but linear.
"""

from collections.abc import Callable, Iterator

import numpy as np

from deepfid.base.budget import Budget
from deepfid.base.progress import progress_bar
from deepfid.base.quantiles import quantiles

RANKED_DRAWS = 200  # from which distances are measured
SAME = 1e-3  # a distance, whose square is 2 (1 - correlation), within which points share their correction
VALUES = Budget(4_000_000)  # draws times points at once
RESOLVED, FAR = 3.2, 60.0  # normal scores: out to which draws place a quantile, and to which it is extended
SCORES = np.concatenate([[-FAR], np.linspace(-RESOLVED, RESOLVED, 129), [FAR]])


def in_parts(points: int, draws: int) -> Iterator[np.ndarray]:
    """The points' indices, few enough at a time to hold all draws at each."""
    step = VALUES.items(draws)
    return (np.arange(first, min(first + step, points)) for first in range(0, points, step))


def by_parts(table_at: Callable[[np.ndarray], np.ndarray], points: int, draws: int) -> np.ndarray:
    """A table with a row for each point, from those of `in_parts`."""
    tables = []
    with progress_bar(points, "band") as bar:
        for part in in_parts(points, draws):
            tables.append(table_at(part))
            bar.update(len(part))
    return np.vstack(tables)


class Knots:
    """For K points with `draws` (N, K). `index` lists `most` at most, each the furthest from those before."""

    def __init__(self, draws: np.ndarray, most: int) -> None:
        from scipy.special import ndtri

        draws = draws[:RANKED_DRAWS]
        ranks = draws.argsort(0, kind="stable").argsort(0)
        places = ndtri((ranks.T + 0.5) / len(draws)) / len(draws) ** 0.5
        furthest, index = np.linalg.norm(places - places.mean(0), axis=1), list[int]()
        self.distances = np.empty((0, len(places)))  # from each knot to each point
        while len(index) < most and (not index or furthest.max() > SAME):
            index.append(int(furthest.argmax()))
            self.distances = np.vstack([self.distances, np.linalg.norm(places - places[index[-1]], axis=1)])
            furthest = self.distances.min(0)
        self.index = np.array(index)

    def interpolated(self, values: np.ndarray, default: float = 0.0) -> np.ndarray:
        """(K, S), from values (n, S) at the first n knots. One that is not finite is passed over."""
        columns = []
        for column in values.T:
            known = np.flatnonzero(np.isfinite(column))
            # Kriging, with the distance as the variogram.
            basis = np.vstack([self.distances[known], np.ones(self.distances.shape[1])])
            system = np.column_stack([basis[:, self.index[known]], np.append(np.ones(len(known)), 0)])
            weights = np.linalg.solve(system, np.append(column[known], 0)) if len(known) else [default]
            columns.append(weights @ basis)
        return np.column_stack(columns)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The same, with each point given the values of its nearest knot."""
        return values[self.distances[: len(values)].argmin(0)]


class Quantiles:
    """Of `draws` (N, K), by their normal score. Beyond the draws they go on along a straight line."""

    def __init__(self, draws: np.ndarray) -> None:
        from scipy.special import ndtr

        self.table = quantiles(draws, ndtr(SCORES.clip(-RESOLVED, RESOLVED))).T
        median = self.table[:, [len(SCORES) // 2]]
        with np.errstate(invalid="ignore", over="ignore"):
            self.table[:, [0, -1]] = median + (self.table[:, [0, -1]] - median) * FAR / RESOLVED

    def at(self, scores: np.ndarray) -> np.ndarray:
        """(K, S), for scores (K, S)."""
        return np.array([np.interp(z, SCORES, row) for z, row in zip(scores, self.table, strict=True)])

    def scores(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `at`."""
        return np.array([np.interp(x, row, SCORES) for x, row in zip(values, self.table, strict=True)])
