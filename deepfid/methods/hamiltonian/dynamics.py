"""What a sampler gives to Hamiltonian Monte Carlo: a target, and a way to move through it.

The force may come from a cheaper *guide* than the target. Any force that depends on the position alone keeps
the leapfrog rule reversible and volume-preserving, so accepting by the full density makes the chain exact.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.models.model import Model

DIVERGENCE = 100.0  # an energy error this large marks a divergent trajectory
ABANDON = 10 * DIVERGENCE  # past this error a trajectory stops, lest the simulator see wild values


class ChainState(NamedTuple):
    """The state of every chain. Each field starts with the dimensions (D, C)."""

    position: Tensor
    guide: Tensor
    gradient: Tensor
    # The log density of the target, less the guide.
    correction: Tensor
    # Whatever else the dynamics need not compute twice.
    cache: tuple[Tensor, ...] = ()

    @property
    def log_density(self) -> Tensor:
        return self.guide + self.correction

    def where(self, chosen: Tensor, other: "ChainState") -> "ChainState":
        pairs = zip(self.tensors(), other.tensors(), strict=True)
        return _from_tensors([a.where(chosen.view(*chosen.shape, *[1] * (a.dim() - 2)), b) for a, b in pairs])

    def only(self, *index: list[int] | Tensor) -> "ChainState":
        return _from_tensors([field[index] for field in self.tensors()])

    def tensors(self) -> list[Tensor]:
        return [self.position, self.guide, self.gradient, self.correction, *self.cache]


def _from_tensors(fields: list[Tensor]) -> ChainState:
    position, guide, gradient, correction, *cache = fields
    return ChainState(position, guide, gradient, correction, tuple(cache))


class Dynamics(ABC):
    """For data sets (D, m). A position (D, C, d) begins with the parameters, free of their bounds."""

    name: str

    def __init__(self, model: Model, observed: Tensor, scale: Tensor) -> None:
        """`scale` (D, 1, d) is a typical change of each coordinate."""
        self.model, self.parameters = model, len(model.names)
        self.observed, self.scale = observed[:, None], scale

    @abstractmethod
    def state_at(self, position: Tensor) -> ChainState:
        """The state at or near a position; its guide is not finite where there is none."""

    @abstractmethod
    def trajectory(
        self, start: ChainState, step: Tensor, steps: int, rng: np.random.Generator
    ) -> tuple[ChainState, Tensor]:
        """The end of a trajectory with fresh momentum, and its energy error (infinite if it failed)."""

    @abstractmethod
    def retune(self, positions: Tensor, gradients: Tensor) -> None:
        """Learn the metric from (D, N, d) draws."""

    def refresh(self, point: ChainState, rng: np.random.Generator) -> ChainState:
        """Update whatever a trajectory leaves as it is."""
        return point

    def mispredicts(self, position: Tensor, rng: np.random.Generator) -> Tensor:
        """(D, C): where finite differences, if the target rests on any, do not describe the simulator."""
        return torch.zeros(position.shape[:2], dtype=torch.bool)

    def keep(self, rows: list[int]) -> None:
        """Drop every data set but these."""
        self.observed, self.scale = self.observed[rows], self.scale[rows]
