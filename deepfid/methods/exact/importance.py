"""Adaptive importance sampling: fit a proposal to its own weighted draws, then draw enough from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from deepfid.methods.diagnostics import pareto_k
from deepfid.methods.exact.proposals import Batch, Proposal
from deepfid.methods.exact.target import Target

P = TypeVar("P", bound=Proposal)

GOOD_EFFICIENCY = 0.6
# Resampled draws count as enough when they are worth this share of as many independent ones.
WORTH = 0.92
HEAVY_TAIL = 0.7
BATCH_VALUES = 2_000_000


@dataclass(frozen=True)
class Weighted:
    """One data set's proposals."""

    theta: np.ndarray  # (S, p)
    log_weights: np.ndarray
    pareto_k: float

    @cached_property
    def weights(self) -> np.ndarray:
        return _normalised(self.log_weights)

    def worth(self, count: int) -> float:
        """The number of independent draws that a resample of `count` is worth."""
        return _worth(self.weights, count)

    @property
    def heavy_tailed(self) -> bool:
        """A high Pareto k matters only if the largest weights also stand out from the rest."""
        return self.pareto_k > HEAVY_TAIL and self.weights.max() > 12 * np.square(self.weights).sum()

    def serves(self, count: int) -> bool:
        """Whether `count` draws can be had, with no lump of copies that would move the end of an interval."""
        smooth = self.weights.max() < max(0.002, 6 / count)
        return smooth and self.worth(count) >= WORTH * count and not self.heavy_tailed

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Systematic resampling, which repeats a point only if its weight is more than one draw's."""
        edges = self.weights.cumsum()
        chosen = np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1], side="right")
        return self.theta[rng.permutation(chosen)]


def adapt(target: Target, proposal: P, count: int, rounds: int, rng: np.random.Generator) -> tuple[P, Tensor]:
    """The fitted proposals, and their effective draws for each proposal made."""
    rows, best, current = torch.arange(len(target.x)), proposal, proposal
    efficiency, stalled = torch.zeros(len(rows), dtype=torch.float64), torch.zeros_like(rows)
    for _ in range(rounds):
        batch = current.draw(target.only(rows), count, rng)
        reached = _effective(batch.log_weights) / count
        weights, tempered = tempered_weights(batch)
        stalled[rows] = (stalled[rows] + 1) * ((reached < 1.15 * efficiency[rows]) & ~tempered)
        fitted = current.refit(batch, weights)
        # A refit to good draws is better still; one to poor draws has yet to prove itself.
        better = (reached > 0.8 * efficiency[rows]).nonzero()[:, 0]
        best = best.put(rows[better], current.only(better))
        efficiency[rows[better]] = reached[better]
        sound = (reached * count > 30 * batch.points.shape[1] ** 1.5)[better]
        best = best.put(rows[better[sound]], fitted.only(better[sound]))
        going = ((reached < GOOD_EFFICIENCY) & (stalled[rows] < 2)).nonzero()[:, 0]
        if not len(going):
            break
        rows, current = rows[going], fitted.only(going)
    return best, efficiency


def tempered_weights(batch: Batch) -> tuple[Tensor, Tensor]:
    """Weights (D, S), flattened until enough points count for a fit; and where that was needed."""
    logs = batch.log_weights
    least = (0.5 * logs.isfinite().sum(1)).clamp(max=max(0.05 * logs.shape[1], 4 * batch.points.shape[1]))
    power = torch.ones_like(logs[:, :1])
    for _ in range(40):
        sharp = _effective(power * logs) < least
        if not sharp.any():
            break
        power = power.where(~sharp[:, None], 0.6 * power)
    return (power * logs).softmax(1).nan_to_num(0), power[:, 0] < 1


def draw(
    target: Target, proposal: Proposal, efficiency: Tensor, count: int, budget: int, rng: np.random.Generator
) -> list[Weighted]:
    """Fresh proposals for each data set until they are worth `count` draws, or number `budget`."""
    datasets, size = target.peak.centre.shape
    theta: list[list[np.ndarray]] = [[] for _ in range(datasets)]
    logs = [np.empty(0)] * datasets
    wanted = {row: min(1.1 * count / max(float(efficiency[row]), 0.2), budget) for row in range(datasets)}
    while wanted:
        rows = torch.tensor(list(wanted))
        share = min(np.median(list(wanted.values())), BATCH_VALUES / (size * len(rows)))
        own = target.only(rows)
        batch = proposal.only(rows).draw(own, max(math.ceil(share), 200), rng)
        found = zip(rows.tolist(), own.theta(batch.points).numpy(), batch.log_weights.numpy(), strict=True)
        for row, points, log_weights in found:
            theta[row].append(points)
            logs[row] = np.concatenate([logs[row], log_weights])
            worth, made = _worth(_normalised(logs[row]), count), len(logs[row])
            wanted[row] = min(made * min(max(count / max(worth, 1) - 1, 0.25), 3), budget - made)
            if worth >= WORTH * count or made >= budget:
                del wanted[row]
    return [
        Weighted(np.concatenate(parts), own, float(pareto_k(own)))
        for parts, own in zip(theta, logs, strict=True)
    ]


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    top = log_weights.max()
    if not np.isfinite(top):
        return np.zeros_like(log_weights)
    weights = np.exp(log_weights - top)
    return weights / weights.sum()


def _worth(weights: np.ndarray, count: int) -> float:
    """Kish's effective size of the copies that systematic resampling is expected to make."""
    expected = weights * count
    whole = np.floor(expected)
    squares = float((whole**2 + (2 * whole + 1) * (expected - whole)).sum())
    return count**2 / squares if squares else 0.0


def _effective(log_weights: Tensor) -> Tensor:
    return (1 / log_weights.softmax(1).square().sum(1)).nan_to_num(0)
