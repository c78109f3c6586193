"""Survival curves under late entry. The data say nothing of the ages before a few units were under watch."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from deepfid.families.censoring import shown_at
from deepfid.families.family import Family
from deepfid.families.wrappers.entry import LateEntry


class Watched(NamedTuple):
    """The data and the fit, both given survival to `age`. With no `entries` they are left as they are."""

    ends: np.ndarray  # (m, 2)
    entries: np.ndarray | None
    age: float = 0.0

    @classmethod
    def of(
        cls,
        ends: np.ndarray,
        entries: Sequence[float] | np.ndarray | None,
        groups: Iterable[np.ndarray | slice],
    ) -> "Watched":
        if entries is None:
            return cls(ends, None)
        ages, exits = np.asarray(entries), shown_at(ends)
        each = [(_well_watched(ages[rows]), np.median(exits[rows])) for rows in groups]
        starts, middles = zip(*each, strict=True)
        return cls(ends, ages, min(max(starts), math.nextafter(min(middles), 0)))

    def data(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The ends of these rows, with any entries as a third column."""
        if self.entries is None:
            return self.ends[rows]
        table = np.column_stack([self.ends, self.entries.clip(self.age)])[rows]
        return table[shown_at(table[:, :2]) > self.age]

    def law(self, family: Family, values: Sequence[Tensor]) -> tuple[Family, Sequence[Tensor]]:
        """From those of a unit that is watched from birth."""
        if not self.age:
            return family, values
        return LateEntry(family), [*values, values[0].new_full(values[0].shape, self.age)]

    def noted(self, note: str) -> str:
        return f"Both are for units that outlast {self.age:.4g}. {note}" if self.age else note


def _well_watched(entries: np.ndarray) -> float:
    """The age by which the root of their number have entered. Among fewer, a failure makes a huge step."""
    return np.sort(entries)[math.ceil(math.sqrt(len(entries))) - 1]
