"""The interface through which importance sampling sees the densities of D data sets.

Proposed points (D, s, S) are whitened at each peak. Free coordinates have the shape (D, S, s).
"""

from typing import Protocol, Self

from torch import Tensor

from deepfid.base.seeds import Random
from deepfid.likelihood.locating.peak import Peak
from deepfid.methods.exact.importance.weighted import Weighted


class Linearizer(Protocol):
    """A map to coordinates in which the density is nearly spherical."""

    rows: int  # points to map at once

    def __call__(self, datasets: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """The images (N, s) of free coordinates (N, s), and the Jacobians (N, parameter, image)."""


class Sampled(Protocol):
    @property
    def peak(self) -> Peak: ...

    @property
    def observations(self) -> int:
        """About how many observations each data set has, for budgets."""

    @property
    def freedom(self) -> Tensor:
        """(D,): the residual degrees of freedom."""

    def only(self, rows: Tensor) -> Self: ...

    def log_density_at(self, points: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
        """The log density (D, S), or that of an unbiased estimate of it, and the parameters (D, S, p)."""

    def free(self, points: Tensor) -> Tensor: ...

    def whiten(self, free: Tensor) -> Tensor: ...

    def log_stretch(self, free: Tensor) -> Tensor:
        """(D, S): the log determinant of any stretching on top of the whitening."""

    def linearizer(self) -> Linearizer: ...

    def usable(self, weighted: Weighted) -> Weighted | None:
        """One data set's proposals, less any that must be left out. None if those carry too much weight."""


def size_class(observations: int) -> int:
    """Rounded down to a power of two, so that a data set gets the same budget in any batch."""
    return 2 ** observations.bit_length() // 2
