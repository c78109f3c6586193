"""How many rows, draws or trials to take at once, when what one costs depends on the model."""

import sys
from typing import NamedTuple


class Budget(NamedTuple):
    """A total number of array values, and the fewest and most items to divide it among."""

    values: int
    least: int = 1
    most: int = sys.maxsize

    def items(self, cost: int) -> int:
        """How many items to take, if each costs this many values."""
        return min(max(self.values // cost, self.least), self.most)
