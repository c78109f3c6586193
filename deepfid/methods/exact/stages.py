"""The limit of AFC as eps falls to zero, r(theta) = L(x | theta) J(x, theta) / c (the paper's Theorem 1).

For models with one noise value for each observation. Importance sampling in up to three stages, each for the
data sets whose weights were poor in the one before: one Student t, a mixture, then the curved proposal too.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.doubts import Doubt
from deepfid.base.errors import ModelError, SamplingError
from deepfid.base.progress import progress_bar
from deepfid.base.seeds import Random, among
from deepfid.likelihood.locating.peak import find_peak
from deepfid.methods.diagnostics import end_errors
from deepfid.methods.exact.importance import LARGEST_WEIGHT, Weighted, adapt, draw, tempered_weights
from deepfid.methods.exact.mixture import Mixture
from deepfid.methods.exact.proposals import Curved, Proposal, Straight
from deepfid.methods.exact.rounding import noise_level, rounding_noise
from deepfid.methods.exact.sampled import Sampled
from deepfid.methods.exact.target import Target
from deepfid.methods.sampler import FEWEST_DRAWS, Draws, invalid_doubts, without_chains
from deepfid.methods.settings import Settings
from deepfid.models.model import Model

GROUP = Budget(300_000)  # drawn values of the data sets that are sampled together, to bound memory
GROUP_DRAWS = 1000  # fitting a proposal takes about this many points, however few draws are wanted
KEPT_VALUES, LEAST_PER_DRAW = 20_000_000, 4  # memory bounds the proposals kept, but not below a few a draw
POINTS, PER_CENTRE, PER_COVARIANCE = 200, 100, 2  # in a round of fitting: a base, and for p and p^2 unknowns
COMPONENTS = 5  # enough to follow skewness or a curved ridge; each needs points to be fitted to
SPLIT_POINTS = 2  # the least multiple of the usual points when they are split among new components
CURVED_COMPONENTS, CURVED_SCALE = 2, 1.4  # the mapped density is nearly spherical; a wide start is safe
HOPELESS = 0.15  # a single t's efficiency, below which the ridge is too curved for any straight mixture
# Trial points that look for missed mass; each costs several Newton steps over all observations.
SCOUTS = Budget(8_000, least=30)
DRAWS_PER_SCOUT = 5  # keeps the check cheap beside the draws
MISSED_MASS, MISSED_DRAWS = 0.001, 3  # a mass, or a number of draws, too small to move the end of an interval
ROUNDING_LEVEL = 300  # noise this many times the data's rounding error, or less, is mostly rounding
EXACT_LEVEL = 30  # below this many, the solved noise has too few digits for a density
FEW_LOST = 0.01  # a share of proposals with zero weight that the far tails alone can explain
RERUN = Budget(1_000_000)  # simulated values in the check of zero-weight proposals, to bound memory
BULK = (0.05, 0.95)  # quantiles of the proposals; far outside them any model may overflow, which is no fault
ROUNDING = Doubt(
    "rounding",
    "The noise is no larger than the rounding of the data, so the intervals show rounding alone.",
    "Check that the data are measurements, not the curve.",
)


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
# Two scales that can trade off lie on an arc, whose thin ends a coarse mixture can miss.
FINE_STAGES = (
    STRAIGHT_STAGES[0],
    STRAIGHT_STAGES[1]._replace(least_efficiency=0.15, proposals_per_draw=8),
    Stage(_fine_mixture, points=8, rounds=4, least_efficiency=0.0, proposals_per_draw=30),
)


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    outcomes: list[Draws] = []
    size = len(model.names)
    with progress_bar(len(observed), "data sets", settings.progress and len(observed) > 1) as bar:
        for x in observed.split(GROUP.items(max(settings.draws, GROUP_DRAWS) * size)):
            outcomes += _sample_group(model, x, settings, rng)
            bar.update(len(x))
    return outcomes


def _sample_group(model: Model, x: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    peak = find_peak(model, x)
    least_squares, noise_ulps = peak.least_squares, noise_level(model, x, peak)
    if (noise_ulps < EXACT_LEVEL).any():
        # Data that fit exactly have no density. Noise of the size of their rounding gives an honest width.
        x = x + rounding_noise(model, x, peak, rng) * (noise_ulps < EXACT_LEVEL)[:, None]
        peak = find_peak(model, x)
    rows = (peak.log_density.isfinite() & peak.root.sum((1, 2)).isfinite()).nonzero()[:, 0]
    weighted = {}
    if len(rows):
        weighted = in_stages(Target.of(model, x[rows], peak.only(rows)), STAGES, settings, rng)
    outcomes = {}
    for index, row in enumerate(rows.tolist()):
        outcomes[row] = outcome = resampled(model, weighted[index], settings.draws, rng)
        estimates = zip(model.names, least_squares[row].tolist(), strict=True)
        outcome.diagnostics["least_squares"] = {
            name: value for name, value in estimates if math.isfinite(value)
        }
        if noise_ulps[row] < ROUNDING_LEVEL:
            outcome.doubts.append(ROUNDING)
    return [outcomes.get(row) or no_peak(model, x[row]) for row in range(len(x))]


def in_stages(
    target: Sampled, stages: Sequence[Stage], settings: Settings, rng: Random, keep_poor: bool = True
) -> dict[int, Weighted]:
    """Weighted proposals by data set. Without `keep_poor`, those that no stage sampled well are left out."""
    datasets, size = target.peak.centre.shape
    count = max(settings.draws, 2 * FEWEST_DRAWS)
    points = POINTS + PER_CENTRE * size + PER_COVARIANCE * size**2
    rows, weighted = torch.arange(datasets), dict[int, Weighted]()
    proposal: Proposal = Straight(Mixture.standard(datasets, size))
    efficiency = torch.ones(datasets)
    for stage in stages:
        if stage.enrich and stage is not stages[-1] and size > 1 and efficiency.max() < HOPELESS:
            continue
        remaining, random = target.only(rows), among(rng, rows)
        if stage.enrich:
            assert isinstance(proposal, Straight)
            proposal = stage.enrich(remaining, proposal, max(SPLIT_POINTS, stage.points) * points, random)
        if size:
            proposal, efficiency = adapt(remaining, proposal, points * stage.points, stage.rounds, random)
        ready = (efficiency >= stage.least_efficiency).nonzero()[:, 0]
        room = Budget(KEPT_VALUES, LEAST_PER_DRAW * count, stage.proposals_per_draw * count)
        budget = settings.max_proposals or room.items(max(size, 1) * len(rows))
        remaining, fitted, random = remaining.only(ready), proposal.only(ready), among(random, ready)
        drawn = draw(remaining, fitted, efficiency[ready], count, budget, random)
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
    if scouted and isinstance(proposal, Straight) and target.peak.centre.shape[1] > 1 and good.any():
        rows = good.nonzero()[:, 0]
        masses = torch.tensor([drawn[row].log_mass for row in rows.tolist()], dtype=torch.float64)
        scouts = min(max(count // DRAWS_PER_SCOUT, SCOUTS.least), SCOUTS.items(target.observations))
        missed_mass = proposal.only(rows).missed_mass(target.only(rows), masses, scouts, among(rng, rows))
        good[rows] = missed_mass < max(MISSED_MASS, MISSED_DRAWS / count)
    return good


def resampled(model: Model, weighted: Weighted, count: int, rng: np.random.Generator) -> Draws:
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
    return Draws(values, diagnostics, doubts)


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


def no_peak(model: Model, x: Tensor) -> Draws:
    x = x[x.isfinite()]
    error = ModelError(
        f"No parameter values were found at which the simulator {model.name} can give these data "
        f"(from {float(x.min()):.6g} to {float(x.max()):.6g}), "
        f"starting from {model.space.describe(model.space.start)}.",
        "Check that the data lie in the model's range and units, that every observation has noise, and the "
        "start.",
    )
    return Draws.failed(len(model.names), error)
