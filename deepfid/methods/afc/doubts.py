"""Reasons to distrust accepted proposals.

AFC's draws near the fiducial distribution when error << eps -> 0, where error = |f(z, g(x, z)) - f(z, best)|
compares the inverse with the best theta for the same noise. Each doubt here tests one side of that.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deepfid.base.devices import chunk_values
from deepfid.base.doubts import Doubt
from deepfid.fae.random_source import RandomSource
from deepfid.methods.afc.encoder_or_solver import LEAST_SOLVED, solved_share
from deepfid.methods.afc.inverse import Inverse
from deepfid.methods.afc.refinement import SOLVER_STEPS, refine
from deepfid.methods.sampler import FEWEST_DRAWS, Draws
from deepfid.models.model import Model

# Proposals that measure the inverse's error to about a tenth; fewer for a model whose derivatives are large.
TRIALS = 128
FEWEST_TRIALS = 8
TRIAL_VALUES = 200_000
# A recheck picks its trials from this many times the noise: the closest 3%, about what AFC accepts.
RECHECK_SURPLUS = 16
# The error is this quantile over the trials, since a minority of poor estimates already biases the draws.
ERROR_QUANTILE = 0.75
# An error above this share of eps takes an eighth or more off the radius in which proposals are accepted.
LARGEST_ERROR = 0.5
# The Kolmogorov-Smirnov distance between a quarter and the rest of N like draws exceeds this over sqrt(N)
# once in a thousand.
KS_CRITICAL = 4.5
# A gap beyond chance that is smaller than this hardly moves an interval's ends.
DRIFT = 0.12
# A little below the share that chose the solver, so that chance in a second trial raises no doubt.
LOST_BELOW = 0.9 * LEAST_SOLVED
# An unrefined encoder rarely leaves its range: it piles up within this share of it from the end.
PILE_UP = 0.03
# The share of draws that may lie there: one tail of an interval, or half when refinement corrects them.
OUTSIDE_SHARE = {"unrefined": 0.05, "refined": 0.5}
# A focused encoder's tails are tried on the closest share of so many proposals, for the first few data sets.
TAIL_KEEP, TAIL_TRIALS, TAIL_VALUES, TAIL_DATASETS = 0.05, 12_000, 4_000_000, 4
# Both sides meet the same noise, so a tail grows by this much only if some ten of its proposals are lost.
TAIL, LARGEST_TAIL = 0.05, 0.0675


def threshold_doubts(model: Model, values: np.ndarray, distances: np.ndarray, eps: float) -> list[Doubt]:
    """Near the limit eps -> 0, the closest proposals give the same distribution as the others."""
    if len(values) < FEWEST_DRAWS:
        return []
    closest = np.zeros(len(values), dtype=bool)
    closest[distances.argsort(kind="stable")[: len(values) // 4]] = True
    ordered = closest[values.argsort(0)]
    closest_cdf, other_cdf = ordered.cumsum(0) / closest.sum(), (~ordered).cumsum(0) / (~closest).sum()
    gaps = np.abs(closest_cdf - other_cdf).max(0)
    if gaps.max() - KS_CRITICAL / np.sqrt(len(values)) < DRIFT:
        return []
    message = (
        f"The draws of {model.names[gaps.argmax()]} still depend on the threshold eps = {eps:.3g}: the "
        "closest quarter of them differs from the rest, so the intervals may miss."
    )
    return [Doubt("wide-threshold", message, "Lower eps or keep, or use method exact where it applies.")]


def add_inverse_doubts(
    inverse: Inverse, outcomes: list[Draws], eps: Sequence[float], rng: np.random.Generator
) -> None:
    """Give each data set's outcome the doubts about the inverse, and an encoder's diagnostics."""
    if inverse.fae is None:
        doubts = _solver_doubts(inverse, rng)
        for outcome in outcomes:
            outcome.doubts += doubts
        return
    for outcome, error, threshold in zip(outcomes, _errors(inverse, eps, rng), eps, strict=True):
        outcome.diagnostics |= {"inverse_error": error, "refine": inverse.steps}
        if inverse.fae.focused_on:
            outcome.diagnostics["focused"] = True
        outside = _training_range_doubts(inverse, outcome.values)
        outcome.doubts += [*inverse.fae.doubts, *outside, *_encoder_error_doubts(inverse, error, threshold)]
    if inverse.fae.focused_on and not inverse.steps:
        for row, outcome in enumerate(outcomes[:TAIL_DATASETS]):
            if not any(doubt.code == "encoder-error" for doubt in outcome.doubts):
                outcome.doubts += _lost_tail_doubts(inverse, row, eps[row], rng)


def inverse_error(
    inverse: Inverse, rng: np.random.Generator, rows: Tensor | None = None, surplus: int = 1
) -> Tensor:
    """How far the inverse's reconstruction lies from the best one, for the data sets `rows` or else all.

    It is measured on the most promising noise: one in `2 * surplus` of that drawn.
    """
    model = inverse.model
    rows = torch.arange(len(inverse.x), device=inverse.x.device) if rows is None else rows
    if model.structure.gradients is None and inverse.fae is not None:
        return torch.full((len(rows),), inverse.fae.error)
    trials = surplus * max(min(TRIALS, TRIAL_VALUES // (model.size * len(model.names))), FEWEST_TRIALS)
    source, errors = RandomSource(model, rng, inverse.x.device), []
    for group in rows.split(max(chunk_values(source.device) // (trials * model.size), 1)):
        datasets = group.repeat_interleave(trials)
        z = source.noise(len(datasets))
        theta, _ = inverse(datasets, z)
        best, distance = inverse.in_chunks(
            partial(refine, model, steps=SOLVER_STEPS), inverse.x[datasets], z, theta
        )
        gaps = model.gap(inverse.simulate(z, theta), inverse.simulate(z, best)).reshape(-1, trials)
        promising = distance.reshape(-1, trials).argsort(1)[:, : trials // (2 * surplus)]
        errors.append(gaps.gather(1, promising).nanquantile(ERROR_QUANTILE, dim=1))
    return torch.cat(errors)


def _errors(inverse: Inverse, eps: Sequence[float], rng: np.random.Generator) -> list[float]:
    """Refinement can be slow on noise that fits too badly to be accepted, so a large error is rechecked."""
    errors = inverse_error(inverse, rng).cpu().numpy()
    large = np.flatnonzero(errors > LARGEST_ERROR * np.array(eps))
    if inverse.steps and len(large):
        rows = torch.from_numpy(large).to(inverse.x.device)
        errors[large] = inverse_error(inverse, rng, rows, RECHECK_SURPLUS).cpu().numpy()
    return errors.tolist()


def _solver_doubts(inverse: Inverse, rng: np.random.Generator) -> list[Doubt]:
    solved = solved_share(inverse.model, inverse.x, rng) if inverse.kind == "solver" else 1.0
    if solved >= LOST_BELOW:
        return []
    message = (
        f"The solver found only {solved:.0%} of answers that were planted for it, so AFC keeps the proposals "
        "near its start, and the intervals can be far too short."
    )
    return [Doubt("solver-lost", message, "Use inverse fae, which learns where to start.")]


def _encoder_error_doubts(inverse: Inverse, error: float, eps: float) -> list[Doubt]:
    if not error > LARGEST_ERROR * eps:
        return []
    message = (
        f"The threshold eps = {eps:.3g} is near the encoder's own error of {error:.3g}. AFC then keeps only "
        "where the encoder happens to be accurate, and the intervals can be far too short."
    )
    options = "eps" if inverse.model.structure.gradients is None else "refine or eps"
    return [Doubt("encoder-error", message, f"Raise {options}, or train for longer.")]


def _lost_tail_doubts(inverse: Inverse, row: int, eps: float, rng: np.random.Generator) -> list[Doubt]:
    """A focused encoder can be accurate but for one tail. Refining the same noise shows what it loses."""
    model = inverse.model
    count = min(TAIL_TRIALS, TAIL_VALUES // (model.size * len(model.names)))
    if count * TAIL_KEEP < FEWEST_DRAWS:
        return []
    z = RandomSource(model, rng, inverse.x.device).noise(count)
    datasets = z.new_full((count,), row, dtype=torch.long)
    alone = inverse(datasets, z)
    refined = inverse.in_chunks(partial(refine, model, steps=SOLVER_STEPS), inverse.x[datasets], z, alone[0])
    theta, distance, best, least = (part.cpu().numpy() for part in (*alone, *refined))
    threshold = max(eps, np.sort(least)[int(TAIL_KEEP * count)])
    kept = theta[np.isfinite(distance) & (distance <= threshold)]
    acceptable = best[np.isfinite(least) & (least <= threshold)]
    if not len(kept):
        return []
    low, high = np.quantile(kept, [TAIL, 1 - TAIL], axis=0)
    beyond = np.maximum((acceptable < low).mean(0), (acceptable > high).mean(0))
    if beyond.max() <= LARGEST_TAIL:
        return []
    message = (
        f"The encoder loses proposals in a tail of {model.names[beyond.argmax()]}: {beyond.max():.0%} of the "
        f"refined ones lie beyond the end that should leave {TAIL:.0%}, so the interval is too short."
    )
    return [Doubt("encoder-error", message, "Raise refine, or the training's focus_steps.")]


def _training_range_doubts(inverse: Inverse, values: np.ndarray) -> list[Doubt]:
    if inverse.fae is None or not len(values):
        return []
    model = inverse.model
    # A second round, like refinement, follows the data beyond the training range.
    refined = (inverse.steps > 0 or inverse.fae.focused_on) and model.structure.gradients is not None
    doubts = []
    for column, (name, (low, high)) in enumerate(inverse.fae.ranges.items()):
        margin = 0 if refined else PILE_UP * (high - low)
        below = (values[:, column] < low + margin) & (low > float(model.space.lower[column]))
        above = (values[:, column] > high - margin) & (high < float(model.space.upper[column]))
        share = float((below | above).mean())
        if share > OUTSIDE_SHARE["refined" if refined else "unrefined"]:
            message = (
                f"{share:.0%} of the draws of {name} lie at or beyond the ends of the encoder's training "
                f"range ({low:.4g}, {high:.4g}), where it was not trained."
            )
            doubts.append(
                Doubt("outside-training", message, "Train on a wider range, or leave it to the pilot fit.")
            )
    return doubts
