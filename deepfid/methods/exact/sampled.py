"""What importance sampling needs of the densities of D data sets.

It proposes points (D, s, S) that are whitened at each peak. Free coordinates have the shape (D, S, s).
"""

from typing import Protocol, Self

from torch import Tensor

from deepfid.base.seeds import Random
from deepfid.solve.peak import Peak


class Places(Protocol):
    """Coordinates in which the density is nearly a ball."""

    rows: int  # points to place at once

    def __call__(self, owners: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """The places (N, s) of free coordinates (N, s), and their derivatives (N, parameter, place)."""


class Sampled(Protocol):
    @property
    def peak(self) -> Peak: ...

    @property
    def observations(self) -> int:
        """About how many each data set has, for budgets."""

    @property
    def freedom(self) -> Tensor:
        """(D,): the observations less all the parameters."""

    def only(self, rows: Tensor) -> Self: ...

    def weigh(self, points: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
        """The log density (D, S), or that of an unbiased estimate of it, and the parameters (D, S, p)."""

    def free(self, points: Tensor) -> Tensor: ...

    def whiten(self, free: Tensor) -> Tensor: ...

    def log_stretch(self, free: Tensor) -> Tensor:
        """(D, S): the log determinant of any stretching on top of the whitening."""

    def places(self) -> Places: ...
