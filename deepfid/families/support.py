"""The values that a response can take."""

import math
from enum import Enum


class Support(Enum):
    """Each value is the words for a message."""

    ANY = "any number"
    POSITIVE = "above 0"
    PROPORTION = "strictly between 0 and 1"
    COUNT = "whole numbers from 0"
    SUCCESSES = "whole numbers from 0 to the number of trials"
    GRADE = "one of some ordered grades"

    @property
    def discrete(self) -> bool:
        return self in (Support.COUNT, Support.SUCCESSES, Support.GRADE)

    @property
    def ends(self) -> tuple[float, float]:
        """Those of a continuous support do not belong to it."""
        return -math.inf if self is Support.ANY else 0.0, 1.0 if self is Support.PROPORTION else math.inf
