"""The importance driver, which every kernel of the exact method shares.

It samples in up to three stages, each for the data sets whose weights were poor in the one before: one
Student t, a mixture, then the curved proposal too. A kernel gives it a peak and a target.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.doubts import Doubt
from deepfid.base.errors import ModelError, SamplingError
from deepfid.base.seeds import Random, among, single
from deepfid.likelihood.locating.peak import Peak
from deepfid.methods.batch import Batch
from deepfid.methods.diagnostics import end_errors
from deepfid.methods.exact.importance.adaptive import adapt, draw, good_enough, tempered_weights
from deepfid.methods.exact.importance.mixture import Mixture
from deepfid.methods.exact.importance.proposals import Curved, Proposal, Straight
from deepfid.methods.exact.importance.sampled import Sampled
from deepfid.methods.exact.importance.weighted import LARGEST_WEIGHT, Weighted
from deepfid.methods.sampler import FEWEST_DRAWS, Draws, invalid_doubts, without_chains
from deepfid.methods.settings import Settings
from deepfid.models.model import Model

KEPT_VALUES, LEAST_PER_DRAW = 20_000_000, 4  # memory bounds the proposals kept, but not below a few a draw
POINTS, PER_CENTRE, PER_COVARIANCE = 200, 100, 2  # in a round of fitting: a base, and for p and p^2 unknowns
COMPONENTS = 5  # enough to follow skewness or a curved ridge; each needs points to be fitted to
SPLIT_POINTS = 2  # the least multiple of the usual points when they are split among new components
CURVED_COMPONENTS, CURVED_SCALE = 2, 1.4  # the mapped density is nearly spherical; a wide start is safe
HOPELESS = 0.15  # a single t's efficiency, below which the ridge is too curved for any straight mixture
# Trial points that look for missed mass; each costs several Newton steps over all observations.
SCOUTS = Budget(8_000, least=30)
DRAWS_PER_SCOUT = 5  # keeps the check cheap beside the draws
REMOTE = 8  # the target's density over the proposal's, above which a region is seldom proposed
# Scouts favour the tails. If none of the first few meets even this lower ratio, no more are sent.
FIRST_SCOUTS, SUSPECT = 150, 2
MISSED_MASS, MISSED_DRAWS = 0.001, 3  # a mass, or a number of draws, too small to move the end of an interval
FEW_LOST = 0.01  # a share of proposals with zero weight that the far tails alone can explain
RERUN = Budget(1_000_000)  # simulated values in the check of zero-weight proposals, to bound memory
BULK = (0.05, 0.95)  # quantiles of the proposals; far outside them any model may overflow, which is no fault


def _mixture(target: Sampled, last: Straight, points: int, rng: Random, count: int = COMPONENTS) -> Proposal:
    batch = last.draw(target, points, rng)
    weights = tempered_weights(batch)[0]
    return Straight(last.mixture.split(batch.points, weights, count)).refit(batch, weights)


def _curved(target: Sampled, last: Straight, points: int, rng: Random) -> Proposal:
    standard = Mixture.standard(*target.peak.centre.shape)
    trial = standard.sample(points, rng)
    curved = standard.split(trial, torch.full_like(trial[:, 0], 1 / points), CURVED_COMPONENTS)
    return Curved(last.mixture, curved.scaled(CURVED_SCALE))


_fine_mixture = partial(_mixture, count=2 * COMPONENTS)


class Stage(NamedTuple):
    enrich: Callable[[Sampled, Straight, int, Random], Proposal] | None  # builds on the last stage's proposal
    points: int  # times the usual number in a round: more for a mixture, unless each costs a Newton solve
    rounds: int  # of fitting: most for the first stage, which is cheap and may start far off
    least_efficiency: float  # below this, the next stage is a better use of the work than drawing
    proposals_per_draw: int  # at most: over twice what the least efficiency needs, where there is one
    scouted: bool = False  # whether the curved map looks for mass that the proposal missed
    share: float = 1.0  # of the draws, for which the weights must be adequate


STAGES = (
    Stage(None, points=1, rounds=20, least_efficiency=0.45, proposals_per_draw=6, scouted=True),
    Stage(_mixture, points=2, rounds=6, least_efficiency=0.15, proposals_per_draw=20, scouted=True),
    Stage(_curved, points=1, rounds=8, least_efficiency=0.0, proposals_per_draw=30),
)
# For a density whose data do not fix the noise, so that there is no curved map.
STRAIGHT_STAGES = (
    STAGES[0]._replace(least_efficiency=0.3, proposals_per_draw=8, scouted=False),
    Stage(_mixture, points=2, rounds=8, least_efficiency=0.0, proposals_per_draw=30),
)
# For a density that integrates over latent noise at each point. The last fifth of the effective draws takes
# many of the proposals, and is not worth the wait.
THRIFTY_STAGES = tuple(stage._replace(share=0.7) for stage in STRAIGHT_STAGES)
# Two scales that can trade off lie on an arc, whose thin ends a coarse mixture can miss.
FINE_STAGES = (
    STRAIGHT_STAGES[0],
    STRAIGHT_STAGES[1]._replace(least_efficiency=0.15, proposals_per_draw=8),
    Stage(_fine_mixture, points=8, rounds=4, least_efficiency=0.0, proposals_per_draw=30),
)


def sample(
    batch: Batch,
    peak: Peak,
    target_of: Callable[[Tensor], Sampled],
    stages: Sequence[Stage],
    settings: Settings,
    rng: Random,
    keep_poor: bool = True,
) -> list[Draws]:
    """An outcome for each data set. Without `keep_poor`, one that no stage sampled well is declined.

    `target_of` gets the indices of the data sets that have a peak.
    """
    rows = (peak.log_density.isfinite() & peak.root.sum((1, 2)).isfinite()).nonzero()[:, 0]
    outcomes = {row: Draws.declined(len(batch.model.names)) for row in rows.tolist()}
    if len(rows):
        target = target_of(rows)
        for index, weighted in _in_stages(target, stages, settings, among(rng, rows), keep_poor).items():
            row = int(rows[index])
            if (kept := target.usable(weighted)) is not None:
                outcomes[row] = _resampled(batch.models[row], kept, settings.draws, single(among(rng, [row])))
    return [
        outcomes.get(row) or _no_peak(model, batch.observed(row)) for row, model in enumerate(batch.models)
    ]


def _in_stages(
    target: Sampled, stages: Sequence[Stage], settings: Settings, rng: Random, keep_poor: bool
) -> dict[int, Weighted]:
    datasets, size = target.peak.centre.shape
    points = POINTS + PER_CENTRE * size + PER_COVARIANCE * size**2
    rows, weighted = torch.arange(datasets), dict[int, Weighted]()
    proposal: Proposal = Straight(Mixture.standard(datasets, size))
    efficiency = torch.ones(datasets)
    for stage in stages:
        if stage.enrich and stage is not stages[-1] and size > 1 and efficiency.max() < HOPELESS:
            continue
        count = max(round(stage.share * settings.draws), 2 * FEWEST_DRAWS)
        remaining, random = target.only(rows), among(rng, rows)
        if stage.enrich:
            assert isinstance(proposal, Straight)
            proposal = stage.enrich(remaining, proposal, max(SPLIT_POINTS, stage.points) * points, random)
        if size:
            good = max(good_enough(points * stage.points, count), stage.least_efficiency)
            proposal, efficiency = adapt(
                remaining, proposal, points * stage.points, stage.rounds, good, random
            )
        ready = (efficiency >= stage.least_efficiency).nonzero()[:, 0]
        room = Budget(KEPT_VALUES, LEAST_PER_DRAW * count, stage.proposals_per_draw * count)
        budget = settings.max_proposals or room.items(max(size, 1) * len(rows))
        remaining, fitted, random = remaining.only(ready), proposal.only(ready), among(random, ready)
        is_last = stage is stages[-1] and not keep_poor
        drawn = draw(remaining, fitted, efficiency[ready], count, budget, random, is_last)
        weighted |= dict(zip(rows[ready].tolist(), drawn, strict=True))
        adequate = torch.zeros_like(rows, dtype=torch.bool)
        adequate[ready] = _adequate(remaining, fitted, drawn, count, stage.scouted, random)
        if adequate.all():
            return weighted
        rows, proposal, efficiency = rows[~adequate], proposal.only(~adequate), efficiency[~adequate]
    poor = set() if keep_poor else set(rows.tolist())
    return {row: result for row, result in weighted.items() if row not in poor}


def _adequate(
    target: Sampled,
    proposal: Proposal,
    drawn: list[Weighted],
    count: int,
    scouted: bool,
    rng: Random,
) -> Tensor:
    """(D,): whether the weights are good enough and, if `scouted`, no mass was missed."""
    good = torch.tensor([weighted.is_adequate(count) for weighted in drawn], dtype=torch.bool)
    # One parameter has no ridge to hide mass in.
    if not (scouted and isinstance(proposal, Straight) and target.peak.centre.shape[1] > 1):
        return good
    masses = torch.tensor([weighted.log_mass for weighted in drawn], dtype=torch.float64)
    scouts = min(max(count // DRAWS_PER_SCOUT, SCOUTS.least), SCOUTS.items(target.observations))

    def missed_mass(rows: Tensor, trials: int, remoteness: float) -> Tensor:
        if not len(rows):
            return masses[rows]
        return proposal.only(rows).missed_mass(
            target.only(rows), masses[rows], trials, among(rng, rows), remoteness
        )

    rows = good.nonzero()[:, 0]
    if scouts > 2 * FIRST_SCOUTS:
        rows = rows[missed_mass(rows, FIRST_SCOUTS, SUSPECT) > 0]
    good[rows] = missed_mass(rows, scouts, REMOTE) < max(MISSED_MASS, MISSED_DRAWS / count)
    return good


def _resampled(model: Model, weighted: Weighted, count: int, rng: np.random.Generator) -> Draws:
    made, ess = len(weighted.theta), weighted.ess(count)
    if ess < min(count, FEWEST_DRAWS) / 2:
        error = SamplingError(
            f"The {made:,} proposals of the exact method are worth only {ess:.0f} draws, too few for an "
            "interval.",
            "The data may not identify every parameter. Fix or bound one, start nearer, or use method hmc.",
        )
        return Draws.failed(len(model.names), error)
    values = weighted.resample(count, rng)
    errors = end_errors(values, 0.9, ess).T.tolist()
    invalid, example = _invalid(model, weighted)
    diagnostics = {
        **without_chains("importance", values),
        "ess": ess,
        "proposals": made,
        "efficiency": float(1 / np.square(weighted.weights).sum() / made),
        "pareto_k": weighted.pareto_k,
        "invalid": invalid,
        "end_errors_90": dict(zip(model.names, errors, strict=True)),
    }
    doubts = [*_weight_doubts(weighted, ess, count), *invalid_doubts(model, invalid, made, example)]
    return Draws(values, diagnostics, doubts, quick=True)


def _weight_doubts(weighted: Weighted, ess: float, count: int) -> Iterator[Doubt]:
    remedy = "Bound or fix a weakly determined parameter, raise max_proposals, or compare with method hmc."
    if ess < count / 2:
        yield Doubt("few-draws", f"The {count:,} draws are worth only {ess:,.0f} independent ones.", remedy)
    if weighted.heavy_tailed and weighted.weights.max() > LARGEST_WEIGHT:
        message = (
            f"A few proposals carry much of the weight (Pareto k = {weighted.pareto_k:.2f}), so part of the "
            "distribution may have been missed."
        )
        yield Doubt("uneven-weights", message, remedy)


def _invalid(model: Model, weighted: Weighted) -> tuple[int, np.ndarray | None]:
    """How many proposals in the bulk of the distribution the simulator failed at, and one of them."""
    zero_weight = ~np.isfinite(weighted.log_weights)
    if zero_weight.mean() < FEW_LOST:
        return 0, None
    low, high = np.quantile(weighted.theta[~zero_weight], BULK, axis=0)
    in_bulk = (np.abs(weighted.theta - (low + high) / 2) <= high - low).all(1)
    near = weighted.theta[zero_weight & in_bulk]
    theta = torch.from_numpy(near[: RERUN.items(model.noise.size)])
    failed = model.fails_at(theta).numpy()
    return (round(len(near) * failed.mean()), near[failed.argmax()]) if failed.any() else (0, None)


def _no_peak(model: Model, x: Tensor) -> Draws:
    x = x[x.isfinite()]
    error = ModelError(
        f"No parameter values were found at which the simulator {model.name} can give these data "
        f"(from {float(x.min()):.6g} to {float(x.max()):.6g}), "
        f"starting from {model.space.describe(model.space.start)}.",
        "Check that the data lie in the model's range and units, that every observation has noise, and the "
        "start.",
    )
    return Draws.failed(len(model.names), error)
