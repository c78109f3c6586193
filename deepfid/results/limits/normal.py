"""Exact limits for a normal linear model, about the least-squares curve.

With Z standard normal and S^2 = chi^2 / df, limits at k estimated standard deviations lie at d Z +- k S true
ones from the true curve, where d is the curve's standard error in the same unit. So the chance that they hold
n new values, or a share of all values, is an integral over Z and S.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from deepfid.intervals.joint.functions import Affine
from deepfid.intervals.joint.laws import Length
from deepfid.results.factors.analysis import Analysis
from deepfid.results.limits.confidence import CALIBRATED, FIDUCIAL, Ends, largest_t
from deepfid.results.limits.knots import RANKED_DRAWS
from deepfid.results.limits.points import Points

NODES = np.linspace(
    -6.5, 6.5, 131
)  # normal scores; the trapezoid rule is all but exact for smooth integrands
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
MOST_SOLVED = 12  # values of d; the factors of further ones are interpolated
LARGEST_LOG = 30.0  # of a factor


@dataclass(frozen=True)
class NormalLimits:
    """On the scale of the link. Each point has a row in the arrays."""

    centre: np.ndarray
    factor: np.ndarray  # (K, f), of the estimates' covariance
    deviation: np.ndarray  # of the noise, as estimated
    df: float
    is_mixed: bool

    @classmethod
    def of(cls, analysis: Analysis, points: Points) -> "NormalLimits | None":
        """None unless the model is one, and the limits that these points are for have an exact law."""
        exact, (location, link), family = analysis.exact, points.location, points.family
        if exact is None or points.effects.act:
            return None
        # With random effects, the t law of the curve ignores any spread that is known.
        is_fixed = any(parameter.fixed for parameter in analysis.model.parameters.values())
        if exact.mixed is not None and (points.noise or is_fixed or analysis.settings.calibrate is False):
            return None
        if link != ("identity" if family.curve_link is None else family.curve_link.name):
            return None
        function = Affine.matching(location, analysis.theta[:RANKED_DRAWS])
        if function is None or (estimates := exact.estimates(function)) is None:
            return None
        deviation = torch.ones(1)
        if points.noise:  # The model's rows were divided by their scales at the centre.
            deviation = family.location_error(*family.link(*points.values(analysis.centre)))[0]
        scale = deviation.numpy() * estimates.variance**0.5
        return cls(estimates.values, estimates.factor, scale, estimates.error_df, exact.mixed is not None)

    def confidence(self, level: float, joint: bool) -> Ends:
        errors = np.linalg.norm(self.factor, axis=1)
        law = largest_t(self.factor, self.df) if joint and errors.any() else Length(1, self.df)
        kind = CALIBRATED if joint or self.is_mixed else FIDUCIAL
        return self._ends(law.critical(level) * errors)._replace(kind=kind)

    def prediction(self, level: float, future: int, two_sided: bool) -> Ends:
        from scipy.special import ndtr, stdtrit

        if future == 1:
            t = stdtrit(self.df, (1 + level) / 2 if two_sided else level)
            return self._ends(t * np.hypot(self.deviation, np.linalg.norm(self.factor, axis=1)))
        spreads = self._spreads()[:, None]

        def chance(d: float, k: float) -> float:
            each = ndtr(d * NODES + k * spreads) - two_sided * ndtr(d * NODES - k * spreads)
            return WEIGHTS @ each.clip(0) ** future @ WEIGHTS

        return self._solved(lambda d: _root(partial(chance, d), level))

    def tolerance(self, content: float, level: float, two_sided: bool) -> Ends:
        from scipy.special import chdtrc, chndtrix, ndtri

        def one_side(d: float) -> float:
            if np.isinf(self.df) or not d:
                return (ndtri(content) + d * ndtri(level)) / self._spreads(ndtri(1 - level))
            from scipy.stats import nct

            return d * nct.ppf(level, self.df, ndtri(content) / d)

        def both_sides(d: float) -> float:
            if np.isinf(self.df):
                return chndtrix(content, 1, (d * ndtri((1 + level) / 2)) ** 2) ** 0.5
            needed = chndtrix(content, 1, (d * NODES) ** 2)  # squared half-widths that hold the content
            return _root(lambda k: WEIGHTS @ chdtrc(self.df, self.df * needed / k**2) * (k > 0), level)

        return self._solved(both_sides if two_sided else one_side)

    def _spreads(self, scores: np.ndarray = NODES) -> np.ndarray:
        """S at these normal scores."""
        from scipy.special import chdtri, ndtr

        return np.sqrt(chdtri(self.df, ndtr(-scores)) / self.df) if np.isfinite(self.df) else 1 + 0 * scores

    def _solved(self, factor_for: Callable[[float], float]) -> Ends:
        from scipy.interpolate import CubicSpline

        d = np.linalg.norm(self.factor, axis=1) / self.deviation
        distinct, places = np.unique(d, return_inverse=True)
        if len(distinct) <= MOST_SOLVED or np.isclose(distinct[0], distinct[-1]):
            solved = np.array([factor_for(each) for each in distinct[:MOST_SOLVED]])
            return self._ends(solved[places.clip(max=len(solved) - 1)] * self.deviation)
        grid = np.linspace(np.arcsinh(distinct[0]), np.arcsinh(distinct[-1]), MOST_SOLVED)
        spline = CubicSpline(grid, [factor_for(np.sinh(each)) / np.cosh(each) for each in grid])
        return self._ends(spline(np.arcsinh(d)) * np.hypot(1, d) * self.deviation)

    def _ends(self, half_widths: np.ndarray) -> Ends:
        return Ends(self.centre[:, None] + half_widths[:, None] * [0, -1, 1], FIDUCIAL, is_exact=True)


def _root(chance: Callable[[float], float], level: float) -> float:
    """The factor at which a rising chance reaches the level."""
    from scipy.optimize import brentq

    return np.sinh(brentq(lambda log: chance(np.sinh(log)) - level, -LARGEST_LOG, LARGEST_LOG))
