"""How many rows, draws or trials to take at once, when what one costs depends on the model."""

import sys
from typing import NamedTuple


class Budget(NamedTuple):
    """A number of array values to spend, and limits on the count of items that they buy."""

    values: int
    least: int = 1
    most: int = sys.maxsize

    def items(self, cost: int) -> int:
        return min(max(self.values // cost, self.least), self.most)
