"""One parameter, and the space that a model's free parameters span."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.generator.bounds import Bounds


@dataclass(frozen=True)
class Parameter:
    """A named unknown.

    Attributes:
        start: where searches begin, strictly between the bounds. It also hints at the units.
        lower: a bound that is a fact, such as a scale being positive. It cuts off the distribution.
        upper: the same from above.
        fixed: hold the parameter at `start`.

    Examples:
        >>> deepfid.Parameter(0.3, lower=0).describe()
        'started at 0.3, above 0'
    """

    start: float
    lower: float | None = None
    upper: float | None = None
    fixed: bool = False

    def __post_init__(self) -> None:
        for field in ("start", "lower", "upper"):
            if field == "start" or getattr(self, field) is not None:
                object.__setattr__(self, field, _number(field, getattr(self, field)))
        low, high = self.interval
        if not math.isfinite(self.start):
            raise InputError(f"The start is {self.start}.", "Give a finite number.")
        if not low < high:
            raise InputError(
                f"The lower bound {low:g} is not below the upper bound {high:g}.",
                "Give lower < upper; to hold a parameter at one value, make it fixed.",
            )
        if not (low <= self.start <= high if self.fixed else low < self.start < high):
            raise InputError(
                f"The start {self.start:g} is on or outside the bounds ({low:g}, {high:g}).",
                "Start strictly between them.",
            )

    @property
    def interval(self) -> tuple[float, float]:
        """The bounds, infinite where none is given."""
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )

    def describe(self) -> str:
        """The start and the bounds, in words."""
        if self.fixed:
            return f"fixed at {self.start:.15g}"
        ends = zip(("above", "below"), self.interval, strict=True)
        bounds = [f"{side} {end:.15g}" for side, end in ends if math.isfinite(end)]
        return ", ".join([f"started at {self.start:.10g}", *bounds])


class Space(Bounds):
    """The free parameters in order, as vectors of shape (..., p)."""

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.names = tuple(parameters)
        rows = [(parameter.start, *parameter.interval) for parameter in parameters.values()]
        self.start, lower, upper = torch.tensor(rows, dtype=torch.float64).T.contiguous()
        super().__init__(lower, upper)
        # The start is the only hint of a parameter's units that exists before any data.
        self.typical = torch.where(self.start == 0, 1.0, self.start.abs()).minimum(upper - lower)

    def vector(self, values: Mapping[str, float]) -> Tensor:
        """Named values as a vector; every free parameter must be there, inside its bounds."""
        if not isinstance(values, Mapping):
            raise InputError(f"{values!r} names no parameters.", f"Give a value for each of {self.names}.")
        for name in values:
            if name not in self.names:
                raise InputError(f"The model has no free parameter {name!r}.", suggest(name, self.names))
        for name, low, high in zip(self.names, self.lower.tolist(), self.upper.tolist(), strict=True):
            if name not in values:
                raise InputError(f"No value is given for {name!r}.", "Give one for every free parameter.")
            value = _number(name, values[name])
            if not (math.isfinite(value) and low <= value <= high):
                raise InputError(
                    f"{name} = {value:g} is outside ({low:g}, {high:g}).", "Choose a value inside."
                )
        return torch.tensor([float(values[name]) for name in self.names], dtype=torch.float64)

    def describe(self, theta: Tensor | np.ndarray) -> str:
        pairs = zip(self.names, theta.tolist(), strict=True)
        return ", ".join(f"{name} = {value:.6g}" for name, value in pairs)

    def scatter(self, centre: Tensor, shifts: Tensor) -> Tensor:
        """Points around `centre`, inside the bounds; a shift of 1 moves a parameter by about its own size."""
        size = torch.where(centre == 0, self.typical, centre.abs())
        moved = centre + size * torch.where(centre == 0, shifts, centre.sign() * shifts.expm1())
        inside = (moved > self.lower) & (moved < self.upper)
        return torch.where(inside, moved, self.from_free(self.to_free(centre) + shifts))


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} is {value!r}.", "Give one number.") from None
