"""Metropolis moves that keep AFC's target, p(w) proportional to exp(-|w|^2 / 2) where distance(w) <= eps.

The state is the vector w of normal scores, so every model has the same density. Three
proposals share the work, in proportion to how far each has lately moved the particles:

- a step of an autoregression that keeps that density, for loose thresholds;
- fresh values for a few coordinates, for discrete data;
- a step of an autoregression that keeps a density fitted to the particles, for when they lie near a manifold.

Exchangeable noise is kept sorted. The first two proposals treat all orders alike, so sorting their result is
valid. The third is rejected where it breaks the order.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.methods.afc.inverse import Inverse
from deepfid.methods.afc.whitening import Whitening

AUTOREGRESSIVE, REDRAWN, WHITENED = range(3)  # the kinds of proposal
# Near the best rate for a random walk in many dimensions.
TARGET_ACCEPTANCE = 0.2
# Each kind of proposal keeps this share, so that its jumps can still be measured.
LEAST_SHARE = 0.1
# Step sizes start halfway to independent draws, which they reach at 1; the cap lets most steps get there.
FIRST_STEP, LARGEST_STEP = 0.5, 1.5
# The change in a log step size for each unit of acceptance off target: it settles in a few sweeps.
ADAPTATION = 2
# The spread of log step sizes: a short step now and then frees a particle that the tuning does not suit.
STEP_JITTER = 0.6
# A whitening fitted to fewer particles than this for each score is mostly chance.
PARTICLES_PER_SCORE = 4
# Three standard deviations, squared, so that one long jump does not decide the shares.
LONGEST_JUMP = 9


class Particles(NamedTuple):
    scores: Tensor
    theta: Tensor
    distance: Tensor

    def take(self, rows: Tensor) -> "Particles":
        return Particles(*(field[rows] for field in self))


class Population:
    """Particles for one data set. Once tuning stops, they are a batch of Markov chains."""

    def __init__(self, inverse: Inverse, count: int, rng: np.random.Generator) -> None:
        self.inverse, self.eps, self.is_sorted = inverse, torch.inf, inverse.model.structure.exchangeable
        self.stages, self.proposals, self.invalid, self.best = 0, 0, 0, torch.inf
        self.example: np.ndarray | None = None
        self.step_sizes, self.shares = torch.full((3,), FIRST_STEP).double(), np.full(3, 1 / 3)
        self.particles = self._invert(self._arranged(_normal(rng, count, inverse.model.noise.size)))
        self.whitenings: list[Whitening | None] = [None]
        # Those of fresh noise that are finite, in order.
        self.first_distances = self.particles.distance[self.particles.distance.isfinite()].sort().values

    def lower_threshold(self, eps: float, rng: np.random.Generator) -> None:
        """Replace the particles beyond `eps` by copies of others in the same half."""
        surviving = self.particles.distance <= eps
        rows = torch.arange(len(surviving))
        for half in rows.clone().tensor_split(2):
            survivors = half[surviving[half]] if surviving[half].any() else surviving.nonzero()[:, 0]
            rows[half] = survivors[torch.from_numpy(rng.permutation(len(half))) % len(survivors)]
        self.eps, self.particles = eps, self.particles.take(rows)
        self.stages += 1

    def tune(self, rng: np.random.Generator) -> None:
        """Move every particle once, and adapt the proposals to how that went."""
        before = self.particles
        # Each half moves by a fit to the other. A fit to the same particles would draw them together.
        halves = torch.arange(len(before.theta)).tensor_split(2)
        self.whitenings = [_fit(before.take(half)) for half in reversed(halves)]
        kinds, accepted = self._move(rng)
        jumps = _jumps(before.scores, self.particles.scores) + _jumps(before.theta, self.particles.theta)
        counts = kinds.bincount(minlength=3).clamp(min=1)
        rates, gains = (kinds.bincount(values, 3) / counts for values in (accepted.double(), jumps))
        factors = (ADAPTATION * (rates - TARGET_ACCEPTANCE)).exp()
        self.step_sizes = (self.step_sizes * factors).clamp(max=LARGEST_STEP)
        if gains.sum() > 0:
            self.shares = LEAST_SHARE + (1 - 3 * LEAST_SHARE) * (gains / gains.sum()).numpy()

    def freeze(self, chains: int, rng: np.random.Generator) -> None:
        """Go on with this many particles, and one fit to all of them."""
        self.whitenings = [_fit(self.particles)]
        chosen = rng.permutation(len(self.particles.theta))[:chains]
        self.particles = self.particles.take(torch.from_numpy(chosen))

    def advance(self, rng: np.random.Generator) -> dict[str, Tensor]:
        accepted = self._move(rng)[1]
        return {"theta": self.particles.theta[None], "acceptance": accepted[None]}

    def keep(self, rows: list[int]) -> None:
        """There is one data set, so the run ends when it is dropped."""

    def _move(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Each particle's kind of proposal, and whether it was accepted."""
        scores = self.particles.scores
        count, size = scores.shape
        kinds = torch.from_numpy(rng.choice(3, count, p=self.shares))
        step = (self.step_sizes[kinds, None] * (STEP_JITTER * _normal(rng, count, 1)).exp()).clamp(max=1)
        fresh, correlation = _normal(rng, count, size), (1 - step**2).sqrt()
        uniforms = torch.from_numpy(rng.random((count, size)))
        redrawn = fresh.where(uniforms <= (step**2).maximum(uniforms.amin(1, keepdim=True)), scores)
        autoregressive = correlation * scores + step * fresh
        candidates = self._arranged(autoregressive.where(kinds[:, None] == AUTOREGRESSIVE, redrawn))
        log_ratio = torch.zeros_like(step[:, 0])
        parts = torch.arange(count).tensor_split(len(self.whitenings))
        for whitening, part in zip(self.whitenings, parts, strict=True):
            if whitening is None:
                continue
            rows = part[kinds[part] == WHITENED]
            white = whitening.whiten(scores[rows])
            moved = correlation[rows] * white + step[rows] * fresh[rows]
            candidates[rows] = whitening.restore(moved)
            log_ratio[rows] = whitening.log_density(white) - whitening.log_density(moved)
            log_ratio[rows] += 0.5 * (scores[rows].square() - candidates[rows].square()).sum(1)
        if self.is_sorted:
            log_ratio[(candidates.diff() < 0).any(1)] = -torch.inf
        # The density is tested first, since that costs no simulation.
        rows = (torch.from_numpy(rng.random(count)).log() < log_ratio).nonzero()[:, 0]
        accepted = torch.zeros(count, dtype=torch.bool)
        if len(rows):
            proposed = self._invert(candidates[rows])
            near = proposed.distance <= self.eps
            pairs = zip(self.particles, proposed.take(near), strict=True)
            self.particles = Particles(*(old.index_copy(0, rows[near], new) for old, new in pairs))
            accepted[rows[near]] = True
        return kinds, accepted

    def _invert(self, scores: Tensor) -> Particles:
        model, device = self.inverse.model, self.inverse.x.device
        z = model.noise.from_normal(scores.flip(-1) if model.structure.order < 0 else scores).to(device)
        datasets = z.new_zeros(len(z), dtype=torch.long)
        theta, distance = (values.cpu() for values in self.inverse(datasets, z, self.eps))
        invalid = ~distance.isfinite()
        self.proposals, self.best = self.proposals + len(z), min(self.best, float(distance.min()))
        if invalid.any():
            self.invalid, self.example = self.invalid + int(invalid.sum()), theta[invalid][0].numpy()
        return Particles(scores, theta, distance)

    def _arranged(self, scores: Tensor) -> Tensor:
        return scores.sort().values if self.is_sorted else scores


def _fit(particles: Particles) -> Whitening | None:
    """None if the distinct particles are too few. The third kind of proposal then acts as the second."""
    scores, theta, _ = particles
    with suppress(torch.linalg.LinAlgError):
        return Whitening(scores, theta) if PARTICLES_PER_SCORE * scores.shape[1] <= len(scores) else None
    return None


def _jumps(old: Tensor, new: Tensor) -> Tensor:
    return ((new - old) / old.std(0)).nan_to_num(0, 0, 0).square().clamp(max=LONGEST_JUMP).mean(1)


def _normal(rng: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape))
