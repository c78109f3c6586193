"""Confidence curves by r*, for many quantities and data sets in one batch.

The trial values are quantiles of the fiducial draws, which also start the constrained fits. Where these stop
short of the far tail, the path of best fits is followed further. Between trial values, the quantity is a
spline in r, and the correction r* - r a straight line.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.intervals.asymptotic.modified_root import ModifiedRoot, Roots
from deepfid.intervals.confidence import Calibrated
from deepfid.likelihood.maximum import REACH, Constraint

FIRST_SCORES = torch.tensor([-9.0, -2.3, -1.5, -0.7, 0.7, 1.5, 2.3, 9.0])  # 9 stands for the extreme draw
EXTENSIONS = 3  # rounds of one more trial value on each side that needs it
POINTS = len(FIRST_SCORES) + 2  # about as many as a curve takes
FAR_ENOUGH = 3.4  # in r*: past the 99.9% interval
STRIDE, LONGEST_STRIDE = 1.0, 3.0  # of an extension: in r, and at most in steps like the one before
NEAR_MAXIMUM = 0.25  # in r: nearer than this, the correction is 0 over 0 but for the optimiser's error
LEAST_GAP = 0.05  # in r, between trial values that both count
SUBDIVISIONS = 6  # points of the stored curve for each gap
SOUND = 2.2  # in r*: where the expansion fails only beyond this, its last correction is kept from there on
USABLE = 2.0  # in r*: a curve that stops short of this has no 95% interval
JUDGED = 2.7  # in r*: the correction is judged out to here, just past the 99% interval


class Approximation(NamedTuple):
    """A curve by r*, with what shows whether to trust it."""

    curve: Calibrated
    correction: float  # the largest |r* - r| out to JUDGED
    skewness: float  # the largest part of it that shows little information on the quantity itself
    central_skewness: float  # that part at the estimate
    roughness: float  # how far the correction departs from a straight line through its neighbours

    @property
    def reach(self) -> float:
        """The normal score out to which both sides are known."""
        return float(min(-self.curve.scores[0], self.curve.scores[-1]))


@torch.no_grad()
def approximations(root: ModifiedRoot, rows: Tensor, which: Tensor) -> list[Approximation | None]:
    """For quantity `which[i]` of data set `rows[i]`. None where the expansion fails near the maximum."""
    quantities, every = root.observed.quantities, torch.arange(len(rows))
    starts = root.observed.draws_at(rows, which, torch.special.ndtr(FIRST_SCORES.double()))
    trials = list(map(_Trials, quantities(root.observed.mle.theta[rows], which).tolist()))
    pairs, starts = every.repeat_interleave(len(FIRST_SCORES)), starts.flatten(0, 1)
    for remaining in reversed(range(1 + EXTENSIONS)):
        values = quantities(starts, which[pairs])
        pairs, starts, values = (part[values.isfinite()] for part in (pairs, starts, values))
        if not len(pairs):
            break
        roots = root.at(rows[pairs], Constraint(quantities, which[pairs], values), starts)
        for pair, point in zip(pairs.tolist(), _points(values, roots), strict=True):
            trials[pair].add(point)
        further = [(pair, path) for pair in pairs.unique().tolist() for path in trials[pair].beyond()]
        if not (further and remaining):
            break
        pairs, space = torch.tensor([pair for pair, _ in further]), root.observed.space
        last, step = torch.from_numpy(np.array([path for _, path in further])).unbind(1)
        starts = last + step.clamp(REACH * (space.lower - last), REACH * (space.upper - last))
    return [each.approximation(quantities.bounds(n)) for each, n in zip(trials, which.tolist(), strict=True)]


class _Point(NamedTuple):
    """A trial value. Its roots are negated, so that they rise with it as the confidence does."""

    value: float
    root: float
    modified: float
    derivative: float  # of the value in the root
    skewness: float
    theta: np.ndarray


def _points(values: Tensor, roots: Roots) -> list[_Point]:
    rows = torch.stack(
        [values, -roots.plain, -roots.modified, -1 / roots.derivative, roots.skewness], 1
    ).tolist()
    return [_Point._make([*row, theta]) for row, theta in zip(rows, roots.theta.numpy(), strict=True)]


class _Trials:
    """Those of one quantity in one data set."""

    def __init__(self, estimate: float) -> None:
        self.estimate = estimate
        self.points: list[_Point] = []

    def add(self, point: _Point) -> None:
        if not abs(point.root) < NEAR_MAXIMUM:
            self.points.append(point)

    def side(self, sign: int) -> tuple[list[_Point], float]:
        """The regular points from the maximum outwards, and the first value that is not regular."""
        outwards = [point for point in self.points if sign * (point.value - self.estimate) > 0]
        regular: list[_Point] = []
        root, modified = 0.0, -math.inf
        for point in sorted(outwards, key=lambda point: sign * point.value):
            if 0 <= sign * point.root - root < LEAST_GAP:
                continue
            if math.isnan(point.modified) and modified >= SOUND:
                point = point._replace(modified=point.root + sign * (modified - root), skewness=0.0)
            rises = sign * point.root > root and modified < sign * point.modified < math.inf
            if not (rises and 0 < point.derivative < math.inf):
                return regular, point.value
            regular.append(point)
            root, modified = sign * point.root, sign * point.modified
        return regular, math.inf

    def beyond(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each side that stops short, its last fit and a step further along the path of fits."""
        starts, sides = [], {sign: self.side(sign) for sign in (-1, 1)}
        for sign, (points, failed_at) in sides.items():
            path = [*sides[-sign][0][:1], *points]
            if points and len(path) > 1 and sign * points[-1].modified < FAR_ENOUGH:
                before, last = path[-2:]
                distance = min(STRIDE * last.derivative, abs(failed_at - last.value) / 2)
                steps = min(distance / abs(last.value - before.value), LONGEST_STRIDE)
                starts.append((last.theta, steps * (last.theta - before.theta)))
        return starts

    def approximation(self, limits: tuple[float, float]) -> Approximation | None:
        below, above = self.side(-1)[0], self.side(1)[0]
        if min(len(below), len(above)) < 2:
            return None
        values, roots, modified, derivatives, skewness = np.array([p[:-1] for p in [*below[::-1], *above]]).T
        fine_roots, fine_values = _interpolated(roots, values, derivatives)
        scores = fine_roots + np.interp(fine_roots, roots, modified - roots)
        if not (np.diff(scores) > 0).all():
            return None

        def largest(at_points: np.ndarray) -> float:
            return float(
                np.abs(np.interp(fine_roots, roots, at_points))[np.abs(scores) <= JUDGED].max(initial=0)
            )

        curve = Calibrated(fine_values, scores, limits, self.estimate, simulations=0, refits=0, failed=0)
        central, bends = abs(float(np.interp(0, roots, skewness))), _bends(roots, modified)
        return Approximation(curve, largest(modified - roots), largest(skewness), central, largest(bends))


def _bends(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """How far each point lies from the straight line through its neighbours; 0 at the ends."""
    chords = y[:-2] + np.diff(x)[:-1] * (y[2:] - y[:-2]) / (x[2:] - x[:-2])
    return np.pad(y[1:-1] - chords, 1)


def _interpolated(x: np.ndarray, y: np.ndarray, derivatives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On a finer grid, by the rational spline of Gregory and Delbourgo (1982).

    It always rises, and it follows a quantity that runs towards a pole, where a cubic would overshoot.
    """
    share = np.arange(SUBDIVISIONS) / SUBDIVISIONS
    width, rise = np.diff(x)[:, None], np.diff(y)[:, None]
    left, right = (ends[:, None] * width / rise for ends in (derivatives[:-1], derivatives[1:]))
    bulge = share * (1 - share)
    fine = y[:-1, None] + rise * (share**2 + left * bulge) / (1 + (left + right - 2) * bulge)
    return np.append(x[:-1, None] + share * width, x[-1]), np.append(fine, y[-1])
