"""Adaptive importance sampling, with weights w = r(theta) / q(theta) for the fiducial density r.

The proposal q is fitted to its weighted draws, and then sampled until the effective size is large enough.
"""

import math
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from deepfid.base.progress import stage, tick
from deepfid.base.seeds import Random, Streams, among
from deepfid.methods.diagnostics import pareto_k
from deepfid.methods.exact.importance.proposals import Proposal, WeightedPoints
from deepfid.methods.exact.importance.sampled import Sampled
from deepfid.methods.exact.importance.weighted import ENOUGH_ESS, Weighted, excess, normalised, resampled_ess

P = TypeVar("P", bound=Proposal)

GOOD_EFFICIENCY = 0.6  # further fitting could save less than half of the proposals
FAIR_EFFICIENCY = 0.3  # below this, fitting goes on for the sake of the tails, whatever it costs
WEIGHTED_PER_DRAW = 2.7  # effective proposals, so that resampling repeats few of them
BATCH_VALUES = 2_000_000  # in one batch of proposals, to bound memory
PROGRESS, PATIENCE = 1.15, 2  # a smaller gain in efficiency may be chance; twice in a row, fitting stops
AS_GOOD = 0.8  # a later fit wins with this share of the best efficiency, which is only a noisy estimate
SOUND_DRAWS = 30  # effective draws, times p^1.5, that fix a covariance well enough to use it untried
FIT_SHARE, FIT_PER_PARAMETER = 0.05, 4  # effective points for a fit, lest it collapse onto a few
COOLING, COOLINGS = 0.6, 40  # tempering multiplies the weights' power by this, down to about 1e-9
SPARE, LEAST_EFFICIENCY = 1.1, 0.2  # size the first batch: enough, but not huge on a poor estimate
MOST_DILUTION = 2.5  # a weight that needs more shows a proposal that misses something
SMALLEST_BATCH = 200  # a smaller one is mostly Python's overhead
# Batch sizes are rounded to powers of RUNG, which wastes little and lets many data sets share a size.
RUNG, MOST_AT_ONCE = 1.15, 200_000
LEAST_GROWTH, MOST_GROWTH = 0.25, 3  # of the proposals so far: few batches, and none on a wild estimate


@stage("fitting the proposal")
def adapt(
    target: Sampled, proposal: P, count: int, rounds: int, good: float, rng: Random
) -> tuple[P, Tensor]:
    """The fitted proposals, and their efficiencies: effective draws for each proposal, until it is `good`."""
    rows, best, current = torch.arange(len(target.peak.centre)), proposal, proposal
    efficiency, stalled = torch.zeros(len(rows), dtype=torch.float64), torch.zeros_like(rows)
    for _ in range(rounds):
        tick()
        batch = current.draw(target.only(rows), count, among(rng, rows))
        reached = _ess(batch.log_weights) / count
        weights, tempered = tempered_weights(batch)
        no_progress = (reached < PROGRESS * efficiency[rows]) & ~tempered
        stalled[rows] = torch.where(no_progress, stalled[rows] + 1, 0)
        fitted = current.refit(batch, weights)
        # Keep the best proposal so far. Its refit, though untried, replaces it if it rests on enough draws.
        better = (reached > AS_GOOD * efficiency[rows]).nonzero()[:, 0]
        best = best.put(rows[better], current.only(better))
        efficiency[rows[better]] = reached[better]
        sound = (reached * count > SOUND_DRAWS * batch.points.shape[1] ** 1.5)[better]
        best = best.put(rows[better[sound]], fitted.only(better[sound]))
        going = ((reached < good) & (stalled[rows] < PATIENCE)).nonzero()[:, 0]
        if not len(going):
            break
        rows, current = rows[going], fitted.only(going)
    return best, efficiency


