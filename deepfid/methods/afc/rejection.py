"""Approximate fiducial computation (Li and Hannig, Algorithm 1) for a batch of data sets.

Propose noise z, invert it to theta, and keep theta if f(z, theta) lies within eps of the data. Proposals for
all data sets share flat chunks, so memory stays bounded however many are needed.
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
from deepfid.generator.model import Model
from deepfid.methods.afc.doubts import inverse_doubts, threshold_doubts
from deepfid.methods.afc.inverse import Inverse
from deepfid.methods.sampler import FEWEST_DRAWS, Draws, invalid_doubts
from deepfid.methods.settings import Settings

CHUNK_VALUES = {"cpu": 300_000, "cuda": 50_000_000}
CHUNK_ROWS = {"cpu": 32_768, "cuda": 2_000_000}
ROUND_PROPOSALS = 1_000_000
PILOT_PROPOSALS = 2000
# The pilot batch keeps at least this many, so that the threshold for a share is steady.
PILOT_KEPT = 50


@dataclass
class _Tally:
    """One data set's progress."""

    eps: float
    distances: np.ndarray  # of the pilot batch, sorted
    best: float = math.inf
    tried: int = 0
    accepted: int = 0
    invalid: int = 0
    example: np.ndarray | None = None
    kept: list[np.ndarray] = field(default_factory=list)  # theta, then the distance

    def add(self, theta: np.ndarray, distance: np.ndarray) -> None:
        finite = np.isfinite(distance)
        self.kept.append(np.column_stack([theta, distance])[finite & (distance <= self.eps)])
        self.tried, self.accepted = self.tried + len(theta), self.accepted + len(self.kept[-1])
        self.best = min(self.best, float(distance.min()))
        if not finite.all():
            self.invalid, self.example = self.invalid + int((~finite).sum()), theta[~finite][0]

    def wanted(self, settings: Settings) -> int:
        """How many to propose next: none when done, out of budget, or sure to end with too few."""
        hope = (self.accepted + 3 + 3 * math.sqrt(self.accepted)) / self.tried * settings.budget
        if self.accepted >= settings.draws or hope < min(settings.draws, FEWEST_DRAWS):
            return 0
        missing = settings.draws - self.accepted
        needed = (missing + math.sqrt(missing)) * self.tried / max(self.accepted, 1)
        return int(min(needed + 1, 20 * self.tried, settings.budget - self.tried, ROUND_PROPOSALS))


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    x = model.arrange(observed).to(resolve_device(settings.device))
    inverse = Inverse(model, x, settings.inverse, settings.fae, settings.refine, rng)
    size = PILOT_PROPOSALS if settings.eps else max(PILOT_PROPOSALS, math.ceil(PILOT_KEPT / settings.keep))
    size = min(settings.draws if settings.eps is None and settings.keep == 1 else size, settings.budget)
    tallies = []
    for theta, distance in _propose(
        inverse, dict.fromkeys(range(len(x)), min(size, ROUND_PROPOSALS)), None, rng
    ):
        ordered = np.sort(distance)
        tallies.append(_Tally(settings.eps or _threshold(ordered, settings.keep), ordered))
        tallies[-1].add(theta, distance)
    goals = x.new_tensor([tally.eps for tally in tallies])
    with progress_bar(len(x) * settings.draws, "accepted draws", settings.progress) as bar:
        while counts := _next_round(tallies, settings):
            for row, found in zip(counts, _propose(inverse, counts, goals, rng), strict=True):
                tallies[row].add(*found)
            bar.update(sum(min(tally.accepted, settings.draws) for tally in tallies) - bar.n)
    outcomes = [_outcome(inverse, tally, settings) for tally in tallies]
    for outcome, doubts in zip(outcomes, inverse_doubts(inverse, outcomes, goals, rng), strict=True):
        outcome.doubts += doubts
    return outcomes


