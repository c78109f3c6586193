"""Approximate fiducial computation: Algorithm 1 of Li and Hannig, for a batch of data sets.

    1. Draw noise z from its distribution.
    2. Invert it: theta = g(x, z).
    3. Keep theta if |x - f(z, theta)| <= eps.

A pilot batch sets each data set's threshold and its screen. Rounds of proposals follow, each sized by the
acceptance so far, until every data set has its draws or has spent its budget.
"""

import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from deepfid.base.devices import resolve_device
from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError, ModelError, SamplingError
from deepfid.base.progress import progress_bar
from deepfid.fae.random_source import RandomSource
from deepfid.methods.afc.acceptance import Tally, read_counts
from deepfid.methods.afc.doubts import add_inverse_doubts, threshold_doubts
from deepfid.methods.afc.inverse import Inverse
from deepfid.methods.afc.proposals import NoiseBatch, ProposalRequest, chunk_rows, propose
from deepfid.methods.afc.screen import Screen
from deepfid.methods.sampler import FEWEST_DRAWS, Draws, invalid_doubts, without_chains
from deepfid.methods.settings import Settings
from deepfid.models.model import Model

# The proposals in one round: a few seconds on a CPU, between updates of the plan and progress bar.
ROUND_PROPOSALS = 1_000_000
# Enough to estimate the 1% point of the distances.
PILOT_PROPOSALS = 2000
# The pilot batch keeps at least this many, so that the threshold for a share is steady.
PILOT_KEPT = 50
# A suggested threshold gives this many times the draws, and rests on at least this many pilot proposals.
SUGGESTED_SURPLUS = 3
SUGGESTED_KEPT = 10
# A threshold that is printed to three digits must not be rounded down.
ROUNDING_UP = 1.01


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    x = model.arrange(observed).to(resolve_device(settings.device))
    inverse = Inverse(model, x, settings.inverse, settings.fae, settings.refine, rng)
    source = RandomSource(model, rng, x.device)
    with progress_bar(len(x) * settings.draws, "accepted draws", settings.progress) as bar:
        tallies = list(_pilot(inverse, source, settings))
        while True:
            read_counts(tallies)
            bar.update(sum(min(tally.counts.accepted, settings.draws) for tally in tallies) - bar.n)
            requests = _next_round(tallies, settings, max(ROUND_PROPOSALS, chunk_rows(inverse)))
            if not requests:
                break
            for batch, theta, distance in propose(inverse, source, requests):
                tallies[batch.request.row].add(batch, theta, distance)
    outcomes = [_outcome(inverse, tally, settings) for tally in tallies]
    add_inverse_doubts(inverse, outcomes, [tally.eps for tally in tallies], rng)
    return outcomes


def _pilot(inverse: Inverse, source: RandomSource, settings: Settings) -> Iterator[Tally]:
    """The first proposals of every data set, none of them screened and all refined to the end."""
    rejects = settings.eps is not None or settings.keep < 1
    size = PILOT_PROPOSALS if settings.eps else max(PILOT_PROPOSALS, math.ceil(PILOT_KEPT / settings.keep))
    size = min(size if rejects else settings.draws, settings.budget, ROUND_PROPOSALS)
    proposed = propose(inverse, source, [ProposalRequest(row, size) for row in range(len(inverse.x))])
    for _, batches in groupby(proposed, key=lambda batch: batch[0].request.row):
        yield _first_tally(inverse, batches, settings)


def _first_tally(
    inverse: Inverse, batches: Iterator[tuple[NoiseBatch, Tensor, Tensor]], settings: Settings
) -> Tally:
    """From one data set's pilot. Only the first batch's noise is kept, since all may not fit in memory."""
    first, theta, distance = next(batches)
    results = [(theta, distance), *(batch[1:] for batch in batches)]
    theta, distance = (torch.cat(column) for column in zip(*results, strict=True))
    distances, count = distance.cpu().numpy(), len(first.z)
    ordered = np.sort(distances)
    eps = settings.eps or _threshold(ordered, settings.keep)
    screen = Screen.fit(inverse, first.request.row, first.z, theta[:count], distances[:count], eps)
    tally = Tally(settings.draws, eps, screen, ordered, theta)
    tally.add(first._replace(drawn=len(theta)), theta, distance)
    return tally


def _threshold(ordered: np.ndarray, keep: float) -> float:
    """The distance within which the share `keep` of the finite, sorted distances lie."""
    if keep == 1:
        return math.inf
    kept = math.ceil(keep * np.isfinite(ordered).sum())
    return float(ordered[max(kept - 1, 0)])


def _next_round(tallies: list[Tally], settings: Settings, size: int) -> list[ProposalRequest]:
    requests, planned = [], 0.0
    for row, tally in enumerate(tallies):
        if planned < size and (count := min(tally.wanted(settings), size)):
            requests.append(ProposalRequest(row, count, tally.eps, tally.screen, tally.passing))
            planned += count * tally.passing
    return requests


def _outcome(inverse: Inverse, tally: Tally, settings: Settings) -> Draws:
    model, counts, eps = inverse.model, tally.counts, tally.eps
    kept = tally.rows[: min(counts.accepted, settings.draws)].cpu().numpy()
    values, example = kept[:, :-1].copy(), tally.invalid_example[0].cpu().numpy()
    diagnostics = {
        **without_chains("rejection" if math.isfinite(eps) else "inversion", values),
        "ess": float(len(values)),
        "eps": eps if math.isfinite(eps) else None,
        "proposals": tally.proposals,
        "inverted": tally.inverted,
        "acceptance": counts.accepted / counts.proposals,
        "invalid": counts.invalid,
        "inverse": inverse.kind,
    }
    distances = tally.distances[np.isfinite(tally.distances)]
    if len(values) < min(settings.draws, FEWEST_DRAWS):
        error = _failure(model, tally, example, settings)
        return Draws(values[:0], diagnostics, error=error, distances=distances)
    doubts = invalid_doubts(model, counts.invalid, counts.inverted, example)
    if math.isfinite(eps):
        doubts += threshold_doubts(model, values, kept[:, -1], eps)
    if len(values) < settings.draws:
        message = (
            f"Only {len(values):,} of {settings.draws:,} draws were kept in {tally.proposals:,} proposals."
        )
        doubts.append(Doubt("few-draws", message, _remedy(tally, settings)))
    return Draws(values, diagnostics, doubts, distances=distances)


def _failure(model: Model, tally: Tally, example: np.ndarray, settings: Settings) -> DeepfidError:
    counts = tally.counts
    if counts.invalid == counts.proposals:
        return ModelError(
            f"The simulator {model.name} gave NaN or infinity for all {counts.proposals:,} proposals, "
            f"such as {model.space.describe(example)}.",
            "Bound the parameters to where it is finite, and check that the data are in the model's units.",
        )
    return SamplingError(
        f"The threshold eps = {tally.eps:.3g} kept {counts.accepted} of {tally.proposals:,} "
        f"proposals, too few for an interval. The best distance was {counts.best:.3g}.",
        _remedy(tally, settings),
    )


def _remedy(tally: Tally, settings: Settings) -> str:
    share = max(SUGGESTED_SURPLUS * settings.draws / settings.budget, SUGGESTED_KEPT / len(tally.distances))
    workable = _threshold(tally.distances, min(share, 1))
    if not math.isfinite(workable):
        return f"Raise max_proposals, which is {settings.budget:,}."
    return (
        f"A threshold that would work is eps = {ROUNDING_UP * workable:.3g}; "
        "or raise max_proposals, or use method exact."
    )
