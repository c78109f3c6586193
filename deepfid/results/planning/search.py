"""The least number of replicates that reaches a wanted power or length.

Both the normal score of the power, counted from the test's critical value, and the reciprocal of the length
grow about as the root of the size. So a size's `progress`, which is 1 at the goal, is interpolated there.
"""

import math
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import NamedTuple

from deepfid.base.digits import number, percent
from deepfid.base.errors import DeepfidError, StorageError

MOST_STEPS = 12
MOST_GROWTH = 4  # of the size in one step
CLOSE = 1.05  # 1,000 data sets cannot tell the power of two sizes in a smaller ratio
_SURE = 1e-4  # a power of 0 or 1 is moved in by this, to have a score


class Goal(NamedTuple):
    """`tail` is the chance that the test rejects on one side, if the null holds."""

    power: float | None
    length: float | None
    tail: float

    @property
    def is_set(self) -> bool:
        return self.power is not None or self.length is not None

    def describe(self, needed: int | None, row: Mapping[str, float]) -> str:
        """`row` is the table's for that size, or for the largest if none was enough."""
        if not self.is_set:
            return ""
        wanted = [] if self.power is None else [f"a power of {percent(self.power)}"]
        wanted += [] if self.length is None else [f"a length of {self.length:g}"]
        size = f"{row['replicates']:,} replicate{'s' * (row['replicates'] > 1)}, or {row['rows']:,} rows"
        if needed is None:
            return f"The search for {' and '.join(wanted)} gave up at {size}."
        low, high = (
            self.progress(row["power"] + sign * row["power_se"], row["length"] - sign * row["length_se"])
            for sign in (-1, 1)
        )
        error = number(needed * abs(high - low) / self.progress(row["power"], row["length"]))
        return f"For {' and '.join(wanted)}: {size} (Monte Carlo error: {error} replicates)."

    def progress(self, power: float, length: float) -> float:
        def score(share: float) -> float:
            return NormalDist().inv_cdf(min(max(share, _SURE), 1 - _SURE)) - NormalDist().inv_cdf(self.tail)

        by_power = math.inf if self.power is None else max(score(power), 0) / score(self.power)
        by_length = math.inf if self.length is None or not length else self.length / length
        return min(by_power, by_length)


def least_size(known: Mapping[int, float], progress_at: Callable[[int], float], largest: int) -> int | None:
    """From the progress at some sizes, try others up to `largest`. None if the goal is out of reach."""
    progress = {0: 0.0, **known}
    for _ in range(MOST_STEPS):
        if (size := _next_size(progress, largest)) is None:
            break
        try:
            progress[size] = progress_at(size)
        except DeepfidError as error:
            if isinstance(error, StorageError) or size > min(known):
                raise
            progress[size] = 0.0  # Too few rows or groups for the model.
    return _bracket(progress)[1]


def _bracket(progress: Mapping[int, float]) -> tuple[int, int | None]:
    """The largest size that falls short, and the next."""
    short = max(size for size in progress if progress[size] < 1)
    return short, min((size for size in progress if size > short), default=None)


def _next_size(progress: Mapping[int, float], largest: int) -> int | None:
    short, enough = _bracket(progress)
    if enough is None:
        growth = 1 / max(progress[short] ** 2, 1 / MOST_GROWTH)
        return min(math.ceil(short * max(growth, CLOSE)), largest) if short < largest else None
    least, most = max(math.floor(short * CLOSE), short + 1), min(math.ceil(enough / CLOSE), enough - 1)
    if enough <= least:
        return None
    share = (1 - progress[short]) / (progress[enough] - progress[short])
    guess = math.ceil((short**0.5 + share * (enough**0.5 - short**0.5)) ** 2)
    return min(max(guess, least), most)
