"""Adaptive importance sampling, with weights w = r(theta) / q(theta) for the fiducial density r.

The proposal q is fitted to its own weighted draws, and then enough are drawn from it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from deepfid.base.seeds import Random, Streams, among
from deepfid.methods.diagnostics import pareto_k
from deepfid.methods.exact.proposals import Proposal, WeightedPoints
from deepfid.methods.exact.sampled import Sampled

P = TypeVar("P", bound=Proposal)

GOOD_EFFICIENCY = 0.6  # further fitting could save less than half of the proposals
WORTH = 0.92  # of as many independent draws; Monte Carlo errors are then only 4% larger
HEAVY_TAIL = 0.7  # the Pareto k past which importance sampling converges too slowly to be of use
BATCH_VALUES = 2_000_000  # in one batch of proposals, to bound memory
STANDS_OUT = 12  # times the weight of a typical draw; bounded weights can have a high k by chance
LUMP, LUMP_COPIES = 0.002, 6  # one point's weight and copies: small beside the 2.5% tail of an interval
PROGRESS, PATIENCE = 1.15, 2  # a smaller gain in efficiency may be chance; twice in a row, fitting stops
AS_GOOD = 0.8  # of the kept efficiency, which is a noisy estimate; a later fit has seen more draws
SOUND_DRAWS = 30  # effective draws, times p^1.5, that fix a covariance well enough to use it untried
FIT_SHARE, FIT_PER_PARAMETER = 0.05, 4  # points that must count, or the fit collapses onto a few
COOLING, COOLINGS = 0.6, 40  # gentle steps in the weights' power, down to about 1e-9
SPARE, LEAST_EFFICIENCY = 1.1, 0.2  # the first batch should suffice, but not be huge on a poor estimate
SMALLEST_BATCH = 200  # a smaller one is mostly Python's overhead
RUNG, MOST_AT_ONCE = 1.15, 200_000  # counts on this ladder waste little, and many data sets share one
LEAST_GROWTH, MOST_GROWTH = 0.25, 3  # of the proposals so far: few batches, and none on a wild estimate


@dataclass(frozen=True)
class Weighted:
    """One data set's proposals."""

    theta: np.ndarray  # (S, p)
    log_weights: np.ndarray
    pareto_k: float

    @cached_property
    def weights(self) -> np.ndarray:
        return _normalised(self.log_weights)

    @property
    def log_mass(self) -> float:
        """Of the density, as these weights estimate it."""
        best = int(self.log_weights.argmax())
        return float(self.log_weights[best]) - math.log(self.weights[best] * len(self.weights))

    def worth(self, count: int) -> float:
        """The number of independent draws that a resample of `count` is worth."""
        return _worth(self.weights, count)

    @property
    def heavy_tailed(self) -> bool:
        """A high Pareto k matters only if the largest weights also stand out from the rest."""
        return self.pareto_k > HEAVY_TAIL and self.weights.max() > STANDS_OUT * np.square(self.weights).sum()

    def serves(self, count: int) -> bool:
        """Whether `count` draws can be had, with no lump of copies that would move the end of an interval."""
        smooth = self.weights.max() < max(LUMP, LUMP_COPIES / count)
        return smooth and self.worth(count) >= WORTH * count and not self.heavy_tailed

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Systematic resampling, which repeats a point only if its weight is more than one draw's."""
        edges = self.weights.cumsum()
        chosen = np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1], side="right")
        return self.theta[rng.permutation(chosen)]


