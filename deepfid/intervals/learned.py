"""Calibration with no likelihood: the standardised estimate of a trained estimator stands for r.

In the estimator's whitened coordinates w, r is the signed distance from the estimate to the nearest point at
which the quantity has its trial value. That point stands for the constrained fit. The distribution of r
there is not simulated afresh, but read from its regression on the estimator's unseen simulations.

Where a data set has two solutions, r is measured from the one that the parameters belong to. So a value is in
the confidence set if either solution accepts it.
"""

import hashlib
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from deepfid.fae.estimator.critical import CriticalValues
from deepfid.fae.estimator.estimates import Estimates
from deepfid.fae.estimator.estimator import EDGE, Estimator
from deepfid.fae.estimator.solutions import Solutions
from deepfid.intervals.confidence import Calibrated
from deepfid.intervals.quantities import Quantities

# Trial values of -r, close where intervals end, and far out for a network that overstates its accuracy.
RADII = (torch.linspace(-3, 3, 61, dtype=torch.float64)).sinh()
MIDDLE = len(RADII) // 2
STEP = 1e-5  # in w, for a derived quantity's gradient
ITERATIONS, DAMPING = 8, 0.7  # towards the nearest point; a full step circles about a strongly curved surface
MOST_FLAT = 0.05  # of the simulations, at which a quantity may have a zero gradient
POLE_POINTS = 32  # along a unit of w beyond the end of a path; a continuous quantity moves little between two
EPSILON = 1e-6  # of a score, and of a path's length: it puts the median just beyond an edge


class Statistic:
    """r for quantity number `which`, and the confidence curves that follow from it."""

    def __init__(self, estimator: Estimator, quantities: Quantities, which: int) -> None:
        self.estimator, self.quantities, self.which = estimator, quantities, which
        self.derived = which >= estimator.free.shape[1]
        self.simulated = self.values(estimator.free)

    def values(self, free: Tensor) -> Tensor:
        theta = self.estimator.region.bounds.from_free(free).flatten(0, -2)
        return self.quantities(theta, torch.full((len(theta),), self.which)).view(free.shape[:-1])

    def roots(self, estimates: Estimates, free: Tensor) -> Tensor:
        """(N,): r of each data set, for the quantity's value at its row of `free` (N, p)."""
        if not self.derived:
            return estimates.roots(free[:, None])[:, 0, self.which]
        point, target = estimates.whiten(free[:, None]), self.values(free[:, None])
        furthest, last_distance = point.norm(dim=2), torch.full_like(target, torch.nan)
        for _ in range(ITERATIONS):
            value, gradient = self._value_and_gradient(estimates, point)
            distance = ((gradient * point).sum(2) + target - value) / gradient.norm(dim=2)
            distance = distance.where(distance.isfinite(), torch.nan).clamp(-furthest, furthest)
            last_distance = last_distance.where(distance.isnan(), distance)
            point = point.lerp(distance[..., None] * normalize(gradient, dim=2, eps=0), DAMPING)
        return -last_distance[:, 0]

    def nearest(self, estimates: Estimates, radii: Tensor) -> Tensor:
        """(D, K, p) in w: the points at which r is minus each of `radii`, (K,) or (D, K)."""
        if not self.derived:
            return radii[..., None] * estimates.factor[:, None, self.which]
        direction = self._steepest(estimates, torch.zeros_like(estimates.centre))
        for _ in range(ITERATIONS):
            steepest = self._steepest(estimates, radii[..., None] * direction)
            steepest = steepest.where(steepest.isfinite(), direction)
            direction = normalize(direction.lerp(steepest, DAMPING), dim=2)
        return radii[..., None] * direction

    @cached_property
    def regression(self) -> tuple[CriticalValues, int] | None:
        """The critical values and their effective sample size; None if flat or mostly undefined."""
        estimator, key = self.estimator, str(self.which)
        if self.derived:  # A function is known by its values.
            key = hashlib.sha256(self.simulated.numpy().tobytes()).hexdigest()[:16]
        if key in estimator.regressed:
            return estimator.regressed[key]
        estimates = Solutions.of(estimator.outputs, estimator.region).nearest(estimator.free)
        roots = self.roots(estimates, estimator.free)
        defined = self.simulated.isfinite()
        if defined.double().mean() < 0.5 or roots[defined].isnan().double().mean() > MOST_FLAT:
            return None
        return estimator.regress(key, roots)

    @torch.no_grad()
    def curves(self, solutions: Solutions) -> list[Calibrated | None]:
        """One for each data set. None where the quantity is flat, or has no value at an estimate."""
        curves = self._curves(solutions.first)
        if len(rows := solutions.share.nonzero()[:, 0]):
            for row, second in zip(rows.tolist(), self._curves(solutions.second.only(rows)), strict=True):
                first = curves[row]
                curves[row] = _union(first, second) if first and second else first or second
        return curves

    @cached_property
    def _simulated_range(self) -> list[float]:
        return np.nanquantile(self.simulated.numpy(), [EDGE, 1 - EDGE]).tolist()

    def _curves(self, estimates: Estimates) -> list[Calibrated | None]:
        if self.regression is None:
            return [None] * len(estimates.centre)
        (critical, _), region = self.regression, self.estimator.region
        points = self.nearest(estimates, RADII)
        free = estimates.at(points)
        values, whitened = self.values(free), region.whiten(free)
        roots = -RADII.repeat(len(free))
        scores = critical.scores(whitened.flatten(0, 1).nan_to_num(), roots).view_as(values)
        low, high = self._simulated_range
        furthest = region.whiten(self.estimator.free).norm(dim=1).quantile(1 - EDGE)
        inside = (whitened.norm(dim=2) <= furthest) & (values >= low) & (values <= high)
        paths = enumerate(zip(points, values.numpy(), scores.numpy(), inside.numpy(), strict=True))
        return [self._curve(estimates.only(slice(row, row + 1)), *path) for row, path in paths]

    def _curve(
        self, estimate: Estimates, points: Tensor, values: np.ndarray, scores: np.ndarray, inside: np.ndarray
    ) -> Calibrated | None:
        """From one path of trial `points`, over the stretch that rises and lies `inside` the simulations."""
        centre, limits = float(values[MIDDLE]), list(self.quantities.bounds(self.which))
        if not np.isfinite(centre):
            return None
        with np.errstate(invalid="ignore"):
            breaks = np.flatnonzero(~(np.diff(values) > 0))
        first = breaks[breaks < MIDDLE].max(initial=-1) + 1
        last = breaks[breaks >= MIDDLE].min(initial=len(values) - 1)
        kept = first + np.flatnonzero(inside[first : last + 1])
        if not len(kept):  # The estimate is far from all simulations, so nothing can be ruled out.
            edges = self._simulated_range
            line = centre + np.array([-1, 1]) * EPSILON * (edges[1] - edges[0])
            return self._calibrated(line, np.array([-EPSILON, EPSILON]), limits, centre, edges)
        edges, largest_score = values[kept[[0, -1]]].tolist(), np.inf
        for side, sign, end in ((0, -1, first), (1, 1, last)):
            if not self.derived or end in (0, len(values) - 1):
                continue
            if self._meets_pole(estimate, points[end], sign):
                # Beyond a pole lie the values of the other side, so the set's hull is the whole line.
                largest_score = min(largest_score, max(sign * scores[end], EPSILON))
                if largest_score < np.abs(scores[kept[[0, -1]]]).max() + EPSILON:
                    edges = [np.nan, np.nan]
            elif end in kept:  # The quantity has its least or its greatest value here.
                reached = np.append(self.simulated.numpy(), values[end])
                limits[side], edges[side] = float(np.nanmax(reached) if side else np.nanmin(reached)), np.nan
        values, scores = _closed(values[kept], scores[kept].clip(-largest_score, largest_score), limits)
        return self._calibrated(values, scores, limits, centre, edges)

    def _calibrated(
        self, values: np.ndarray, scores: np.ndarray, limits: list[float], centre: float, edges: list[float]
    ) -> Calibrated:
        assert self.regression is not None
        (_, effective_size), (low, high) = self.regression, limits
        curve = Calibrated(values, scores, (low, high), centre, effective_size, refits=0, failed=0)
        return replace(curve, lower_edge=edges[0], upper_edge=edges[1])

    def _meets_pole(self, estimate: Estimates, point: Tensor, sign: int) -> bool:
        direction = sign * self._steepest(estimate, point[None, None])
        along = self.values(estimate.at(point + torch.linspace(0, 1, POLE_POINTS)[:, None] * direction))[0]
        return bool((-sign * along.diff()).max() > (along.max() - along.min()) / 2)

    def _steepest(self, estimates: Estimates, points: Tensor) -> Tensor:
        """The direction in which the quantity rises fastest; NaN where it is flat."""
        return normalize(self._value_and_gradient(estimates, points)[1], dim=2, eps=0)

    def _value_and_gradient(self, estimates: Estimates, points: Tensor) -> tuple[Tensor, Tensor]:
        """The quantity (N, K) and its gradient (N, K, p) at `points` (N, K, p) in w."""
        count = points.shape[2]
        moved = points[:, :, None] + STEP * torch.eye(count + 1, count, dtype=points.dtype)
        values = self.values(estimates.at(moved.flatten(1, 2))).unflatten(1, (-1, count + 1))
        return values[..., -1], (values[..., :-1] - values[..., -1:]) / STEP


