"""What a coverage study keeps of each data set: enough for a table at any level, and not the draws.

An equal-tailed interval covers the truth exactly when the fiducial distribution function at the truth
lies between the interval's two probabilities. So that one number gives coverage at every level, and a
grid of quantiles gives the lengths. The same function at a null value gives the test at every level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from pathlib import Path

import numpy as np

from deepfid.base.errors import DeepfidError, InputError, ModelError, SamplingError
from deepfid.base.quantiles import quantiles, tails
from deepfid.base.store import read_store, write_store
from deepfid.methods.sampler import Draws

FORMAT = 3
MEASURED = 40  # the first data sets of a truth get the bootstrap's whole curves, and so its lengths
_KIND = "coverage-block"
# The ends of the interval at every whole percent, and at 99.5%, 99.8% and 99.9%.
PROBABILITIES = np.union1d(np.arange(201) / 200, [0.0005, 0.001, 0.0025, 0.9975, 0.999, 0.9995])
DIAGNOSTICS = ("ess", "rhat", "pareto_k", "acceptance", "eps", "proposals")
_ERRORS = {kind.__name__: kind for kind in (InputError, ModelError)}
# Rounding must not decide whether an end that equals the truth covers it.
_SLACK = 1e-12


@dataclass(frozen=True)
class Records:
    """A row for each of D data sets. One that failed has no draws, and NaN everywhere else."""

    draws: np.ndarray  # (D,)
    cdf: np.ndarray  # (D, p, 2): just below the truth and at it; they differ where draws equal the truth
    null_cdf: np.ndarray  # (D, p, 2): the same at the null; NaN where there is none
    grid: np.ndarray  # (D, p, len(PROBABILITIES))
    mean: np.ndarray  # (D, p)
    calibrated: np.ndarray  # (D, p): where `cdf` and `grid` are those of the calibration
    bootstrapped: np.ndarray  # (D, p): those of them for which `grid` is NaN after the first `MEASURED`
    diagnostics: np.ndarray  # (D, len(DIAGNOSTICS)); NaN where the method has no such diagnostic
    # By code: how many data sets raised a doubt, with the first one's message and remedy.
    doubts: dict[str, dict]
    first_error: dict | None

    @classmethod
    def of(cls, outcomes: Sequence[Draws], truth: np.ndarray, null: np.ndarray | None = None) -> "Records":
        """Reduce the draws of several data sets that were simulated at `truth`. `null` is (p,) too."""
        null = np.full(len(truth), np.nan) if null is None else null
        return cls.join([_record(outcome, truth, null) for outcome in outcomes])

    @classmethod
    def join(cls, parts: Sequence["Records"]) -> "Records":
        """The rows of all parts, in order."""
        doubts: dict[str, dict] = {}
        for part in parts:
            for code, entry in part.doubts.items():
                doubts.setdefault(code, {**entry, "count": 0})["count"] += entry["count"]
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
        error = next((part.first_error for part in parts if part.first_error), None)
        return cls(**arrays, doubts=dict(sorted(doubts.items())), first_error=error)

    @property
    def failed(self) -> np.ndarray:
        return self.draws == 0

    def error(self) -> DeepfidError | None:
        """Why the first data set that failed did so."""
        if self.first_error is None:
            return None
        kind = _ERRORS.get(self.first_error["kind"], SamplingError)
        return kind(self.first_error["cause"], self.first_error["remedy"])

    def covers(self, level: float) -> np.ndarray:
        """(D, p): whether each interval holds the truth. A data set with no interval does not."""
        low, high = tails(level)
        return (self.cdf[..., 1] >= low - _SLACK) & (self.cdf[..., 0] <= high + _SLACK)

    def misses(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """(D, p) each: whether an interval lies wholly above the truth, and wholly below."""
        return _in_tails(self.cdf, tails(level)[0])

    def rejects(self, level: float, alternative: str = "two-sided") -> np.ndarray:
        """(D, p): whether the test of size 1 - `level` rejects the null. With no interval it does not."""
        above, below = _in_tails(self.null_cdf, tails(level)[0] if alternative == "two-sided" else 1 - level)
        return {"two-sided": above | below, "greater": above, "less": below}[alternative]

    @property
    def measured(self) -> np.ndarray:
        """(D, p): the data sets over which lengths are averaged.

        Only the first `MEASURED` are sure to have calibrated lengths. If a quantity was ever calibrated,
        all later data sets are left out, since keeping just some of them would bias the average.
        """
        early = np.arange(len(self.draws))[:, None] < MEASURED
        return ~self.failed[:, None] & (early | ~self.calibrated.any(axis=0))

    def quantile(self, probability: float) -> np.ndarray:
        """(D, p): exact on the grid, and linear between its points."""
        position = round(float(np.interp(probability, PROBABILITIES, np.arange(len(PROBABILITIES)))), 9)
        index, fraction = int(position), position % 1
        if fraction == 0:
            return self.grid[..., index]
        return (1 - fraction) * self.grid[..., index] + fraction * self.grid[..., index + 1]

    def lengths(self, level: float) -> np.ndarray:
        """(D, p): the length of each interval."""
        low, high = tails(level)
        with np.errstate(invalid="ignore"):  # Both ends may be at one infinity.
            return self.quantile(high) - self.quantile(low)

    def save(self, path: Path) -> None:
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        write_store(path, _KIND, FORMAT, arrays, {"doubts": self.doubts, "first_error": self.first_error})

    @classmethod
    def load(cls, path: Path) -> "Records":
        stored = read_store(path, _KIND, FORMAT)
        # Format 1 knew no calibration. Format 2 knew no null, and kept r*'s curves as it did the bootstrap's.
        known = {"calibrated": np.zeros(stored.arrays["mean"].shape, dtype=bool)} | stored.arrays
        known = {"null_cdf": np.full_like(known["cdf"], np.nan), "bootstrapped": known["calibrated"]} | known
        arrays = {name: known[name] for name in _ARRAYS}
        return cls(**arrays, doubts=stored.metadata["doubts"], first_error=stored.metadata["first_error"])


_ARRAYS = [field.name for field in fields(Records) if field.type is np.ndarray]


def _in_tails(cdf: np.ndarray, tail: float) -> tuple[np.ndarray, np.ndarray]:
    return cdf[..., 1] < tail - _SLACK, cdf[..., 0] > 1 - tail + _SLACK


def _record(outcome: Draws, truth: np.ndarray, null: np.ndarray) -> Records:
    count = 0 if outcome.error else len(outcome.values)
    # One NaN draw stands for a failure, and makes every statistic NaN.
    values = np.sort(outcome.values, axis=0) if count else np.full((1, len(truth)), np.nan)
    # A derived quantity is described by the draws at which it is defined, as in a fit.
    columns = [column[: max((~np.isnan(column)).sum(), 1)] for column in values.T]
    diagnostics = [outcome.diagnostics.get(name) for name in DIAGNOSTICS]
    error = outcome.error
    return Records(
        draws=np.array([count]),
        cdf=np.array([[_cdf(column, value) for column, value in zip(columns, truth, strict=True)]]),
        null_cdf=np.array([[_cdf(column, value) for column, value in zip(columns, null, strict=True)]]),
        grid=np.array([[quantiles(column, PROBABILITIES) for column in columns]]),
        mean=np.array([[np.nan if np.isinf(column).any() else column.mean() for column in columns]]),
        calibrated=np.zeros((1, len(truth)), dtype=bool),
        bootstrapped=np.zeros((1, len(truth)), dtype=bool),
        diagnostics=np.array([[float(x) if isinstance(x, Real) else np.nan for x in diagnostics]]),
        doubts={doubt.code: {**doubt.to_dict(), "count": 1} for doubt in reversed(outcome.doubts)},
        first_error=_error_record(error) if error else None,
    )


def _error_record(error: DeepfidError) -> dict[str, str]:
    return {"kind": type(error).__name__, "cause": error.cause, "remedy": error.remedy}


def _cdf(ordered: np.ndarray, value: float) -> tuple[float, float]:
    """The least and greatest probability at which the interpolated quantile equals `value`."""
    if np.isnan(ordered[-1]) or np.isnan(value):
        return np.nan, np.nan
    last = max(len(ordered) - 1, 1)
    below, at_most = np.searchsorted(ordered, value, "left"), np.searchsorted(ordered, value, "right")
    if below < at_most:
        return below / last, (at_most - 1) / last
    position = float(np.interp(value, ordered, np.arange(len(ordered)), right=last)) / last
    return position, position
