"""Bands, predictions and tolerance limits on hard designs, each with the usual method.

The models are those of `designs.py`, where it has one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import optimize, special, stats

import deepfid
from deepfid.intervals.joint.functions import VectorFunction
from deepfid.methods.settings import Calibrate
from deepfid.models.model import Model
from deepfid.results.limits import tolerance
from deepfid.results.limits.points import Effects, Points
from experiments.hard.designs import DESIGNS, by_formula

CONTENT = 0.95
Pair = tuple[Any, Any]  # lower and upper limits; or the chances that they lie above and below


class Design(ABC):
    """`y` is a data set, as the model simulates it."""

    usual_name: str
    truth: dict[str, float]
    model: Model

    def function(self) -> VectorFunction | None:
        """The quantities whose confidence limits these are, if they are such."""
        return None

    @abstractmethod
    def fit(self, y: np.ndarray, calibrate: Calibrate) -> Any: ...
    @abstractmethod
    def ours(self, fit: Any, level: float) -> Pair: ...
    @abstractmethod
    def usual(self, y: np.ndarray, level: float) -> Pair: ...
    @abstractmethod
    def misses(self, y: np.ndarray, low: Any, high: Any) -> Pair: ...


def _quick(calibrate: Calibrate, fit: Any, *given: Any, **options: Any) -> Any:
    """A default fit, less the calibration of its parameters. Only limits on smooth curves look at that."""
    return replace(fit(*given, calibrate=False, **options), calibrate=calibrate)


def _ends(table: pd.DataFrame) -> Pair:
    return table["lower"].to_numpy(), table["upper"].to_numpy()


def _as_recorded(family: str, ends: np.ndarray, limit: float, calibrate: Calibrate) -> Any:
    return _quick(
        calibrate, deepfid.fit_family, family, np.where(np.isinf(ends[:, 0]), limit, ends[:, 0]), limit=limit
    )


@dataclass
class Band(Design):
    """Of a generalized linear model, at one point or `simultaneous` at many."""

    name: str
    points: np.ndarray
    usual_name = "Wald, on the scale of the link"

    def __post_init__(self) -> None:
        self.truth, self.model, self.joint = (
            DESIGNS[self.name].truth,
            DESIGNS[self.name].build(),
            len(self.points) > 1,
        )
        self.curve = self.model.curve  # type: ignore[attr-defined]
        self.at = pd.DataFrame({self.curve.predictors[0]: self.points})

    def function(self) -> VectorFunction:
        return Points(self.curve.model, self.at, False).location[0]

    def fit(self, y: np.ndarray, calibrate: Calibrate) -> Any:
        given = self.curve.formula.text, self.curve.frame.assign(y=y)
        return _quick(calibrate, deepfid.fit_curve, *given, noise=self.curve.noise_spec.kind)

    def ours(self, fit: Any, level: float) -> Pair:
        return _ends(fit.confidence_band(self.at, level, simultaneous=self.joint))

    def usual(self, y: np.ndarray, level: float) -> Pair:
        """By Fisher scoring, as `glm` has it, and with Scheffé's constant for a whole curve."""
        is_binary, beta = self.curve.noise_spec.family.has_trials, np.zeros(2)
        inverse = special.expit if is_binary else np.exp
        x, at = (np.vander(frame[self.at.columns[0]], 2) for frame in (self.curve.frame, self.at))
        for _ in range(25):
            mean = inverse(x @ beta)
            covariance = np.linalg.pinv(x.T * (mean * (1 - is_binary * mean)) @ x)
            beta += (covariance @ x.T @ (y - mean)).clip(-2, 2)
        widths = (stats.chi2.ppf(level, 1 + self.joint) * (at @ covariance * at).sum(1)) ** 0.5
        return inverse(at @ beta - widths), inverse(at @ beta + widths)

    def misses(self, y: np.ndarray, low: Any, high: Any) -> Pair:
        """A band that is off on both sides counts half on each."""
        true = self.curve.mean(self.model.space.vector(self.truth)[None], self.at)[0].numpy()
        above, below = (low > true).any(), (high < true).any()
        return above / (1 + below), below / (1 + above)


class UpperTolerance(Design):
    """The limit at a confidence of 95% is the upper end of a 90% interval for the quantile."""

    points: Points
    quantile: float
    at: Any = None

    def function(self) -> VectorFunction:
        return tolerance.function_of(self.points, torch.tensor([stats.norm.ppf(CONTENT)]))

    def ours(self, fit: Any, level: float) -> Pair:
        low, high = (
            fit.tolerance_band(self.at, CONTENT, (1 + side * level) / 2, "upper") for side in (-1, 1)
        )
        return low["upper"].to_numpy(), high["upper"].to_numpy()

    def usual(self, y: np.ndarray, level: float) -> Pair:
        root = len(y) ** 0.5
        factors = stats.nct.interval(level, len(y) - 1, stats.norm.ppf(CONTENT) * root) / np.array(root)
        return tuple(y.mean() + factors * y.std(ddof=1))

    def misses(self, y: np.ndarray, low: Any, high: Any) -> Pair:
        return low > self.quantile, high < self.quantile


