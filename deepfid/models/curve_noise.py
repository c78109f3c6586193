"""How observations scatter about a curve: y = mean + scale * z, or mean + scale * |mean| * z."""

import math
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor
from torch.distributions import Distribution, Laplace, Normal, StudentT

from deepfid.base.errors import InputError, suggest

KINDS = ("normal", "proportional", "laplace", "student")
DEFAULT_DF = 4.0  # the usual choice for robust fits: heavy tails, but a finite variance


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

    def describe(self) -> str:
        kind = {
            "proportional": "normal, in proportion to the curve",
            "laplace": "Laplace",
            "student": f"Student t with {self.df or DEFAULT_DF:g} degrees of freedom",
        }.get(self.kind, self.kind)
        if self.scale is None:
            return f"{kind}; its scale is the parameter sigma"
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
