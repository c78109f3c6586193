"""Hamiltonian Monte Carlo with H = -log density(q) + |momentum|^2 / 2, for many chains and data sets at once.

All chains take the same number of leapfrog steps, so that each step is one batched call of the simulator. The
size of the steps is tuned for each data set and jittered for each chain. The jitter keeps trajectories from
returning to their start, and now and then gives a step small enough to enter and leave the neck of a funnel.
"""

import math

import numpy as np
import torch
from torch import Tensor

from deepfid.base.progress import stage, tick
from deepfid.methods.hamiltonian.dynamics import DIVERGENCE, ChainState, Dynamics

TARGET_ACCEPTANCE = 0.8  # the customary aim: a little above the optimum for a normal, for robustness
# Transitions in each stage of warm-up: more as the metric improves; the last only tunes the step.
STAGES = (10, 12, 16, 20, 10)
SEARCHES = 12  # the most repeats of the first stage, while the chains move in from a poor start
# The least length of a trajectory, in the metric's units. It grows until every parameter's mean squared
# jump is JUMP times its variance; independent draws would give 2.
LENGTH = 2.0
JUMP = 1.2
LONGEST = 5 * LENGTH  # bounds the cost where longer trajectories do not lengthen the jumps
LENGTH_CHANGE = (0.7, 1.7)  # limits on the factor after one stage, whose jumps are a noisy guide
FIRST_STEP, STEP_RANGE = 0.2, (1e-9, 1.5)  # in the metric's units, where leapfrog is unstable beyond 2
FIRST_STEPS = 8  # leapfrog steps at first; long trajectories are wasted while the metric is poor
STEPS_QUANTILE = 0.6  # of the steps that the data sets want, so that the hardest do not slow them all
JITTER = (0.5, 1.3)  # factors on the step: mostly down, since a longer one may be unstable
# This share of trajectories divide their step, to enter a funnel's neck.
CAREFUL_SHARE, CAREFUL_DIVISOR = 0.1, 4
RATE, DECAY = 2.2, 0.5  # the learning rate of the log step: constant at first, then falling as 1 / sqrt(t)
SETTLING = 4  # the first quarter of a stage is spent finding the step, and says little of the metric
SIGNIFICANT_RISE = 3  # a rise in log density, beyond its usual variation, that chance does not explain
LEADERS = 0.75  # the quantile of log density that stands for the better chains, even if half are lost
# A chain is restarted if its log density is LOST, plus LOST_SPREADS spreads, below the leaders'.
LOST, LOST_SPREADS = 10, 4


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
        jitter = torch.from_numpy(rng.uniform(*JITTER, shape)) / torch.where(careful, CAREFUL_DIVISOR, 1)
        step = torch.minimum(self.step, self.length / steps)[:, None] * jitter
        end, energy_error = self.dynamics.trajectory(start, step[..., None], steps, rng)
        log_ratio = (end.correction - start.correction - energy_error).nan_to_num(-torch.inf)
        accepted = self.step.new_tensor(rng.random(shape)).log() < log_ratio
        accepted &= end.log_density.isfinite()
        self.point = self.dynamics.refresh(end.where(accepted, start), rng)
        free = self.point.position[..., : self.dynamics.parameters]
        return {
            "theta": self.dynamics.model.space.from_free(free),
            "acceptance": accepted,
            "divergent": ~(energy_error < DIVERGENCE),
            "careful": careful,
            # The step is tuned on the energy error alone, since no step size reduces the correction.
            "accuracy": (-energy_error).nan_to_num(-torch.inf).clamp(max=0).exp(),
            "steps": torch.full(shape, steps),
        }

    def keep(self, rows: list[int]) -> None:
        self.dynamics.keep(rows)
        self.point = self.point.only(rows)
        self.step, self.length = self.step[rows], self.length[rows]

    @stage("warm-up")
    def warm_up(self, rng: np.random.Generator) -> None:
        """The first stage is repeated for as long as the log density of some data set is still rising."""
        self.most_steps = FIRST_STEPS
        for _ in range(SEARCHES):
            before = self.point.log_density.median(1).values
            self._learn(*self._tune(STAGES[0], 0.0, rng))
            rise = self.point.log_density.median(1).values - before
            if not (rise > SIGNIFICANT_RISE + self._log_density_spread()).any():
                break
        for transitions in STAGES[1:-1]:
            self.most_steps = min(2 * self.most_steps, self.limit)
            self._learn(*self._tune(transitions, DECAY, rng), lengthen=True)
        self._tune(STAGES[-1], DECAY, rng)

    def _tune(self, transitions: int, decay: float, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Adapt the step size. Returns the later positions and gradients, (D, C, T, d) each."""
        positions, gradients = [], []
        for transition in range(transitions):
            tick()
            accuracy = self.advance(rng)["accuracy"].mean(1)
            rate = RATE / (1 + transition) ** decay
            self.step = (self.step * (rate * (accuracy - TARGET_ACCEPTANCE)).exp()).clamp(*STEP_RANGE)
            if transition >= transitions // SETTLING:
                positions.append(self.point.position)
                gradients.append(self.point.gradient)
        return torch.stack(positions, 2), torch.stack(gradients, 2)

    def _log_density_spread(self) -> float:
        """About how much the log density varies within one mode."""
        return self.point.position.shape[-1] ** 0.5

    def _learn(self, positions: Tensor, gradients: Tensor, lengthen: bool = False) -> None:
        """Learn from the (D, C, T, d) history of a stage, after replacing the chains that were lost in it."""
        moved = (positions[:, :, 0] != positions[:, :, -1]).any(-1)
        log_density = self.point.log_density
        leaders = log_density.quantile(LEADERS, 1, keepdim=True, interpolation="lower")
        floor = leaders - LOST - LOST_SPREADS * self._log_density_spread()
        rows, donors = torch.arange(len(log_density))[:, None], healthy_donors(moved & (log_density > floor))
        positions, gradients = positions[rows, donors], gradients[rows, donors]
        if lengthen:
            shortfall = JUMP / _least_jump(positions[..., : self.dynamics.parameters])
            factor = shortfall.nan_to_num(1).sqrt().clamp(*LENGTH_CHANGE)
            self.length = (self.length * factor).clamp(LENGTH, LONGEST)
        self.dynamics.retune(positions.flatten(1, 2), gradients.flatten(1, 2))
        self.point = self.dynamics.state_at(positions[:, :, -1])
        # A change of scale can leave a point just off its surface.
        donors = healthy_donors(self.point.log_density.isfinite())
        self.point = self.point.only(rows, donors)


def _least_jump(positions: Tensor) -> Tensor:
    """(D,): over the accepted moves of (D, C, T, p), the least mean squared jump in units of the variance."""
    jumps = positions.diff(dim=2).square().flatten(1, 2)
    return (jumps.sum(1) / (jumps > 0).sum(1) / positions.flatten(1, 2).var(1)).amin(1)


def healthy_donors(healthy: Tensor) -> Tensor:
    """For each chain (D, C), itself if it is healthy and otherwise a healthy chain of the same data set."""
    itself = torch.arange(healthy.shape[1], device=healthy.device).expand_as(healthy)
    healthy_first = healthy.int().argsort(dim=1, descending=True, stable=True)
    count = healthy.sum(1, keepdim=True)
    return itself.where(healthy | (count == 0), healthy_first.gather(1, itself % count.clamp(min=1)))