class Undetected(UpperTolerance):
    usual_name, limit = "the normal factor, with half the limit put in", np.exp(stats.norm.ppf(0.4))

    def __init__(self) -> None:
        self.truth, self.model = DESIGNS["detection"].truth, (model := DESIGNS["detection"].build())
        self.points, self.quantile = (
            Points(model, pd.DataFrame(index=[0]), True),
            np.exp(stats.norm.ppf(CONTENT)),
        )  # type: ignore[arg-type]

    def fit(self, y: np.ndarray, calibrate: Calibrate) -> Any:
        return _as_recorded("lognormal", y, self.limit, calibrate)

    def usual(self, y: np.ndarray, level: float) -> Pair:
        return tuple(
            np.exp(super().usual(np.log(np.where(np.isinf(y[:, 0]), self.limit / 2, y[:, 0])), level))
        )


class Batches(UpperTolerance):
    usual_name, columns = (
        "the normal factor, with the batches pooled",
        {"batch": np.repeat(np.arange(6), [2, 9, 4, 14, 3, 6])},
    )

    def __init__(self) -> None:
        self.truth, self.at = (
            {"mu": 0.0, "sd_mu_batch": 1.0, "sigma": 1.0},
            {},
        )
        self.model = model = by_formula("y ~ mu", self.columns, self.truth, "mu|batch")
        self.points = Points(model, pd.DataFrame(index=[0]), True, Effects(new=[True]))  # type: ignore[arg-type]
        self.quantile = stats.norm.ppf(CONTENT) * 2**0.5

    def fit(self, y: np.ndarray, calibrate: Calibrate) -> Any:
        return _quick(calibrate, deepfid.fit_curve, "y ~ mu", self.columns | {"y": y}, random="mu|batch")


class BatchEffects(Batches):
    usual_name = "the normal law given the estimates"

    def function(self) -> None:  # type: ignore[override]
        return None

    def ours(self, fit: Any, level: float) -> Pair:
        return _ends(fit.effects(level))

    def usual(self, y: np.ndarray, level: float) -> Pair:
        """By the one-way analysis of variance."""
        sizes = np.bincount(batch := self.columns["batch"])
        means = np.bincount(batch, y) / sizes
        within = np.sum((y - means[batch]) ** 2) / (len(y) - len(sizes))
        excess = sizes @ (means - y.mean()) ** 2 - (len(sizes) - 1) * within
        between = max(excess / (len(y) - sizes @ sizes / len(y)), 1e-12)
        mu = np.average(means, weights=1 / (between + within / sizes))
        return self._given(y, mu, between**0.5, within**0.5).interval(level)

    def misses(self, y: np.ndarray, low: Any, high: Any) -> Pair:
        effects = self._given(y, **self.truth)
        return effects.cdf(low), effects.sf(high)

    def _given(self, y: np.ndarray, mu: float, sd_mu_batch: float, sigma: float) -> Any:
        batch = self.columns["batch"]
        precision = np.bincount(batch) / sigma**2 + sd_mu_batch**-2
        return stats.norm(np.bincount(batch, y - mu) / sigma**2 / precision, precision**-0.5)


class NewStudy(Design):
    usual_name = "Higgins, Thompson and Spiegelhalter's t"

    def __init__(self) -> None:
        self.truth, self.model = DESIGNS["studies"].truth, DESIGNS["studies"].build()
        self.frame = self.model.curve.frame  # type: ignore[attr-defined]

    def fit(self, y: np.ndarray, calibrate: Calibrate) -> Any:
        return _quick(
            calibrate, deepfid.fit_curve, "y ~ mu", self.frame.assign(y=y), random="mu|study", scale="se"
        )

    def ours(self, fit: Any, level: float) -> Pair:
        return _ends(fit.confidence_band({"study": ["next"]}, level, "new"))

    def usual(self, y: np.ndarray, level: float) -> Pair:
        """With DerSimonian and Laird's variance."""
        w = self.frame["se"].to_numpy() ** -2
        excess = w @ (y - np.average(y, weights=w)) ** 2 - (len(y) - 1)
        variance = max(excess / (w.sum() - w @ w / w.sum()), 0)
        w = 1 / (1 / w + variance)
        return stats.t.interval(level, len(y) - 2, np.average(y, weights=w), (variance + 1 / w.sum()) ** 0.5)

    def misses(self, y: np.ndarray, low: Any, high: Any) -> Pair:
        effect = stats.norm(self.truth["mu"], self.truth["sd_mu_study"])
        return effect.cdf(low), effect.sf(high)


