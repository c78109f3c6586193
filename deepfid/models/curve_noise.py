"""How observations scatter about a curve: y = mean + scale * z, or mean + scale * |mean| * z."""

import math
import unicodedata
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution, Laplace, Normal, StudentT

from deepfid.base.errors import InputError, suggest
from deepfid.models.curve_data import require

KINDS = ("normal", "proportional", "laplace", "student")
DEFAULT_DF = 4.0  # the usual choice for robust fits: heavy tails, but a finite variance
_LEAST_SHARE = (
    0.1  # of the responses: the smallest weigh no more than the rest, or one near 0 would decide a fit
)


@dataclass(frozen=True)
class Scatter:
    """`scale` is a known number, the name of a column of them, or None for the parameter `sigma`."""

    kind: str
    scale: float | str | None
    df: float | None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"The noise {self.kind!r} is unknown.", suggest(self.kind, KINDS))
        if not (self.scale is None or isinstance(self.scale, str) or _is_positive(self.scale)):
            remedy = "Give a number above 0, or the name of a column."
            raise InputError(f"The scale is {self.scale!r}.", remedy)
        if self.df is not None and self.kind != "student":
            remedy = "Choose the noise 'student' with it."
            raise InputError(f"df does not apply to {self.kind} noise.", remedy)
        if self.df is not None and not _is_positive(self.df):
            raise InputError(f"df is {self.df!r}.", "Give degrees of freedom above 0.")

    @property
    def columns(self) -> list[str]:
        """The column of known scales, if there is one."""
        return [unicodedata.normalize("NFC", self.scale)] if isinstance(self.scale, str) else []

    @property
    def power(self) -> int:
        """Of the absolute residuals whose sum best compares two fits under this noise."""
        return 1 if self.kind in ("laplace", "student") else 2

    def known_scale(self, rows: pd.DataFrame) -> Tensor | None:
        if not self.columns:
            return None if self.scale is None else torch.tensor(self.scale, dtype=torch.float64)
        scale = torch.tensor(rows[self.columns[0]].to_numpy())
        problem = f"the scale in column {self.columns[0]!r} is not above 0"
        require(rows, scale > 0, problem, "Give each row a positive standard deviation.")
        return scale

    def rough_weights(self, rows: pd.DataFrame, observed: Tensor) -> np.ndarray:
        """For least squares before there is a curve, for which the response stands in."""
        known, sizes = self.known_scale(rows), np.abs(observed.numpy())
        spread = np.ones(len(rows)) * (1.0 if known is None else known.numpy())
        if self.kind == "proportional" and sizes.any():
            spread *= np.maximum(sizes, np.quantile(sizes[sizes > 0], _LEAST_SHARE))
        return (spread.min() / spread) ** 2

    def describe(self, scale_name: str | None = "sigma") -> str:
        kind = {
            "proportional": "normal, in proportion to the curve",
            "laplace": "Laplace",
            "student": f"Student t with {self.df or DEFAULT_DF:g} degrees of freedom",
        }.get(self.kind, self.kind)
        if self.scale is None:
            return f"{kind}; its scale is the parameter {scale_name}"
        known = f"in the column {self.scale}" if isinstance(self.scale, str) else f"{self.scale:.15g}"
        return f"{kind}; its scale is known, {known}"

    def distribution(self, size: int) -> Distribution:
        zero, one = torch.zeros(size, dtype=torch.float64), torch.ones(size, dtype=torch.float64)
        if self.kind == "student":
            return StudentT(float(self.df or DEFAULT_DF) * one, zero, one)
        return Laplace(zero, one) if self.kind == "laplace" else Normal(zero, one)

    def around(self, mean: Tensor, scale: Tensor, z: Tensor) -> Tensor:
        return mean + (scale * mean.abs() if self.kind == "proportional" else scale) * z

    def typical_scale(self, mean: Tensor, observed: Tensor) -> float:
        """A start for `sigma`: the misfit at the start, but no more than the data's own spread."""
        if self.kind == "proportional":
            guesses = [((observed - mean) / mean).square().mean().sqrt().item(), 1.0]
        else:
            guesses = [(observed - mean).square().mean().sqrt().item(), observed.std(correction=0).item()]
        return min(filter(_is_positive, guesses), default=1.0)


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
