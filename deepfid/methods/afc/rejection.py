"""Approximate fiducial computation: Algorithm 1 of Li and Hannig, for a batch of data sets.

    1. Draw noise z from its distribution.
    2. Invert it: theta = g(x, z).
    3. Keep theta if |x - f(z, theta)| <= eps.

A pilot batch sets each data set's threshold and its screen. Rounds of proposals follow, each sized by the
acceptance so far, until every data set has its draws or has spent its budget.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from deepfid.base.devices import resolve_device
from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError, ModelError, SamplingError
from deepfid.base.progress import progress_bar
from deepfid.fae.random_source import RandomSource
from deepfid.methods.afc.acceptance import Accepted, Counts, read_counts, read_draws
from deepfid.methods.afc.doubts import inverse_doubts, threshold_doubts
from deepfid.methods.afc.inverse import Inverse
from deepfid.methods.afc.proposals import NoiseBatch, ProposalRequest, chunk_rows, propose
from deepfid.methods.afc.screen import Prediction, Screen
from deepfid.methods.sampler import FEWEST_DRAWS, Draws, invalid_doubts, without_chains
from deepfid.methods.settings import Settings
from deepfid.models.model import Model

# The proposals in one round: a few seconds on a CPU, between updates of the plan and progress bar.
ROUND_PROPOSALS = 1_000_000
# Enough to estimate the 1% point of the distances.
PILOT_PROPOSALS = 2000
# The pilot batch keeps at least this many, so that the threshold for a share is steady.
PILOT_KEPT = 50
# A round is at most this many times all before it, since an early acceptance rate is rough.
GROWTH = 20
# A data set is given up if it would end with too few draws even with this many standard deviations more.
LUCK = 3
# A suggested threshold gives this many times the draws, and rests on at least this many pilot proposals.
SUGGESTED_SURPLUS = 3
SUGGESTED_KEPT = 10
# A threshold that is printed to three digits must not be rounded down.
ROUNDING_UP = 1.01


@dataclass
class _Progress:
    """One data set's threshold, draws and counts."""

    accepted: Accepted
    distances: np.ndarray  # of the pilot batch, sorted
    screen: Screen | None
    counts: Counts = field(default_factory=Counts)
    pilot: Counts = field(default_factory=Counts)
    # The work that was discarded with a refuted screen.
    lost_proposals: int = 0
    lost_inversions: int = 0

    @property
    def proposals(self) -> int:
        return self.counts.proposals + self.lost_proposals

    @property
    def inverted(self) -> int:
        return self.counts.inverted + self.lost_inversions

    @property
    def passing(self) -> float:
        """The share of proposals that reach the inverse."""
        if self.screen is None:
            return 1.0
        passed = self.screen.passing * self.pilot.proposals + self.counts.inverted - self.pilot.inverted
        return passed / self.counts.proposals

    def update(self, counts: Counts) -> None:
        self.counts = counts
        if self.screen is not None and self.screen.refuted_by(counts.predicted):
            self.screen = self.screen.widened(counts.predicted)
            self.lost_proposals += counts.proposals - self.pilot.proposals
            self.lost_inversions += counts.inverted - self.pilot.inverted
            self.counts = self.pilot
            self.accepted.roll_back(self.pilot)

    def wanted(self, settings: Settings) -> int:
        """How many to propose next: none when done, out of budget, or sure to end with too few."""
        tried, accepted = self.counts.proposals, self.counts.accepted
        # A user's limit counts every proposal. The default limits work, so it counts those inverted.
        if settings.max_proposals:
            left = settings.budget - self.proposals
        else:
            left = int((settings.budget - self.inverted) / self.passing)
        most_accepted = (accepted + LUCK + LUCK * math.sqrt(accepted)) / tried * (tried + left)
        if accepted >= settings.draws or left <= 0 or most_accepted < min(settings.draws, FEWEST_DRAWS):
            return 0
        missing = settings.draws - accepted
        needed = (missing + math.sqrt(missing)) * tried / max(accepted, 1)
        return int(min(needed + 1, GROWTH * tried, left))


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    x = model.arrange(observed).to(resolve_device(settings.device))
    inverse = Inverse(model, x, settings.inverse, settings.fae, settings.refine, rng)
    source = RandomSource(model, rng, x.device)
    with progress_bar(len(x) * settings.draws, "accepted draws", settings.progress) as bar:
        datasets = _pilot(inverse, source, settings)
        accepted = [dataset.accepted for dataset in datasets]
        while True:
            bar.update(sum(min(dataset.counts.accepted, settings.draws) for dataset in datasets) - bar.n)
            requests = _next_round(datasets, settings, max(ROUND_PROPOSALS, chunk_rows(inverse)))
            if not requests:
                break
            for batch, theta, distance in propose(inverse, source, requests):
                accepted[batch.request.row].add(batch, theta, distance)
            for dataset, counts in zip(datasets, read_counts(accepted), strict=True):
                dataset.update(counts)
    kept, examples = read_draws(accepted, [dataset.counts for dataset in datasets])
    outcomes = [
        _outcome(inverse, dataset, rows.numpy(), example.numpy(), settings)
        for dataset, rows, example in zip(datasets, kept, examples, strict=True)
    ]
    thresholds = [one.eps for one in accepted]
    for outcome, doubts in zip(outcomes, inverse_doubts(inverse, outcomes, thresholds, rng), strict=True):
        outcome.doubts += doubts
    return outcomes