def good_enough(points: int, draws: int) -> float:
    """The efficiency past which another round of so many points costs more proposals than it could save."""
    return max(1 / (1 / GOOD_EFFICIENCY + points / (WEIGHTED_PER_DRAW * draws)), FAIR_EFFICIENCY)


def tempered_weights(batch: WeightedPoints) -> tuple[Tensor, Tensor]:
    """Weights (D, S), tempered until their effective size suffices for a fit; and where that was needed."""
    logs = batch.log_weights
    needed = max(FIT_SHARE * logs.shape[1], FIT_PER_PARAMETER * batch.points.shape[1])
    least = (0.5 * logs.isfinite().sum(1)).clamp(max=needed)
    power = torch.ones_like(logs[:, :1])
    for _ in range(COOLINGS):
        sharp = _ess(power * logs) < least
        if not sharp.any():
            break
        power = power.where(~sharp[:, None], COOLING * power)
    return (power * logs).softmax(1).nan_to_num(0), power[:, 0] < 1


@stage("weighting draws")
def draw(
    target: Sampled,
    proposal: Proposal,
    efficiency: Tensor,
    count: int,
    budget: int,
    rng: Random,
    is_last: bool = False,
) -> list[Weighted]:
    """Fresh proposals for each data set, until their effective size is `count` or they number `budget`.

    If no better proposal would follow, it goes on until a weight that is a little too large is diluted.
    """
    datasets, size = target.peak.centre.shape
    theta: list[list[np.ndarray]] = [[] for _ in range(datasets)]
    logs = [np.empty(0)] * datasets
    rates = [max(rate, LEAST_EFFICIENCY) for rate in efficiency.tolist()]
    wanted = {row: min(SPARE * count / rates[row], budget) for row in range(datasets)}
    while wanted:
        tick()
        if isinstance(rng, Streams):
            rows, batch_size = _independent_counts(wanted)
        else:
            rows, batch_size = _common_count(wanted, size)
        batch = proposal.only(rows).draw(target.only(rows), max(batch_size, SMALLEST_BATCH), among(rng, rows))
        proposed = zip(rows.tolist(), batch.theta.numpy(), batch.log_weights.numpy(), strict=True)
        for row, points, log_weights in proposed:
            theta[row].append(points)
            logs[row] = np.concatenate([logs[row], log_weights])
            weights, made = normalised(logs[row]), len(logs[row])
            ess, too_large = resampled_ess(weights, count), excess(weights, count)
            dilution = SPARE * too_large if is_last and 1 <= too_large < MOST_DILUTION else 0.0
            growth = min(max(count / max(ess, 1) - 1, dilution - 1, LEAST_GROWTH), MOST_GROWTH)
            wanted[row] = min(made * growth, budget - made)
            if (ess >= ENOUGH_ESS * count and not dilution) or made >= budget:
                del wanted[row]
    return [
        Weighted(np.concatenate(parts), log_weights, float(pareto_k(log_weights)))
        for parts, log_weights in zip(theta, logs, strict=True)
    ]


def _common_count(wanted: dict[int, float], size: int) -> tuple[Tensor, int]:
    """The data sets of the next batch, and the proposals for each."""
    batch_size = min(np.median(list(wanted.values())), BATCH_VALUES / (max(size, 1) * len(wanted)))
    return torch.tensor(list(wanted)), math.ceil(batch_size)


def _independent_counts(wanted: dict[int, float]) -> tuple[Tensor, int]:
    """The next batch if no data set's draws may depend on the others: those of the largest rounded size."""
    rungs = {row: round(math.log(count, RUNG)) for row, count in wanted.items()}
    highest = max(rungs.values())
    rows = [row for row, rung in rungs.items() if rung == highest]
    return torch.tensor(rows), min(round(RUNG**highest), MOST_AT_ONCE)


def _ess(log_weights: Tensor) -> Tensor:
    """(D,): Kish's effective sample size."""
    return (1 / log_weights.softmax(1).square().sum(1)).nan_to_num(0)
