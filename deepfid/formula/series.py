"""Rows in series: which row comes before each, and how long before. The noise's correlation is rho^lag."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.errors import InputError
from deepfid.formula.grouping import RandomEffects
from deepfid.frames.columns import labels, require, row_name

RHO = "rho"
_NAME = r"\s*(`[^`]+`|[^`|:()]+)\s*"
_AR1 = re.compile(rf"\s*ar1\s*\({_NAME}(\|{_NAME}(?::{_NAME})*)?\)\s*", re.IGNORECASE)
_LONGEST = 500  # characters
_EXAMPLE = 'Write "ar1(time)", or "ar1(time|subject)" for a series in each group.'
_STARTS = 0.3, 0.9  # of the correlation of neighbours: clear of both bounds
# Typical lags, in units of time. Beyond them rho, the correlation over one unit, is lost against 0 or 1.
_LAGS = 0.02, 1e7


class Correlation(NamedTuple):
    """The option `correlation`."""

    time: str
    groups: tuple[str, ...]

    @classmethod
    def parse(cls, text: object) -> "Correlation":
        if not (isinstance(text, str) and len(text) <= _LONGEST and _AR1.fullmatch(text)):
            raise InputError(f"The correlation {str(text)[:60]!r} is not understood.", _EXAMPLE)
        inside = unicodedata.normalize("NFC", text).partition("(")[2]
        time, *groups = filter(None, (name.strip("` ") for name in re.findall(_NAME, inside)))
        return cls(time, tuple(groups))

    def describe(self) -> str:
        within = f" within each {':'.join(self.groups)}" if self.groups else ""
        return f"rows{within} that are d apart in {self.time} have the correlation {RHO}^d"


class Series:
    """`previous` (m,) is the row before each in its group. A first row names itself."""

    def __init__(self, stated: Correlation, frame: pd.DataFrame) -> None:
        self.frame, self.time = frame, stated.time
        times, rows = frame[stated.time].to_numpy(), np.arange(len(frame))
        groups = np.array([0 * rows, *(pd.factorize(labels(frame, name))[0] for name in stated.groups)])
        order, previous = np.lexsort([times, *groups]), rows.copy()
        continues = (np.diff(groups[:, order]) == 0).all(0)
        previous[order[1:][continues]] = order[:-1][continues]
        self.previous, self._follows = torch.from_numpy(previous), previous != rows
        self._lags = np.where(self._follows, times - times[previous], 1.0)
        lags = self._lags[self._follows]
        # One power for all rows is many times faster.
        self._powers = float(lags[0]) if len(set(lags)) == 1 else torch.from_numpy(self._lags)
        # A negative correlation has no fractional powers, and even ones would hide its sign.
        self.least_rho = -1.0 if (lags % 1 == 0).all() and (lags == 1).any() else 0.0
        self.typical_lag = float(np.median(lags)) if len(lags) else np.nan

    def correlations(self, rho: Tensor) -> Tensor:
        """(..., m): of each row with the one before."""
        return rho.new_tensor(self._follows) * rho**self._powers

    def derivatives(self, rho: Tensor) -> Tensor:
        """Those of `correlations`."""
        return rho.new_tensor(self._follows * self._lags) * rho ** (self._powers - 1)

    def innovation_share(self, rho: Tensor) -> tuple[Tensor, Tensor]:
        """The share of sigma that is new after a typical lag, and the derivative of its logarithm."""
        squared = rho.abs() ** (2 * self.typical_lag)
        return (1 - squared).sqrt(), -self.typical_lag * squared / (rho * (1 - squared))

    def start(self, residuals: np.ndarray) -> float:
        products = (residuals * residuals[self.previous.numpy()])[self._follows]
        neighbours = np.clip(products.mean() / (np.mean(residuals**2) or 1.0), *_STARTS)
        return float(neighbours ** (1 / self.typical_lag))

    def check(self, effects: RandomEffects | None, is_censored: bool) -> None:
        frame, previous = self.frame, self.previous
        if is_censored:
            raise InputError("Correlated errors cannot be censored or rounded.", "Leave out one of the two.")
        if not self._follows.any():
            raise InputError("Each series has one row, so there is no correlation to fit.", _EXAMPLE)
        twin = row_name(frame, int(previous[self._lags.argmin()]))
        remedy = 'Name the groups that each have a series, as in "ar1(time|subject)", or average the repeats.'
        require(frame, self._lags > 0, f"{self.time} repeats that of {twin} in the same series", remedy)
        if not _LAGS[0] <= self.typical_lag <= _LAGS[1]:
            raise InputError(
                f"Neighbours are about {self.typical_lag:.3g} apart in {self.time}, so {RHO}, the "
                "correlation over one unit, would be too near 0 or 1 to compute.",
                "Give the time in units near that spacing.",
            )
        if effects is not None:
            problem = "the row before it in its series has other random effects"
            remedy = "Give each group of the random effects its own series, after the bar in ar1(time|group)."
            require(frame, (effects.index == effects.index[previous]).all(1), problem, remedy)
