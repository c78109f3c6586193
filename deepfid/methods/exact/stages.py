"""The limit of AFC as eps falls to zero, for models with one noise value for each observation.

Importance sampling in up to three stages, each for the data sets that the one before did not serve well:
one Student t at the peak, then a mixture, then a mixture together with the curved proposal.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import ModelError, SamplingError
from deepfid.base.progress import progress_bar
from deepfid.generator.model import Model
from deepfid.methods.diagnostics import end_errors
from deepfid.methods.exact.importance import Weighted, adapt, draw, tempered_weights
from deepfid.methods.exact.mixture import Mixture
from deepfid.methods.exact.proposals import Curved, Proposal, Straight
from deepfid.methods.exact.rounding import noise_level, rounding_noise
from deepfid.methods.exact.target import Target
from deepfid.methods.sampler import FEWEST_DRAWS, Draws, invalid_doubts
from deepfid.methods.settings import Settings
from deepfid.solve.peak import find_peak

GROUP_VALUES = 300_000
COMPONENTS = 5
HOPELESS = 0.15
SCOUT_WORK = 8_000
# For each stage: the least efficiency at which it draws, and its most proposals for each draw.
STAGES = ((0.45, 6), (0.15, 20), (0.0, 30))
# Noise this many times the data's rounding error, or less, is mostly rounding.
ROUNDING_LEVEL = 300


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    outcomes: list[Draws] = []
    size = len(model.names)
    with progress_bar(len(observed), "data sets", settings.progress and len(observed) > 1) as bar:
        for x in observed.split(max(GROUP_VALUES // (max(settings.draws, 1000) * size), 1)):
            outcomes += _sample_group(model, x, settings, rng)
            bar.update(len(x))
    return outcomes


def _sample_group(model: Model, x: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    peak = find_peak(model, x)
    least_squares, level = peak.least_squares, noise_level(model, x, peak)
    if (level < 30).any():
        # Data that fit exactly have no density. Noise of the size of their rounding gives an honest width.
        x = x + rounding_noise(model, x, peak, rng) * (level < 30)[:, None]
        peak = find_peak(model, x)
    rows = (peak.height.isfinite() & peak.root.sum((1, 2)).isfinite()).nonzero()[:, 0]
    found = _in_stages(Target.of(model, x[rows], peak.only(rows)), settings, rng) if len(rows) else {}
    outcomes = {}
    for place, row in enumerate(rows.tolist()):
        outcomes[row] = outcome = _outcome(model, found[place], settings.draws, rng)
        estimates = zip(model.names, least_squares[row].tolist(), strict=True)
        outcome.diagnostics["least_squares"] = {
            name: value for name, value in estimates if math.isfinite(value)
        }
        if level[row] < ROUNDING_LEVEL:
            message = (
                "The noise is no larger than the rounding of the data, so the intervals show rounding alone."
            )
            outcome.doubts.append(
                Doubt("rounding", message, "Check that the data are measurements, not the curve.")
            )
    return [outcomes.get(row) or _no_peak(model, x[row]) for row in range(len(x))]


def _in_stages(target: Target, settings: Settings, rng: np.random.Generator) -> dict[int, Weighted]:
    datasets, size = target.peak.centre.shape
    count, points = max(settings.draws, 2 * FEWEST_DRAWS), 200 + 100 * size + 2 * size**2
    rows, found = torch.arange(datasets), dict[int, Weighted]()
    proposal: Proposal = Straight(Mixture.standard(datasets, size))
    efficiency = torch.ones(datasets)
    for stage, (least, most) in enumerate(STAGES):
        # No mixture follows a ridge on which one t has failed this badly.
        if stage == 1 and size > 1 and efficiency.max() < HOPELESS:
            continue
        own = target.only(rows)
        if stage:
            assert isinstance(proposal, Straight)
            proposal = _richer(own, proposal, stage, 2 * points, rng)
        proposal, efficiency = adapt(own, proposal, points * (1, 2, 1)[stage], (20, 6, 8)[stage], rng)
        ready = (efficiency >= least).nonzero()[:, 0]
        budget = settings.max_proposals or min(most * count, max(4 * count, 20_000_000 // (size * len(rows))))
        drawn = draw(own.only(ready), proposal.only(ready), efficiency[ready], count, budget, rng)
        found |= dict(zip(rows[ready].tolist(), drawn, strict=True))
        served = torch.zeros_like(rows, dtype=torch.bool)
        served[ready] = _served(own.only(ready), proposal.only(ready), drawn, count, rng)
        if served.all():
            break
        rows, proposal, efficiency = rows[~served], proposal.only(~served), efficiency[~served]
    return found


def _richer(
    target: Target, proposal: Straight, stage: int, points: int, rng: np.random.Generator
) -> Proposal:
    datasets, size = target.peak.centre.shape
    if stage == 1:
        batch = proposal.draw(target, points, rng)
        weights = tempered_weights(batch)[0]
        return Straight(proposal.mixture.split(batch.points, weights, COMPONENTS)).refit(batch, weights)
    standard = Mixture.standard(datasets, size)
    trial = standard.sample(points, rng)
    return Curved(
        proposal.mixture, standard.split(trial, torch.full_like(trial[:, 0], 1 / points), 2).scaled(1.4)
    )


def _served(
    target: Target, proposal: Proposal, drawn: list[Weighted], count: int, rng: np.random.Generator
) -> Tensor:
    good = torch.tensor([own.serves(count) for own in drawn], dtype=torch.bool)
    # One parameter has no ridge to hide mass in.
    if isinstance(proposal, Straight) and len(target.model.names) > 1 and good.any():
        means = torch.tensor([np.exp(own.log_weights).mean() for own in drawn])[good]
        scouts = min(max(count // 5, 30), max(SCOUT_WORK // target.model.size, 30))
        good[good.clone()] = proposal.only(good).missed(target.only(good), means, scouts, rng) < max(
            0.001, 3 / count
        )
    return good


def _outcome(model: Model, weighted: Weighted, count: int, rng: np.random.Generator) -> Draws:
    made, worth = len(weighted.theta), weighted.worth(count)
    if worth < min(count, FEWEST_DRAWS) / 2:
        cause = (
            f"The {made:,} proposals of the exact method are worth only {worth:.0f} "
            "draws, too few for an interval."
        )
        remedy = (
            "The data may not identify every parameter. Fix or bound one, start nearer, or use method hmc."
        )
        return Draws.failed(len(model.names), SamplingError(cause, remedy))
    values = weighted.resample(count, rng)
    errors = end_errors(values, 0.9, worth).T.tolist()
    invalid, example = _invalid(model, weighted)
    diagnostics = {
        "ess": worth,
        "proposals": made,
        "efficiency": float(1 / np.square(weighted.weights).sum() / made),
        "pareto_k": weighted.pareto_k,
        "invalid": invalid,
        "end_errors_90": dict(zip(model.names, errors, strict=True)),
    }
    doubts = [*_weight_doubts(weighted, worth, count), *invalid_doubts(model, invalid, made, example)]
    return Draws(values, diagnostics, doubts)


def _weight_doubts(weighted: Weighted, worth: float, count: int) -> Iterator[Doubt]:
    remedy = "Bound or fix a weakly determined parameter, raise max_proposals, or compare with method hmc."
    if worth < count / 2:
        yield Doubt("few-draws", f"The {count:,} draws are worth only {worth:,.0f} independent ones.", remedy)
    if weighted.heavy_tailed and weighted.weights.max() > 0.002:
        message = (
            f"A few proposals carry much of the weight (Pareto k = {weighted.pareto_k:.2f}), so part of the "
            "distribution may have been missed."
        )
        yield Doubt("uneven-weights", message, remedy)


def _invalid(model: Model, weighted: Weighted) -> tuple[int, np.ndarray | None]:
    """How many proposals amid the draws the simulator failed at, and one of them."""
    lost = ~np.isfinite(weighted.log_weights)
    if lost.mean() < 0.01:
        return 0, None
    # The proposal's far tail may overflow in any model, which says nothing about this one.
    low, high = np.quantile(weighted.theta[~lost], [0.05, 0.95], axis=0)
    near = weighted.theta[lost & (np.abs(weighted.theta - (low + high) / 2) <= high - low).all(1)]
    theta = torch.from_numpy(near[: max(1_000_000 // model.size, 1)])
    failed = ~model.run(model.noise.median.expand(len(theta), -1), theta).isfinite().all(1).numpy()
    return (round(len(near) * failed.mean()), near[failed.argmax()]) if failed.any() else (0, None)


def _no_peak(model: Model, x: Tensor) -> Draws:
    error = ModelError(
        f"No parameter values were found at which the simulator {model.name} can give these data "
        f"(from {float(x.min()):.6g} to {float(x.max()):.6g}), "
        f"starting from {model.space.describe(model.space.start)}.",
        "Check that the data lie in the model's range and units, "
        "that every observation has noise, and the start.",
    )
    return Draws.failed(len(model.names), error)
