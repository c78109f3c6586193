"""The interface of a response distribution. All that is particular to one is an attribute or a method here.

A model gives a family its `values` for each row, such as a mean and a scale. `link` turns them into the
`arguments` in which the log likelihood is nearly quadratic. All functions act element by element.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from deepfid.families.links import Link
from deepfid.families.support import Support

FAR = 1e3  # a scale or a shape this many times its start, which came from the data, has run off
FAR_LOCATION = 700.0  # stands for infinity, as at the logarithm of dose 0
UNBOUNDED, ABOVE_ZERO = (-math.inf, math.inf), (0.0, math.inf)


class Derivatives(NamedTuple):
    """Of each row's log likelihood in the arguments."""

    log: Tensor  # (N, m), up to a constant
    first: Sequence[Tensor]
    second: Sequence[Tensor]  # minus the second derivatives: for each argument, and then for each pair


class Family(ABC):
    """The defaults are those of continuous noise that adds to the curve."""

    name = ""  # as users write it
    aliases: tuple[str, ...] = ()
    support = Support.ANY
    parameter: str | None = "sigma"  # the name of the second value, if that is estimated
    has_trials = False  # whether the second value is a known number of trials, of which x is shown as a share
    is_lifetime = False  # whether its data are often censored, and drawn as survival curves
    overdispersion_remedy = ""  # for residuals that are too large, where no parameter can take that up

    # Whether `generate` is a smooth torch function, so that the generator's own density serves exact data.
    differentiable = False
    has_edge = False  # whether the support depends on the arguments
    has_kink = False  # whether the log density's derivative in the location jumps
    is_gaussian = False  # whether x is normal, with the location as its mean
    has_normal_scores = False  # whether `noise_of` gives the normal score of x

    # As noise about a curve, which is the first value.
    words = ""  # for the report; empty for a family that serves only one column
    curve_link: Link | None = None
    curve_words = "above 0"  # what a curve with a link must be
    is_least_squares = False  # whether least squares gives the maximum likelihood
    is_additive = False  # whether x is the curve plus a scale times noise
    scales_with_curve = False  # whether the scale is multiplied by the size of the curve
    residual_power = 2  # of the absolute residuals whose sum best compares two fits
    takes_df = False
    sums_unlike_rows = False  # whether a sum of counts with different means is in the family

    # For one column: the usual parameters and their bounds. Empty for a family that serves only curves.
    column_parameters: tuple[str, ...] = ()
    column_bounds: tuple[tuple[float, float], ...] = ()

    @property
    def discrete(self) -> bool:
        return self.support.discrete

    @property
    def inverse_link(self) -> str | None:
        """The function, as a formula names it, from the location to the first value."""
        return None if self.curve_link is None else self.curve_link.inverse

    @property
    def takes_scale(self) -> bool:
        """Whether a known number, a column or a formula may stand for its parameter."""
        return self.parameter == "sigma"

    def with_df(self, df: float) -> "Family":
        """The same family with other degrees of freedom, if it `takes_df`."""
        raise NotImplementedError

    def without_spread(self) -> "Family | None":
        """The simpler family that is left when `parameter` is 0, if it may be."""
        return None

    # The distribution.

    def noise(self, size: int) -> Distribution:
        """The distribution of z, for `size` rows."""
        zero = torch.zeros(size, dtype=torch.float64)
        return Normal(zero, zero + 1)

    @abstractmethod
    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        """x = f(z, values), which is monotone in z."""

    def noise_of(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """The z that gives x, for a differentiable family."""
        raise NotImplementedError

    @abstractmethod
    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        """The arguments: a location first, then any others. NaN for impossible values."""

    @abstractmethod
    def units(self, *arguments: Tensor) -> Sequence[Tensor | float]:
        """For each argument, about the change that one observation can detect."""

    @abstractmethod
    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """For a discrete family, the log probability."""

    @abstractmethod
    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """log P(X <= x)"""

    @abstractmethod
    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """log P(X > x)"""

    def moves(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor] | None:
        """A short cut for how x moves with each argument at fixed noise, where there is one."""
        return None

    def derivatives(self, data: Tensor, *arguments: Tensor) -> Derivatives | None:
        """A short cut for the log likelihood of values (N, m) or ranges (N, m, 2), where there is one."""
        return None

    def finite_location(self, location: Tensor) -> Tensor:
        """A location on the scale of the link, kept where the other methods can take it."""
        return location.clamp(-FAR_LOCATION, FAR_LOCATION)

    def usual_range(self, start: float) -> tuple[float, float]:
        """Of the second value, a scale or a shape. Beyond it, data would be all alike or would overflow."""
        return start / FAR, start * FAR

    def before(self, x: Tensor) -> Tensor:
        """The value up to which the CDF stops short of x."""
        return x - 1 if self.discrete else x

    def moments(self, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance, of a discrete family."""
        raise NotImplementedError

    def values_of_sum(self, *values: Tensor) -> list[Tensor]:
        """The values (..., 1) for the sum of replicates with `values` (..., k), of a discrete family."""
        raise NotImplementedError

    # As noise about a curve.

    def allows(self, curve: Tensor) -> Tensor:
        """Where the curve has a value that this family can take."""
        return curve.isfinite()

    def stand_ins(self, shown: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Responses and weights for least squares before there is a curve. `known` are scales or trials."""
        return shown, (known.min() / known) ** 2

    def parameter_start(self, curve: Tensor, shown: Tensor) -> float:
        """A start for `parameter`, from the residuals about the curve at its start."""
        return residual_spread(curve, shown)

    # For one column.

    def column_values(self, *parameters: Tensor) -> Sequence[Tensor]:
        """The values, from `column_parameters`."""
        return parameters

    def column_stand_ins(self, shown: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """The data, moved inside the support if a limit or a rounded value lies on its end."""
        return shown

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        """Starts for `column_parameters`, from the stand-ins."""
        raise NotImplementedError

    def least_starts(self, x: np.ndarray, starts: Mapping[str, float]) -> dict[str, float]:
        """Where the support moves with the parameters, the least starts that keep the data inside it."""
        return {}

    def regular_ranges(self, rows: int, free: Sequence[str]) -> dict[str, tuple[float, float]]:
        """Outside these the likelihood has no maximum. `free` are the `column_parameters` not fixed."""
        return {}


def least_positive(*guesses: float) -> float:
    """The least guess that is finite and above 0, or else 1."""
    return min((guess for guess in guesses if 0 < guess < math.inf), default=1.0)


def root_mean_square(values: Tensor) -> float:
    return values.square().mean().sqrt().item()


def residual_spread(curve: Tensor, shown: Tensor) -> float:
    """The residuals' root mean square, but no more than the data's standard deviation."""
    deviation = torch.std(shown, correction=0).item() if len(shown) else 0.0
    return least_positive(root_mean_square(shown - curve), deviation)
