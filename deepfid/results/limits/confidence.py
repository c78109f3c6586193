"""Confidence limits for a function of the parameters at many points: each alone, or all holding together.

A few knots are calibrated as derived quantities are. The likelihood root r at their ends changes slowly along
a curve, so it is interpolated to further knots, whose ends are then sought on their profiles. Between those,
an end keeps its place among the fiducial draws.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch

from deepfid.base.budget import Meter, OverBudget
from deepfid.base.doubts import Doubt
from deepfid.checks.calibrated import LEVEL_CODES
from deepfid.intervals.confidence import NORMAL, Calibrated
from deepfid.intervals.joint.calibration import BUDGET, heaviest_law
from deepfid.intervals.joint.functions import Affine, VectorFunction
from deepfid.intervals.joint.largest_root import LargestRoot
from deepfid.intervals.joint.laws import LargestT, Law, Length
from deepfid.results.factors.analysis import Analysis
from deepfid.results.limits.knots import RANKED_DRAWS, RESOLVED, Knots, Quantiles, by_parts
from deepfid.results.limits.points import Points
from deepfid.results.summary import FiducialMarginal

FEW_POINTS = 8  # so many are each calibrated
CALIBRATED_KNOTS = 4  # of more, for each column that varies; or one more than the parameters, if that is less
PROFILED_KNOTS = 20
EFFORT = 0.5  # the share of the usual simulations that each knot of a longer band gets
MOST_JOINED = 500  # points whose largest t is worked out; for more, Scheffé's law is hardly wider
ROUNDS, SETTLED = 4, 0.05  # of simulation at the ends of a simultaneous band, and a rise that ends them
LEAST_LEVEL = 1e-3  # stands for 0, at which both ends are the median
SIDES = np.array([-1.0, 1.0])
FIDUCIAL, CALIBRATED = FiducialMarginal.kind, Calibrated.kind

FunctionAt = Callable[[np.ndarray], VectorFunction]  # at the points of this index


class Ends(NamedTuple):
    table: np.ndarray  # (K, 3): median, lower and upper
    kind: str
    doubts: Sequence[Doubt] = ()
    is_open: np.ndarray | bool = False  # (K, 2): the ends that the data do not set
    is_exact: bool = False  # whether it has no Monte Carlo error


@torch.no_grad()
def confidence_limits(
    analysis: Analysis, points: Points, function_at: FunctionAt, scores: np.ndarray, stem: str, joint: bool
) -> Ends:
    """Each point's ends have the confidence of the normal `scores` (K,), which for `joint` ones are equal."""
    theta = analysis.theta

    def quantiles_at(index: np.ndarray) -> Quantiles:
        return Quantiles(function_at(index)(theta).numpy())

    drawn = function_at(np.arange(len(points)))(theta[:RANKED_DRAWS]).numpy()
    varies = np.flatnonzero(np.isfinite(drawn).all(0) & (drawn != drawn[0]).any(0))
    places = scores[:, None] * [0, -1, 1]  # of the median and the ends, among the draws
    is_open, kind, doubts = np.zeros((len(points), 2), bool), FIDUCIAL, list[Doubt]()
    if len(varies):
        knots = Knots(drawn[:, varies], PROFILED_KNOTS)
        band = _Band(analysis, points.only(varies), lambda some: function_at(varies[some]), knots, stem)
        if joint and len(knots.index) > 1:  # Points that share one knot hold together as they hold alone.
            ends, kind, doubts = band.together(scores[0], drawn[:, varies])
        else:
            ends, kind, doubts = band.alone(scores[varies])
        index = varies[knots.index[: len(ends)]]
        shifts = quantiles_at(index).scores(ends) - places[index, 1:]
        places[varies, 1:] += knots.interpolated(np.where(np.isinf(ends), np.nan, shifts))
        is_open[varies] = knots.nearest(np.isinf(ends))
    table = by_parts(lambda part: quantiles_at(part).at(places[part]), len(points), len(theta))
    if len(varies):
        table[:, 1:] = np.where(is_open, SIDES * np.inf, table[:, 1:])
        table[index, 1:] = ends
    table[:, 0] = table[:, 0].clip(table[:, 1], table[:, 2])
    return Ends(np.where(np.isnan(table[:, :1]), np.nan, table), kind, doubts, is_open)


def largest_t(factor: np.ndarray, error_df: float = np.inf) -> Law:
    """The law of the largest t among points whose estimates have the covariance `factor @ factor.T`."""
    directions = factor[factor.any(1)] / np.linalg.norm(factor[factor.any(1)], axis=1, keepdims=True)
    if len(distinct := np.unique(directions.round(9), axis=0)) > MOST_JOINED:
        return Length(int(np.linalg.matrix_rank(directions)), error_df)
    return LargestT(distinct @ distinct.T, error_df)


