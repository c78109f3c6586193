"""The data of a least-squares problem, a sample of them to try guesses on, and many such as one batch."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepfid.base.budget import Budget

_EXTREME = 16  # one in so many sampled rows is among the furthest from the median, so a narrow peak stays


@dataclass(frozen=True)
class Rows:
    """`precision` multiplies each residual. A column may be a single number.

    For additive noise, `variance` is a known lower bound on the squared scale of such a residual, and may be
    0. For other noise it is infinite, since the residuals then cannot rule out any optimum.
    Optima are compared by the sum of their absolute residuals to the `power`: 1 resists outliers.
    """

    columns: dict[str, Tensor]
    response: Tensor
    precision: Tensor
    variance: float = math.inf
    power: float = 2

    @classmethod
    def of(
        cls,
        columns: Mapping[str, ArrayLike],
        response: ArrayLike,
        weights: ArrayLike | None = None,
        variance: float = math.inf,
        power: float = 2,
    ) -> "Rows":
        observed = _floats(response)
        precision = torch.ones_like(observed) if weights is None else _floats(weights).sqrt()
        tensors = {name: _floats(column) for name, column in columns.items()}
        return cls(tensors, observed, precision, variance, power)

    @cached_property
    def varying(self) -> list[str]:
        return [name for name, column in self.columns.items() if column.min() < column.max()]

    @cached_property
    def interest(self) -> np.ndarray:
        """The probability of drawing each row: half is uniform, and half favours rows far from the median."""
        distance = (self.response - self.response.median()).abs().numpy()
        squares = (distance / distance.max()) ** 2 if distance.any() else np.ones_like(distance)
        return (squares / squares.sum() + 1 / len(squares)) / 2

    def sample(self, most: int, rng: np.random.Generator) -> "Rows":
        """At most `most` rows, at random, since taking every k-th row would alias fast waves."""
        if len(self.response) <= most:
            return self
        order = rng.random(len(self.response))
        order[np.argsort(-self.interest)[: most // _EXTREME]] = -1
        for name in self.varying:
            order[[int(self.columns[name].argmin()), int(self.columns[name].argmax())]] = -1
        kept = torch.from_numpy(np.sort(np.argsort(order)[:most]))
        columns = {name: column[kept] if column.ndim else column for name, column in self.columns.items()}
        return replace(self, columns=columns, response=self.response[kept], precision=self.precision[kept])


@dataclass(frozen=True)
class Stack:
    """D data sets as arrays (D, m). A shorter one repeats its last row, with a precision of zero."""

    columns: dict[str, Tensor]  # a single number is the same in all of them
    response: Tensor
    precision: Tensor
    sizes: Tensor  # (D,): the rows that count

    @classmethod
    def of(cls, tables: Sequence[Rows]) -> "Stack":
        sizes = torch.tensor([len(rows.response) for rows in tables])
        places = torch.arange(int(sizes.max()))
        index = (sizes.cumsum(0) - sizes)[:, None] + places.minimum(sizes[:, None] - 1)
        columns = {
            name: torch.cat([rows.columns[name] for rows in tables])[index] if first.ndim else first
            for name, first in tables[0].columns.items()
        }
        response = torch.cat([rows.response for rows in tables])[index]
        precision = torch.cat([rows.precision for rows in tables])[index] * (places < sizes[:, None])
        return cls(columns, response, precision, sizes.double())


def batches(sizes: Sequence[int], budget: Budget) -> list[list[int]]:
    """The indices of data sets with these numbers of rows, in batches that need little padding."""
    classes: dict[int, list[int]] = {}
    for place, size in enumerate(sizes):
        classes.setdefault(size.bit_length(), []).append(place)
    batched = []
    for bits, places in classes.items():
        count = budget.items(2**bits)
        batched += [places[first : first + count] for first in range(0, len(places), count)]
    return batched


def _floats(values: ArrayLike) -> Tensor:
    return torch.from_numpy(np.array(np.asarray(values), dtype=np.float64))