class Failures(Design):
    """The test stops when six of 30 are expected to have failed. Half are by the horizon."""

    usual_name, stop, horizon = "binomial, at the estimate", (-np.log(0.8)) ** 0.5, np.log(2) ** 0.5

    def __init__(self) -> None:
        self.truth, self.model = DESIGNS["shape"].truth, DESIGNS["shape"].build()

    def fit(self, y: np.ndarray, calibrate: Calibrate) -> Any:
        return _as_recorded("weibull", y, self.stop, calibrate)

    def ours(self, fit: Any, level: float) -> Pair:
        return _ends(fit.failures_by(self.horizon, level))

    def usual(self, y: np.ndarray, level: float) -> Pair:
        if not (failed := np.isfinite(y[:, 1])).any():
            return np.nan, np.nan
        shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(y[:, 0], ~failed), floc=0)
        return self._count(y, shape, scale).interval(level)

    def misses(self, y: np.ndarray, low: Any, high: Any) -> Pair:
        count = self._count(y, **self.truth)
        return count.cdf(low - 1), count.sf(high)

    def _count(self, y: np.ndarray, shape: float, scale: float) -> Any:
        chance = -np.expm1((self.stop / scale) ** shape - (self.horizon / scale) ** shape)
        return stats.binom(np.isinf(y[:, 1]).sum(), chance)


class ReadOff(Design):
    """16 standards, and five unknowns in duplicate. Each data set seeds the noise of its own readings."""

    usual_name = "the inverse of the curve, with Wald's t"
    standards, unknowns = np.repeat([0, 0.1, 0.3, 1, 3, 10, 30, 100], 2), np.array([0.3, 1, 3, 10, 30])

    def __init__(self) -> None:
        self.truth = {"left": 0.1, "right": 2.1, "ec50": 3.0, "hill": 1.0, "sigma": 0.05}
        self.model = by_formula("y ~ logistic4(x)", {"x": self.standards}, self.truth)

    def fit(self, y: np.ndarray, calibrate: Calibrate) -> Any:
        return deepfid.fit_curve("y ~ logistic4(x)", {"x": self.standards, "y": y}, calibrate=calibrate)

    def ours(self, fit: Any, level: float) -> Pair:
        by_unknown = fit.read_off(self._readings(fit.observed), level).groupby("unknown")
        return by_unknown["lower"].min().to_numpy(), by_unknown["upper"].max().to_numpy()

    def usual(self, y: np.ndarray, level: float) -> Pair:
        *start, _ = self.truth.values()
        theta, covariance = optimize.curve_fit(self._curve, self.standards, y, start)
        variance, means = (
            np.sum((y - self._curve(self.standards, *theta)) ** 2) / (len(y) - 4),
            self._readings(y).mean(1),
        )

        def inverse(left: float, right: float, ec50: float, hill: float, shift: float) -> np.ndarray:
            return ec50 * ((means + shift - left) / (right - means - shift)) ** (1 / hill)

        gradient = optimize.approx_fprime(np.append(theta, 0), lambda point: inverse(*point))
        variances = (gradient[:, :4] @ covariance * gradient[:, :4]).sum(1) + gradient[
            :, 4
        ] ** 2 * variance / 2
        return stats.t.interval(level, len(y) - 4, inverse(*np.append(theta, 0)), variances**0.5)

    def misses(self, y: np.ndarray, low: Any, high: Any) -> Pair:
        return ~(low <= self.unknowns), ~(high >= self.unknowns)

    def _curve(self, x: np.ndarray, left: float, right: float, ec50: float, hill: float) -> np.ndarray:
        return left + (right - left) * x**hill / (x**hill + ec50**hill)

    def _readings(self, y: np.ndarray) -> np.ndarray:
        *theta, sigma = self.truth.values()
        return (
            np.random.default_rng(y.view(np.uint64))
            .normal(self._curve(self.unknowns, *theta), sigma, (2, 5))
            .T
        )


LIMITS = {
    "logistic-point": lambda: Band("slope", np.array([2.0])),
    "logistic-curve": lambda: Band("slope", np.linspace(-2, 2, 20)),
    "decay-point": lambda: Band("rate", np.array([7.0])),
    "decay-curve": lambda: Band("rate", np.linspace(0, 7, 20)),
    "undetected": Undetected,
    "batches": Batches,
    "effects": BatchEffects,
    "new-study": NewStudy,
    "failures": Failures,
    "read-off": ReadOff,
}
