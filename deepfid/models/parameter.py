"""One parameter, and the space that a model's free parameters span."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.numerics.bounds import Bounds

# One float, or a tuple of them in a vector. A model holds only scalars, so most code never meets a tuple.
Numbers = Any
MOST_LISTED = 12  # names in a message: about a line of them


@dataclass(frozen=True)
class Parameter:
    """A named unknown: one number, or a vector if `start` is a list.

    A simulator gets a vector `b` of length k with shape (..., k). Results name its elements b[0], b[1], ...

    Attributes:
        start: where searches begin, strictly between the bounds. It also hints at the units.
        lower: a bound that is a fact, such as a scale being positive. It cuts off the distribution.
            A vector takes one for all its elements, or a list.
        upper: the same from above.
        fixed: hold the parameter at `start`.

    Examples:
        >>> deepfid.Parameter(0.3, lower=0).describe()
        'started at 0.3, above 0'
        >>> deepfid.Parameter([1.0, 2.0], lower=0, upper=[None, 5]).scalars("b")["b[1]"].describe()
        'started at 2, above 0, below 5'
    """

    start: Numbers
    lower: Numbers = None
    upper: Numbers = None
    fixed: bool = False

    def __post_init__(self) -> None:
        if _is_list(self.start):
            self._check_vector()
            return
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

    def _check_vector(self) -> None:
        size = len(self.start)
        if not size:
            raise InputError("The start is an empty list.", "Give a number for each element.")
        for field in ("start", "lower", "upper"):
            given = getattr(self, field)
            if _is_list(given) and len(given) != size:
                raise InputError(
                    f"{field} has {len(given)} values, but the start has {size}.",
                    "Give one bound for all elements, or one for each.",
                )
            open_end = {"lower": -math.inf, "upper": math.inf}.get(field)
            each = given if _is_list(given) else [given] * size
            values = tuple(_number(f"An element of {field}", open_end if x is None else x) for x in each)
            object.__setattr__(self, field, None if given is None else values)
        self.scalars("Element ")  # Each is checked as it is made.

    @property
    def is_vector(self) -> bool:
        """Whether the start is a list."""
        return isinstance(self.start, tuple)

    def scalars(self, name: str) -> dict[str, "Parameter"]:
        """The elements of a vector under the names of their columns, or a scalar under its own."""
        if not self.is_vector:
            return {name: self}
        scalars = {}
        for index, start in enumerate(self.start):
            lower, upper = (None if ends is None else ends[index] for ends in (self.lower, self.upper))
            try:
                scalars[f"{name}[{index}]"] = Parameter(start, lower, upper, self.fixed)
            except InputError as error:
                raise InputError(f"{name}[{index}]: {error.cause}", error.remedy) from None
        return scalars

    @property
    def interval(self) -> tuple[float, float]:
        """The bounds of a scalar, infinite where none is given."""
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )

    def describe(self) -> str:
        """The start and the bounds, in words."""
        if self.is_vector:
            return "; ".join(f"{index} {item.describe()}" for index, item in self.scalars("").items())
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

    def vector(self, values: Mapping[str, Numbers]) -> Tensor:
        """Named values as a vector; every free parameter must be there, inside its bounds.

        A vector parameter is given whole or by its elements. The later of two entries counts.
        """
        if not isinstance(values, Mapping):
            raise InputError(f"{values!r} names no parameters.", f"Give a value for each of {self.names}.")
        values = by_elements(values, self.names)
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
        return listed([f"{name} = {value:.6g}" for name, value in pairs])

    def perturb(self, centre: Tensor, shifts: Tensor) -> Tensor:
        """Points around `centre`, inside the bounds; a shift of 1 moves a parameter by about its own size."""
        size = torch.where(centre == 0, self.typical, centre.abs())
        moved = centre + size * torch.where(centre == 0, shifts, centre.sign() * shifts.expm1())
        inside = (moved > self.lower) & (moved < self.upper)
        return torch.where(inside, moved, self.from_free(self.to_free(centre) + shifts))


def listed(names: Sequence[str]) -> str:
    """Names for a message: all of a few, or the first of many."""
    rest = len(names) - MOST_LISTED
    return ", ".join(names[:MOST_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def elements(name: str, known: Iterable[str]) -> list[str]:
    """The names of the vector `name` among `known`, in order; none unless they run name[0], name[1], ..."""
    matching = {key for key in known if key.startswith(f"{name}[")}
    ordered = [f"{name}[{index}]" for index in range(len(matching))]
    return ordered if matching.issuperset(ordered) else []


def by_elements(values: Mapping[str, Numbers], known: Collection[str]) -> dict[str, Numbers]:
    """`values`, with the list for any vector among `known` spread over its elements."""
    flat = {}
    for name, value in values.items():
        if name in known or not (names := elements(name, known)):
            flat[name] = value
        elif _is_list(value) and len(value) == len(names):
            flat.update(zip(names, value, strict=True))
        else:
            given = f"has {len(value)} values" if _is_list(value) else f"is {value!r}"
            raise InputError(f"{name} {given}.", f"Give a list of {len(names)}, one for each element.")
    return flat


def _is_list(value: Any) -> bool:
    return getattr(value, "ndim", 0) > 0 or (
        isinstance(value, Sequence) and not isinstance(value, str | bytes)
    )


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} is {value!r}.", "Give one number.") from None