def _threshold(ordered: np.ndarray, keep: float) -> float:
    return math.inf if keep == 1 else float(ordered[max(math.ceil(keep * np.isfinite(ordered).sum()) - 1, 0)])


def _next_round(tallies: list[_Tally], settings: Settings) -> dict[int, int]:
    counts, planned = {}, 0
    for row, tally in enumerate(tallies):
        if planned < ROUND_PROPOSALS and (count := tally.wanted(settings)):
            counts[row], planned = count, planned + count
    return counts


def _propose(
    inverse: Inverse, counts: dict[int, int], goals: Tensor | None, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """theta and the distance of `counts[row]` fresh proposals for each data set."""
    model, device = inverse.model, inverse.x.device
    width = max(model.size, model.noise.size) * (1 + len(model.names) * bool(inverse.steps))
    kind = "cuda" if device.type == "cuda" else "cpu"
    rows = min(max(CHUNK_VALUES[kind] // width, 1), CHUNK_ROWS[kind])
    everyone = torch.from_numpy(np.repeat(list(counts), list(counts.values()))).to(device)
    theta, distance = np.empty((len(everyone), len(model.names))), np.empty(len(everyone))
    for first in range(0, len(everyone), rows):
        owners = everyone[first : first + rows]
        z = model.draw_noise(rng, len(owners)).to(device)
        found = inverse(owners, z, None if goals is None else goals[owners])
        theta[first : first + rows], distance[first : first + rows] = (part.cpu().numpy() for part in found)
    cuts = np.cumsum(list(counts.values()))[:-1]
    return list(zip(np.split(theta, cuts), np.split(distance, cuts), strict=True))


def _outcome(inverse: Inverse, tally: _Tally, settings: Settings) -> Draws:
    model = inverse.model
    kept = np.concatenate(tally.kept)[: settings.draws]
    values = kept[:, :-1].copy()
    diagnostics = {
        "ess": float(len(values)),
        "eps": tally.eps if math.isfinite(tally.eps) else None,
        "proposals": tally.tried,
        "acceptance": tally.accepted / tally.tried,
        "invalid": tally.invalid,
        "inverse": inverse.kind,
    }
    distances = tally.distances[np.isfinite(tally.distances)]
    if len(values) < min(settings.draws, FEWEST_DRAWS):
        return Draws(values[:0], diagnostics, error=_failure(model, tally, settings), distances=distances)
    doubts = invalid_doubts(model, tally.invalid, tally.tried, tally.example)
    if math.isfinite(tally.eps):
        doubts += threshold_doubts(model, values, kept[:, -1], tally.eps)
    if len(values) < settings.draws:
        message = f"Only {len(values):,} of {settings.draws:,} draws were kept in {tally.tried:,} proposals."
        doubts.append(Doubt("few-draws", message, _remedy(tally, settings)))
    return Draws(values, diagnostics, doubts, distances=distances)


def _failure(model: Model, tally: _Tally, settings: Settings) -> DeepfidError:
    if tally.invalid == tally.tried and tally.example is not None:
        return ModelError(
            f"The simulator {model.name} gave NaN or infinity for all {tally.tried:,} proposals, such as "
            f"{model.space.describe(tally.example)}.",
            "Bound the parameters to where it is finite, and check that the data are in the model's units.",
        )
    return SamplingError(
        f"The threshold eps = {tally.eps:.3g} kept {tally.accepted} of "
        f"{tally.tried:,} proposals, too few for "
        f"an interval. The best distance was {tally.best:.3g}.",
        _remedy(tally, settings),
    )


def _remedy(tally: _Tally, settings: Settings) -> str:
    share = max(3 * settings.draws / settings.budget, 10 / len(tally.distances))
    workable = _threshold(tally.distances, min(share, 1))
    if not math.isfinite(workable):
        return f"Raise max_proposals, which is {settings.budget:,}."
    return (
        f"A threshold that would work is eps = {1.01 * workable:.3g}; "
        "or raise max_proposals, or use method exact."
    )
