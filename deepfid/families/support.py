"""The values that a response can take."""

from enum import Enum


class Support(Enum):
    """Each value is the words for a message."""

    ANY = "any number"
    POSITIVE = "above 0"
    COUNT = "whole numbers from 0"
    SUCCESSES = "whole numbers from 0 to the number of trials"

    @property
    def discrete(self) -> bool:
        return self in (Support.COUNT, Support.SUCCESSES)
