"""Link functions, which take a curve of limited range to the whole line."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

TINY = 1e-304  # stands for a mean of zero, as at dose 0, so that its logarithm and derivatives are finite
NEARLY_ONE = 1 - 2.0**-53  # the largest float below 1


class Link(NamedTuple):
    """`name` and `inverse` are functions of the formula language."""

    name: str
    inverse: str
    domain: tuple[float, float]
    inverse_derivative: Callable[[np.ndarray], np.ndarray]  # d mean / d link(mean), given the mean


LOG = Link("log", "exp", (0.0, math.inf), lambda mean: mean)
LOGIT = Link("logit", "logistic", (0.0, 1.0), lambda mean: mean * (1 - mean))


def log_of_mean(mean: Tensor) -> Tensor:
    """Finite at 0, and NaN below."""
    return mean.clamp_min(TINY).log().where(mean >= 0, math.nan)


def log_odds(chance: Tensor) -> Tensor:
    """Finite at 0 and 1, and NaN beyond them."""
    inner = chance.clamp(TINY, NEARLY_ONE)
    return (inner / (1 - inner)).log().where((chance >= 0) & (chance <= 1), math.nan)