def _largest_root(roots: LargestRoot, level: float, rng: np.random.Generator) -> tuple[float, list[Doubt]]:
    """Its critical value, from simulations at the draws and at the band's ends.

    With counts and limits its law changes as those ends move out, so they are tried until they stay.
    """
    critical, statistics = roots.reference(0).critical(level), [roots]
    for _ in range(ROUNDS if roots.observed.likelihood.coarsened else 1):
        law, doubts = heaviest_law([*statistics, roots.at_ends(critical)], "The simultaneous band", rng)
        before, critical, statistics = critical, max(critical, law.critical(level)), []
        if critical < before + SETTLED:
            break
    return critical, doubts


class _Band(NamedTuple):
    """Points at which the function varies. Each method gives the ends (n, 2) at the first n knots."""

    analysis: Analysis
    points: Points
    function_at: FunctionAt
    knots: Knots
    stem: str

    def alone(self, scores: np.ndarray) -> tuple[np.ndarray, str, list[Doubt]]:
        analysis, knots = self.analysis, self.knots
        varying = max((self.points.index.to_frame().nunique() > 1).sum(), 1)
        most = varying * min(CALIBRATED_KNOTS, len(analysis.model.names) + 1)
        has_further = len(knots.index) > max(most, FEW_POINTS)
        index = knots.index[:most] if has_further else knots.index
        names, function = self._named(index)
        marginals, doubts = analysis.marginals(names, function, EFFORT if has_further else 1)
        levels = [max(2 * NORMAL.cdf(score) - 1, LEAST_LEVEL) for score in scores[index]]
        ends = np.array([each.interval(level) for each, level in zip(marginals, levels, strict=True)])
        # A profile that runs on to infinity stops where the numbers overflow, as if at a bound.
        at_limit = ends == [
            each.limits if isinstance(each, Calibrated) else (np.nan,) * 2 for each in marginals
        ]
        is_far = np.abs(Quantiles(function(analysis.theta).numpy()).scores(ends)) > 2 * RESOLVED
        ends = np.where(at_limit & is_far, SIDES * np.inf, ends)
        doubts = [doubt for doubt in doubts if doubt.code not in LEVEL_CODES]
        if all(each.kind == FIDUCIAL for each in marginals):
            return ends, FIDUCIAL, doubts
        with suppress(OverBudget), Meter(BUDGET).running():  # Without further knots the band is rougher.
            if has_further:
                excess = self._roots(index).outwards(torch.from_numpy(ends)).numpy() - scores[index, None]
                critical = (scores[:, None] + knots.interpolated(excess))[knots.index[len(index) :]]
                further = self._roots(knots.index[len(index) :]).ends(torch.from_numpy(critical))
                ends = np.vstack([ends, further.numpy()])
        return ends, CALIBRATED, doubts

    def together(self, score: float, drawn: np.ndarray) -> tuple[np.ndarray, str, list[Doubt]]:
        """The critical value of the knots is stretched to all points as in a large sample."""
        analysis, level = self.analysis, 2 * NORMAL.cdf(score) - 1
        stretch = self._stretch(drawn, level)
        if analysis.settings.calibrate is False:
            drawn = self.function_at(self.knots.index)(analysis.theta).numpy()
            quantiles = Quantiles(drawn)
            critical = stretch * np.quantile(np.abs(quantiles.scores(drawn.T)).max(0), level)
            return quantiles.at(np.tile(critical * SIDES, (drawn.shape[1], 1))), FIDUCIAL, []
        roots = self._roots(self.knots.index)
        critical, doubts = _largest_root(roots, level, analysis.stream("band"))
        ends = roots.ends(stretch * critical).numpy()
        # Where an estimate diverges, r is so skewed that a point alone may need more.
        if np.isinf(ends).any():
            alone, _, more = self.alone(np.full(len(self.points), score))
            ends[: len(alone)] = SIDES * np.maximum(SIDES * ends[: len(alone)], SIDES * alone)
            doubts += more
        return ends, CALIBRATED, doubts

    def _stretch(self, drawn: np.ndarray, level: float) -> float:
        theta = self.analysis.theta[: len(drawn)].numpy()
        # The best linear fit to each point's ranks stands for its gradient, however long its tails.
        ranks, basis = drawn.argsort(0).argsort(0), theta.argsort(0).argsort(0)
        factor = ranks.T @ np.linalg.qr(basis - basis.mean(0)).Q
        return largest_t(factor).critical(level) / largest_t(factor[self.knots.index]).critical(level)

    def _roots(self, index: np.ndarray) -> LargestRoot:
        return LargestRoot(self.analysis.observed(*self._named(index)))

    def _named(self, index: np.ndarray) -> tuple[list[str], VectorFunction]:
        names = self.points.only(index).names(self.stem)
        if len(set(names)) < len(names):  # They differ past the digits shown.
            names = [f"{self.stem}[point {number + 1}]" for number in index]
        function = self.function_at(index)
        return names, Affine.matching(function, self.analysis.theta[:RANKED_DRAWS]) or function
