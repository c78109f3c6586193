"""Limits on memory and on work. Both are counted and never measured, so that a seed repeats."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple


class Budget(NamedTuple):
    """A total number of array values, and the fewest and most items to divide it among."""

    values: int
    least: int = 1
    most: int = sys.maxsize

    def items(self, cost: int) -> int:
        """How many items to take, if each costs this many values."""
        return min(max(self.values // cost, self.least), self.most)


class OverBudget(BaseException):
    """The work under a `Meter` has passed its limit. Like Ctrl-C, it is no fault for a handler to absorb."""


@dataclass
class Meter:
    """Counts work, in rough seconds on one core."""

    limit: float
    spent: float = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        token = _METER.set(self)
        try:
            yield
        finally:
            _METER.reset(token)


_METER: ContextVar[Meter | None] = ContextVar("meter", default=None)


def spend(seconds: float) -> None:
    """Count work towards the meter that is running, if there is one."""
    if (meter := _METER.get()) is None:
        return
    meter.spent += seconds
    if meter.spent > meter.limit:
        raise OverBudget