def adapt(target: Sampled, proposal: P, count: int, rounds: int, rng: Random) -> tuple[P, Tensor]:
    """The fitted proposals, and their effective draws for each proposal made."""
    rows, best, current = torch.arange(len(target.peak.centre)), proposal, proposal
    efficiency, stalled = torch.zeros(len(rows), dtype=torch.float64), torch.zeros_like(rows)
    for _ in range(rounds):
        batch = current.draw(target.only(rows), count, among(rng, rows))
        reached = _effective(batch.log_weights) / count
        weights, tempered = tempered_weights(batch)
        stalled[rows] = (stalled[rows] + 1) * ((reached < PROGRESS * efficiency[rows]) & ~tempered)
        fitted = current.refit(batch, weights)
        # A refit to good draws is better still; one to poor draws has yet to prove itself.
        better = (reached > AS_GOOD * efficiency[rows]).nonzero()[:, 0]
        best = best.put(rows[better], current.only(better))
        efficiency[rows[better]] = reached[better]
        sound = (reached * count > SOUND_DRAWS * batch.points.shape[1] ** 1.5)[better]
        best = best.put(rows[better[sound]], fitted.only(better[sound]))
        going = ((reached < GOOD_EFFICIENCY) & (stalled[rows] < PATIENCE)).nonzero()[:, 0]
        if not len(going):
            break
        rows, current = rows[going], fitted.only(going)
    return best, efficiency


def tempered_weights(batch: WeightedPoints) -> tuple[Tensor, Tensor]:
    """Weights (D, S), flattened until enough points count for a fit; and where that was needed."""
    logs = batch.log_weights
    needed = max(FIT_SHARE * logs.shape[1], FIT_PER_PARAMETER * batch.points.shape[1])
    least = (0.5 * logs.isfinite().sum(1)).clamp(max=needed)
    power = torch.ones_like(logs[:, :1])
    for _ in range(COOLINGS):
        sharp = _effective(power * logs) < least
        if not sharp.any():
            break
        power = power.where(~sharp[:, None], COOLING * power)
    return (power * logs).softmax(1).nan_to_num(0), power[:, 0] < 1


def draw(
    target: Sampled, proposal: Proposal, efficiency: Tensor, count: int, budget: int, rng: Random
) -> list[Weighted]:
    """Fresh proposals for each data set until they are worth `count` draws, or number `budget`."""
    datasets, size = target.peak.centre.shape
    theta: list[list[np.ndarray]] = [[] for _ in range(datasets)]
    logs = [np.empty(0)] * datasets
    rates = [max(rate, LEAST_EFFICIENCY) for rate in efficiency.tolist()]
    wanted = {row: min(SPARE * count / rates[row], budget) for row in range(datasets)}
    while wanted:
        rows, share = _own_counts(wanted) if isinstance(rng, Streams) else _common_count(wanted, size)
        batch = proposal.only(rows).draw(target.only(rows), max(share, SMALLEST_BATCH), among(rng, rows))
        found = zip(rows.tolist(), batch.theta.numpy(), batch.log_weights.numpy(), strict=True)
        for row, points, log_weights in found:
            theta[row].append(points)
            logs[row] = np.concatenate([logs[row], log_weights])
            worth, made = _worth(_normalised(logs[row]), count), len(logs[row])
            growth = min(max(count / max(worth, 1) - 1, LEAST_GROWTH), MOST_GROWTH)
            wanted[row] = min(made * growth, budget - made)
            if worth >= WORTH * count or made >= budget:
                del wanted[row]
    pairs = zip(theta, logs, strict=True)
    return [Weighted(np.concatenate(parts), own, float(pareto_k(own))) for parts, own in pairs]


def _common_count(wanted: dict[int, float], size: int) -> tuple[Tensor, int]:
    """The data sets of the next batch, and the proposals for each."""
    share = min(np.median(list(wanted.values())), BATCH_VALUES / (max(size, 1) * len(wanted)))
    return torch.tensor(list(wanted)), math.ceil(share)


def _own_counts(wanted: dict[int, float]) -> tuple[Tensor, int]:
    """The same where none may depend on the others: those whose own counts round to the same."""
    rungs = {row: round(math.log(count, RUNG)) for row, count in wanted.items()}
    top = max(rungs.values())
    return torch.tensor([row for row, rung in rungs.items() if rung == top]), min(
        round(RUNG**top), MOST_AT_ONCE
    )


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
