"""A kind of noise, defined once: how it makes an observation, and the distribution that follows.

A model gives a law its `values` for each row, such as a mean and a scale. `link` turns them into the
`arguments` in which the log likelihood is nearly quadratic. All functions act element by element.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

FAR = 1e3  # times a start that was taken from the data
FAR_LOCATION = 700.0  # stands for infinity, as at the logarithm of dose 0


class Slopes(NamedTuple):
    """Of each row's log likelihood in the arguments."""

    log: Tensor  # (N, m), up to a constant
    first: Sequence[Tensor]
    second: Sequence[Tensor]  # minus the second derivatives: for each argument, and then for each pair


class Family(ABC):
    discrete = False
    # Whether `generate` is a smooth torch function, so that the generator's own density serves exact data.
    differentiable = False
    has_edge = False  # whether the support depends on the arguments
    has_kink = False  # whether the log density's derivative in the location jumps
    inverse_link: str | None = (
        None  # the function, as a formula names it, from the location to the first value
    )

    def noise(self, size: int) -> Distribution:
        """That of z, for `size` rows."""
        zero = torch.zeros(size, dtype=torch.float64)
        return Normal(zero, zero + 1)

    @abstractmethod
    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        """x = f(z, values), which is monotone in z."""

    def noise_of(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """The z that gives x, for a differentiable law."""
        raise NotImplementedError

    @abstractmethod
    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        """The arguments: a location first, then any others. NaN for impossible values."""

    @abstractmethod
    def units(self, *arguments: Tensor) -> Sequence[Tensor | float]:
        """For each argument, about the change that one observation can detect."""

    @abstractmethod
    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """For a discrete law, the log probability."""

    @abstractmethod
    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """log P(X <= x)"""

    @abstractmethod
    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        """log P(X > x)"""

    def moves(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor] | None:
        """A short cut for how x moves with each argument at fixed noise, where there is one."""
        return None

    def slopes(self, data: Tensor, *arguments: Tensor) -> Slopes | None:
        """A short cut for the log likelihood of values (N, m) or cells (N, m, 2), where there is one."""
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
