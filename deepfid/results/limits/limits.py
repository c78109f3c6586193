"""Each kind of limit, by the cheapest route that is right: a closed form, a pivot, or prediction."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.intervals.confidence import NORMAL
from deepfid.intervals.joint.functions import VectorFunction
from deepfid.results.factors.analysis import Analysis
from deepfid.results.factors.grid import through_link
from deepfid.results.limits import targets, tolerance
from deepfid.results.limits.confidence import CALIBRATED, SIDES, Ends, FunctionAt, confidence_limits
from deepfid.results.limits.failures import Failures
from deepfid.results.limits.knots import Quantiles
from deepfid.results.limits.normal import NormalLimits
from deepfid.results.limits.points import Points
from deepfid.results.limits.predictive import Drawer, Replicas, Sample, Target, predictive_limits

_MAY_BE_OPEN = ("unbounded", "open-draws")  # warnings on a fit, under which its draws may hide an open end


@dataclass(frozen=True)
class Limits:
    """Of one fit. `sample` has its draws, and `grouped` those few with which random effects are kept."""

    analysis: Analysis
    sample: Sample
    grouped: Sample
    replicas: Replicas

    @torch.no_grad()
    def confidence(self, points: Points, level: float, joint: bool = False) -> Ends:
        scores = scores_of(level, len(points))
        if points.effects.act:
            target = partial(targets.curve_values, points)
            ends = self.predictive(target, scores, points.effects.known, "points" * joint)
            return self._opened(ends, points, partial(_location, points), scores)
        if normal := NormalLimits.of(self.analysis, points):
            return _through_link(points, normal.confidence(level, joint))
        ends = confidence_limits(self.analysis, points, partial(_location, points), scores, "band", joint)
        return _through_link(points, ends)

    @torch.no_grad()
    def prediction(self, points: Points, level: float, future: int = 1, two_sided: bool = True) -> Ends:
        """Unless they are `two_sided`, each of the ends has the level alone."""
        if normal := NormalLimits.of(self.analysis, points):
            return _through_link(points, normal.prediction(level, future, two_sided))
        scores, target = scores_of(level, len(points), two_sided), partial(targets.new_values, points, future)
        ends = self.predictive(target, scores, points.effects.known, "sides" * (two_sided and future > 1))
        # A limit that is at the end of all possible values, as a count's 0 is, is as open as it can be.
        limits, extremes = (points.within_range(x) for x in (ends.table[:, 1:], np.inf * SIDES[None]))
        ends = self._opened(ends, points, partial(_location, points), scores)
        return ends._replace(is_open=ends.is_open & (limits != extremes))

    @torch.no_grad()
    def tolerance(self, points: Points, content: float, level: float, sides: tuple[int, ...]) -> Ends:
        """`sides` has -1 for a lower limit, and 1 for an upper."""
        if normal := NormalLimits.of(self.analysis, points):
            return _through_link(points, normal.tolerance(content, level, len(sides) == 2))
        sample, outside = self.grouped if points.effects.known else self.sample, (1 - content) / len(sides)
        shares = {-1: outside, 1: 1 - outside}
        scores = [tolerance.checked_score(points, shares[side], sample) for side in sides]
        confidence = scores_of(level, len(points), two_sided=False)
        if len(sides) == 2:
            confidence = tolerance.two_sided_scores(points, content, level, scores, sample)
        each = [self._quantile_limits(points, score, abs(confidence)) for score in scores]
        table = np.zeros((len(points), 3))
        for side, ends in zip(sides, each, strict=True):
            table[:, 1 + (side > 0)] = np.where(side * confidence > 0, ends.table[:, 2], ends.table[:, 1])
        kind = CALIBRATED if any(ends.kind == CALIBRATED for ends in each) else each[0].kind
        doubts = [doubt for ends in each for doubt in ends.doubts]
        return Ends(tolerance.shown(points, table), kind, doubts, np.isinf(table[:, 1:]))

    @torch.no_grad()
    def failures(self, failures: Failures, level: float, two_sided: bool) -> Ends:
        """With few failures the draws err more than simulations at them show, as those have few too.

        So the limits move out among the draws as far as calibration moves those of the survivors' hazard.
        """
        analysis, scores = self.analysis, scores_of(level, len(failures.horizons), two_sided)
        points, everywhere = (
            Points(failures.model, pd.DataFrame(index=range(len(scores))), False),
            np.arange(len(scores)),
        )
        if failures.model.latent_size:
            ends = self.predictive(failures.counts, scores, True)
            opened = self._opened(ends, points, failures.log_hazard, scores)
        else:
            hazard = confidence_limits(analysis, points, failures.log_hazard, abs(scores), "hazard", False)
            drawn = Quantiles(failures.log_hazard(everywhere)(analysis.theta).numpy())
            shifts = np.nan_to_num(SIDES * drawn.scores(hazard.table[:, 1:]) - abs(scores)[:, None]).clip(0)
            ends = predictive_limits(self.sample, analysis.seed, failures.counts, scores, shifts=shifts)
            opened = _with_open(ends._replace(kind=hazard.kind, doubts=hazard.doubts), hazard.is_open)
        table = opened.table.clip(0, failures.running[:, None])
        return opened._replace(table=table, is_open=(table != ends.table)[:, 1:])

    def predictive(self, target: Target, scores: np.ndarray, is_grouped: bool, joint: str = "") -> Ends:
        sample = self.grouped if is_grouped else self.sample
        return predictive_limits(sample, self.analysis.seed, target, scores, joint, self.replicas)

    def _quantile_limits(self, points: Points, score: Tensor, confidence: np.ndarray) -> Ends:
        def target(index: np.ndarray) -> Drawer:
            quantile = partial(tolerance.quantile, points.only(index), score[index])
            return lambda sample, copies, rng: [quantile(sample.theta, sample.u)]

        def function_at(index: np.ndarray) -> VectorFunction:
            return tolerance.function_of(points.only(index), score[index])

        if points.effects.known:
            return self.predictive(target, confidence, True)
        return confidence_limits(self.analysis, points, function_at, confidence, "tolerance", False)

    def _opened(self, ends: Ends, points: Points, centre_at: FunctionAt, scores: np.ndarray) -> Ends:
        """A prediction is open on a side on which the data do not limit its centre."""
        if not any(doubt.code in _MAY_BE_OPEN for doubt in self.analysis.draws.doubts):
            return ends
        centre = confidence_limits(self.analysis, points, centre_at, scores.clip(0), "centre", False)
        return _with_open(ends, centre.is_open)


def _with_open(ends: Ends, is_open: np.ndarray | bool) -> Ends:
    limits = np.where(is_open, np.inf * SIDES, ends.table[:, 1:])
    return ends._replace(table=np.column_stack([ends.table[:, 0], limits]), is_open=is_open)


def scores_of(level: float, count: int, two_sided: bool = True) -> np.ndarray:
    """The normal score of a limit, for so many points."""
    return np.full(count, NORMAL.inv_cdf((1 + level) / 2 if two_sided else level))


def _location(points: Points, index: np.ndarray) -> VectorFunction:
    return points.only(index).location[0]


def _through_link(points: Points, ends: Ends) -> Ends:
    return ends._replace(table=through_link(points.location[1], torch.from_numpy(ends.table)).numpy())