def _union(first: Calibrated, second: Calibrated) -> Calibrated:
    """The curve whose set at every level joins those of two: it has whichever score is nearer to zero."""
    values = np.union1d(first.values, second.values)
    one, other = (np.interp(values, curve.values, curve.scores) for curve in (first, second))
    # Between the solutions it jumps from the upper tail of one to the lower tail of the other.
    total = one + other
    steps = np.flatnonzero((total[:-1] < 0) & (total[1:] >= 0))
    jumps = values[steps] - total[steps] * np.diff(values)[steps] / np.diff(total)[steps]
    heights = np.abs(np.interp(jumps, values, one))
    indices = np.repeat(steps + 1, 2)
    nearer = np.where(abs(one) <= abs(other), one, other)
    scores = np.insert(nearer, indices, np.outer(heights, [1, -1]).ravel())
    return replace(
        first,
        values=np.insert(values, indices, np.repeat(jumps, 2)),
        scores=scores,
        limits=(min(first.limits[0], second.limits[0]), max(first.limits[1], second.limits[1])),
        lower_edge=float(np.minimum(first.lower_edge, second.lower_edge)),
        upper_edge=float(np.maximum(first.upper_edge, second.upper_edge)),
    )


def _closed(values: np.ndarray, scores: np.ndarray, limits: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """A rising curve whose intervals hold every value not ruled out, those never simulated included."""
    margin = EPSILON * max(np.ptp(values), EPSILON * abs(values[0]))
    values = np.concatenate([[values[0] - margin], values, [values[-1] + margin]]).clip(limits[0], limits[1])
    scores = np.concatenate([[min(scores[0], -EPSILON)], scores, [max(scores[-1], EPSILON)]])
    from_left, from_right = np.maximum.accumulate(scores), np.minimum.accumulate(scores[::-1])[::-1]
    return values, from_left.clip(max=0) + from_right.clip(min=0)