def _pilot(inverse: Inverse, source: RandomSource, settings: Settings) -> list[_Progress]:
    """The first proposals of every data set, none of them screened and all refined to the end."""
    x, rejects = inverse.x, settings.eps is not None or settings.keep < 1
    size = PILOT_PROPOSALS if settings.eps else max(PILOT_PROPOSALS, math.ceil(PILOT_KEPT / settings.keep))
    size = min(size if rejects else settings.draws, settings.budget, ROUND_PROPOSALS)
    theta, distance = x.new_empty(len(x), size, len(inverse.model.names)), x.new_empty(len(x), size)
    filled, fits = [0] * len(x), dict[int, tuple[Prediction, Tensor]]()
    requests = [ProposalRequest(row, size) for row in range(len(x))]
    for batch, batch_theta, batch_distance in propose(inverse, source, requests):
        row = batch.request.row
        if rejects and not filled[row] and (predict := Prediction.fit(inverse, row, batch.z, batch_theta)):
            fits[row] = predict, predict(batch.z)
        part = slice(filled[row], filled[row] + len(batch.z))
        theta[row, part], distance[row, part] = batch_theta, batch_distance
        filled[row] = part.stop
    predicted = torch.stack([fit[1] for fit in fits.values()]).cpu().numpy() if fits else np.empty(0)
    datasets = []
    for row, distances in enumerate(distance.cpu().numpy()):
        ordered = np.sort(distances)
        eps, screen = settings.eps or _threshold(ordered, settings.keep), None
        if fits:
            screen = Screen.calibrate(fits[row][0], predicted[row], distances[: len(predicted[row])], eps)
        accepted = Accepted(settings.draws, theta.shape[2], eps, x)
        accepted.add(NoiseBatch(requests[row], x[:0], size), theta[row], distance[row])
        datasets.append(_Progress(accepted, ordered, screen))
    for dataset, counts in zip(datasets, read_counts([one.accepted for one in datasets]), strict=True):
        dataset.counts = dataset.pilot = counts
    return datasets


def _threshold(ordered: np.ndarray, keep: float) -> float:
    """The distance within which the share `keep` of the finite, sorted distances lie."""
    if keep == 1:
        return math.inf
    kept = math.ceil(keep * np.isfinite(ordered).sum())
    return float(ordered[max(kept - 1, 0)])


def _next_round(datasets: list[_Progress], settings: Settings, size: int) -> list[ProposalRequest]:
    requests, planned = [], 0.0
    for row, dataset in enumerate(datasets):
        if planned < size and (count := min(dataset.wanted(settings), size)):
            requests.append(
                ProposalRequest(row, count, dataset.accepted.eps, dataset.screen, dataset.passing)
            )
            planned += count * dataset.passing
    return requests


def _outcome(
    inverse: Inverse, dataset: _Progress, kept: np.ndarray, example: np.ndarray, settings: Settings
) -> Draws:
    model, counts, eps = inverse.model, dataset.counts, dataset.accepted.eps
    values = kept[:, :-1].copy()
    diagnostics = {
        **without_chains("rejection" if math.isfinite(eps) else "inversion", values),
        "ess": float(len(values)),
        "eps": eps if math.isfinite(eps) else None,
        "proposals": dataset.proposals,
        "inverted": dataset.inverted,
        "acceptance": counts.accepted / counts.proposals,
        "invalid": counts.invalid,
        "inverse": inverse.kind,
    }
    distances = dataset.distances[np.isfinite(dataset.distances)]
    if len(values) < min(settings.draws, FEWEST_DRAWS):
        error = _failure(model, dataset, example, settings)
        return Draws(values[:0], diagnostics, error=error, distances=distances)
    doubts = invalid_doubts(model, counts.invalid, counts.inverted, example)
    if math.isfinite(eps):
        doubts += threshold_doubts(model, values, kept[:, -1], eps)
    if len(values) < settings.draws:
        message = (
            f"Only {len(values):,} of {settings.draws:,} draws were kept in {dataset.proposals:,} proposals."
        )
        doubts.append(Doubt("few-draws", message, _remedy(dataset, settings)))
    return Draws(values, diagnostics, doubts, distances=distances)


def _failure(model: Model, dataset: _Progress, example: np.ndarray, settings: Settings) -> DeepfidError:
    counts = dataset.counts
    if counts.invalid == counts.proposals:
        return ModelError(
            f"The simulator {model.name} gave NaN or infinity for all {counts.proposals:,} proposals, "
            f"such as {model.space.describe(example)}.",
            "Bound the parameters to where it is finite, and check that the data are in the model's units.",
        )
    return SamplingError(
        f"The threshold eps = {dataset.accepted.eps:.3g} kept {counts.accepted} of {dataset.proposals:,} "
        f"proposals, too few for an interval. The best distance was {counts.best:.3g}.",
        _remedy(dataset, settings),
    )


def _remedy(dataset: _Progress, settings: Settings) -> str:
    share = max(SUGGESTED_SURPLUS * settings.draws / settings.budget, SUGGESTED_KEPT / len(dataset.distances))
    workable = _threshold(dataset.distances, min(share, 1))
    if not math.isfinite(workable):
        return f"Raise max_proposals, which is {settings.budget:,}."
    return (
        f"A threshold that would work is eps = {ROUNDING_UP * workable:.3g}; "
        "or raise max_proposals, or use method exact."
    )
