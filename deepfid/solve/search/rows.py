"""The data of a search, and a sample of them small enough to try thousands of guesses on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

_EXTREME = 16  # one in so many sampled rows is among the furthest from the median, so a narrow peak stays


@dataclass(frozen=True)
class Rows:
    """`precision` multiplies each residual. A column may be a single number."""

    columns: dict[str, Tensor]
    response: Tensor
    precision: Tensor

    @cached_property
    def varying(self) -> list[str]:
        return [name for name, column in self.columns.items() if column.min() < column.max()]

    @cached_property
    def interest(self) -> np.ndarray:
        """A chance for each row: half is shared equally, and half goes to rows that stand out."""
        distance = (self.response - self.response.median()).abs().numpy()
        squares = (distance / distance.max()) ** 2 if distance.any() else np.ones_like(distance)
        return (squares / squares.sum() + 1 / len(squares)) / 2

    def sample(self, most: int, rng: np.random.Generator) -> "Rows":
        """At random, since every k-th row would make slow aliases of fast waves."""
        if len(self.response) <= most:
            return self
        order = rng.random(len(self.response))
        order[np.argsort(-self.interest)[: most // _EXTREME]] = -1
        for name in self.varying:
            order[[int(self.columns[name].argmin()), int(self.columns[name].argmax())]] = -1
        kept = torch.from_numpy(np.sort(np.argsort(order)[:most]))
        columns = {name: column[kept] if column.ndim else column for name, column in self.columns.items()}
        return Rows(columns, self.response[kept], self.precision[kept])
