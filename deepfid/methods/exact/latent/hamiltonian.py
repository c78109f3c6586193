"""Hamiltonian Monte Carlo with H = -log density(q) + |momentum|^2 / 2, for many chains and data sets at once.

All chains take the same number of leapfrog steps, so that each step is one batched call of the simulator. The
size of the steps is tuned for each data set and jittered for each chain. The jitter keeps trajectories from
returning to their start, and now and then gives a step small enough to enter and leave the neck of a funnel.

The force may come from a cheaper *guide* than the target. Any force that depends on the position alone keeps
the leapfrog rule reversible and volume-preserving, so accepting by the full density makes the chain exact.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from deepfid.methods.exact.latent.coordinates import Coordinates

TARGET_ACCEPTANCE = 0.8  # the customary aim: a little above the optimum for a normal, for robustness
STAGES = (10, 12, 16, 20, 10)  # transitions of warm-up: more as the metric improves; the last tunes the step
SEARCHES = 12  # repeats of the first stage, which bound the climb from a poor start
# The least length of a trajectory, in the metric's units. It grows until every parameter's mean squared
# jump is JUMP times its variance; independent draws would give 2.
LENGTH = 2.0
JUMP = 1.2
DIVERGENCE = 100.0  # a trajectory that gains this much energy has left the true dynamics altogether
ABANDON = 10 * DIVERGENCE  # past this gain it is not followed further, lest the simulator see wild values
LONGEST = 5 * LENGTH  # bounds the cost where longer trajectories do not lengthen the jumps
LENGTH_CHANGE = (0.7, 1.7)  # limits on the factor after one stage, whose jumps are a noisy guide
FIRST_STEP, STEP_RANGE = 0.2, (1e-9, 1.5)  # in the metric's units, where leapfrog is unstable beyond 2
FIRST_STEPS = 8  # long trajectories are wasted while the metric is still poor
STEPS_QUANTILE = 0.6  # of the steps that the data sets want, so that the hardest do not slow them all
JITTER = (0.5, 1.3)  # factors on the step: mostly down, since a longer one may be unstable
CAREFUL_SHARE, CAREFUL_DIVISOR = 0.1, 4  # a few trajectories take steps short enough for a funnel's neck
RATE, DECAY = 2.2, 0.5  # the log step's gain: quick while climbing, then falling as 1 / sqrt(t) to settle
SETTLING = 4  # the first quarter of a stage is spent finding the step, and says little of the metric
CLIMBING = 3  # a rise in log density, beyond its usual variation, that chance does not explain
LEADERS = 0.75  # the quantile of log density that stands for the better chains, even if half are lost
LOST, LOST_WOBBLES = 10, 4  # a chain this far below them, in log density and its variation, carries no mass


class ChainState(NamedTuple):
    """The state of every chain. Each field starts with the dimensions (D, C)."""

    position: Tensor
    guide: Tensor
    gradient: Tensor
    # The log density of the target, less the guide.
    correction: Tensor
    # Whatever else the dynamics need not compute twice.
    cache: tuple[Tensor, ...] = ()

    def where(self, chosen: Tensor, other: "ChainState") -> "ChainState":
        pairs = zip(self.tensors(), other.tensors(), strict=True)
        return _point([a.where(chosen.view(*chosen.shape, *[1] * (a.dim() - 2)), b) for a, b in pairs])

    def only(self, rows: list[int]) -> "ChainState":
        return _point([field[rows] for field in self.tensors()])

    def tensors(self) -> list[Tensor]:
        return [self.position, self.guide, self.gradient, self.correction, *self.cache]


def _point(fields: list[Tensor]) -> ChainState:
    position, guide, gradient, correction, *cache = fields
    return ChainState(position, guide, gradient, correction, tuple(cache))


class Dynamics(Protocol):
    """A target and the way to move through it."""

    name: str
    coordinates: Coordinates
    scale: Tensor  # (D, 1, d): a typical change of each coordinate

    def place(self, position: Tensor) -> ChainState:
        """The state at or near a position; its guide is not finite where there is none."""

    def travel(
        self, start: ChainState, step: Tensor, steps: int, rng: np.random.Generator
    ) -> tuple[ChainState, Tensor]:
        """The end of a trajectory with fresh momentum, and its gain in energy (infinite if it failed)."""

    def retune(self, positions: Tensor, gradients: Tensor) -> None:
        """Learn the metric from (D, N, d) draws."""

    def refresh(self, point: ChainState, rng: np.random.Generator) -> ChainState:
        """Update whatever a trajectory leaves as it is."""

    def keep(self, rows: list[int]) -> None:
        """Drop every data set but these."""


class Hamiltonian:
    """The chains, with a step size and a trajectory length for each data set, of at most `limit` steps."""

    def __init__(self, dynamics: Dynamics, point: ChainState, limit: int) -> None:
        self.dynamics, self.point, self.limit = dynamics, point, limit
        self.step = torch.full_like(point.guide[:, 0], FIRST_STEP)
        self.length = torch.full_like(self.step, LENGTH)
        self.most_steps = limit

    def advance(self, rng: np.random.Generator) -> dict[str, Tensor]:
        start, shape = self.point, self.point.guide.shape
        steps = min(math.ceil((self.length / self.step).quantile(STEPS_QUANTILE)), self.most_steps)
        careful = torch.from_numpy(rng.random(shape) < CAREFUL_SHARE)
        jitter = torch.from_numpy(rng.uniform(*JITTER, shape)) / (1 + (CAREFUL_DIVISOR - 1) * careful)
        step = torch.minimum(self.step, self.length / steps)[:, None] * jitter
        end, gain = self.dynamics.travel(start, step[..., None], steps, rng)
        log_ratio = (end.correction - start.correction - gain).nan_to_num(-torch.inf)
        accepted = self.step.new_tensor(rng.random(shape)).log() < log_ratio
        accepted &= (end.guide + end.correction).isfinite()
        self.point = self.dynamics.refresh(end.where(accepted, start), rng)
        return {
            "theta": self.dynamics.coordinates.theta(self.point.position),
            "acceptance": accepted,
            "divergent": ~(gain < DIVERGENCE),
            "careful": careful,
            # Smaller steps cannot cure what the guide leaves out, so they are tuned without it.
            "accuracy": (-gain).nan_to_num(-torch.inf).clamp(max=0).exp(),
            "steps": torch.full(shape, steps),
        }

    def keep(self, rows: list[int]) -> None:
        self.dynamics.keep(rows)
        self.point = self.point.only(rows)
        self.step, self.length = self.step[rows], self.length[rows]

    def warm_up(self, rng: np.random.Generator) -> None:
        """The first stage is repeated for as long as the chains of some data set are still climbing."""
        self.most_steps = FIRST_STEPS
        for _ in range(SEARCHES):
            before = self._height().median(1).values
            self._learn(*self._tune(STAGES[0], 0.0, rng))
            if not (self._height().median(1).values - before > CLIMBING + self._wobble()).any():
                break
        for transitions in STAGES[1:-1]:
            self.most_steps = min(2 * self.most_steps, self.limit)
            self._learn(*self._tune(transitions, DECAY, rng), lengthen=True)
        self._tune(STAGES[-1], DECAY, rng)

    def _tune(self, transitions: int, decay: float, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Adapt the step size. Returns the later positions and gradients, (D, C, T, d) each."""
        positions, gradients = [], []
        for transition in range(transitions):
            accuracy = self.advance(rng)["accuracy"].mean(1)
            rate = RATE / (1 + transition) ** decay
            self.step = (self.step * (rate * (accuracy - TARGET_ACCEPTANCE)).exp()).clamp(*STEP_RANGE)
            if transition >= transitions // SETTLING:
                positions.append(self.point.position)
                gradients.append(self.point.gradient)
        return torch.stack(positions, 2), torch.stack(gradients, 2)

    def _height(self) -> Tensor:
        return self.point.guide + self.point.correction

    def _wobble(self) -> float:
        """About how much the log density varies within one mode."""
        return self.point.position.shape[-1] ** 0.5

    def _learn(self, positions: Tensor, gradients: Tensor, lengthen: bool = False) -> None:
        """Learn from the (D, C, T, d) history of a stage, after replacing the chains that were lost in it."""
        moved = (positions[:, :, 0] != positions[:, :, -1]).any(-1)
        height = self._height()
        leaders = height.quantile(LEADERS, 1, keepdim=True, interpolation="lower")
        floor = leaders - LOST - LOST_WOBBLES * self._wobble()
        rows, donors = torch.arange(len(height))[:, None], healthy_donors(moved & (height > floor))
        positions, gradients = positions[rows, donors], gradients[rows, donors]
        if lengthen:
            shortfall = JUMP / _least_jump(positions[..., : self.dynamics.coordinates.parameters])
            factor = shortfall.nan_to_num(1).sqrt().clamp(*LENGTH_CHANGE)
            self.length = (self.length * factor).clamp(LENGTH, LONGEST)
        self.dynamics.retune(positions.flatten(1, 2), gradients.flatten(1, 2))
        self.point = self.dynamics.place(positions[:, :, -1])
        # New units can leave a point just off its surface.
        donors = healthy_donors(self._height().isfinite())
        self.point = _point([field[rows, donors] for field in self.point.tensors()])


def _least_jump(positions: Tensor) -> Tensor:
    """(D,): over the accepted moves of (D, C, T, p), the least mean squared jump in units of the variance."""
    jumps = positions.diff(dim=2).square().flatten(1, 2)
    return (jumps.sum(1) / (jumps > 0).sum(1) / positions.flatten(1, 2).var(1)).amin(1)


def healthy_donors(healthy: Tensor) -> Tensor:
    """For each chain (D, C), itself if it is healthy and otherwise a healthy chain of the same data set."""
    own = torch.arange(healthy.shape[1], device=healthy.device).expand_as(healthy)
    first = healthy.int().argsort(dim=1, descending=True, stable=True)
    count = healthy.sum(1, keepdim=True)
    return own.where(healthy | (count == 0), first.gather(1, own % count.clamp(min=1)))
