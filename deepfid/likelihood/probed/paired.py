"""The likelihood of observations that each have two noise values of their own, as stable or t draws do.

In the plane of their normal scores (e, u), the noise that gives one observation lies on a curve. If f is
monotone in e, and at each e is monotone in u, parallel diagonal lines cut that curve once each. With t a
line's offset from the origin, and r the distance along it to the cut,

    L = integral of phi(r) phi(t) / |df/dr| dt.

Lines along e alone would miss the curve wherever the effect of e fades. The offsets come from evenly spaced
shares with one random shift: for a smooth integrand that is as accurate as the trapezoid rule, and for any
other it is still unbiased.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

from deepfid.base.budget import Budget
from deepfid.models.derivatives import linearize
from deepfid.models.model import Model
from deepfid.models.probing.probe import DOUBLE_ROUNDING
from deepfid.models.probing.split import GRID, ROUNDING, dependence
from deepfid.models.probing.traces import turns
from deepfid.numerics.linalg import log_or_nothing, log_volume, total
from deepfid.numerics.roots import EVERY, Equations, Rows

WIDTH = 2.0  # of the normal whose quantiles place the lines; above 1, so that the integrand fades at the ends
FURTHEST = 7.5  # beyond this normal score, probabilities have too few digits for a derivative
TOLERANCE = 1e-3  # of the last step to a cut, which leaves an error of a few percent of that
STEP = 1e-4  # for a difference: far above rounding, and short beside any curvature
COMBINATIONS = 16  # draws of one cut per observation, to average the volume over; a rare cut may dominate it
BATCH = Budget(30_000)  # observations on one line each, which with the simulator's work stay in the cache
DIAGONAL = math.sqrt(0.5)


class Cuts(NamedTuple):
    """Where K lines cut each observation's curve: (K, N, m) each."""

    logs: Tensor  # the log of each line's term in the likelihood, up to a constant
    first: Tensor  # the score e
    second: Tensor  # the score u


class _Line(NamedTuple):
    """For each observation (N, m), a point (first, second) and the unit direction (along, up)."""

    first: Tensor
    second: Tensor
    along: float
    up: Tensor

    def at(self, rows: Rows, r: Tensor) -> tuple[Tensor, Tensor]:
        return self.first[rows].add(r, alpha=self.along), self.second[rows].addcmul(self.up[rows], r)


@dataclass(frozen=True)
class PairedNoise:
    model: Model
    columns: Tensor  # (2, m): the indices in z of each observation's e and u

    @classmethod
    def detect(cls, model: Model, theta: Tensor, rng: np.random.Generator) -> "PairedNoise | None":
        """The structure that holds at every row of theta, if there is one."""
        if not may_be_paired(model):
            return None
        pattern = dependence(model, theta, rng)
        if (pattern.sum(1) != 2).any() or (pattern.sum(0) != 1).any():
            return None
        columns = pattern.nonzero()[:, 1].view(-1, 2).T
        candidates = cls(model, columns), cls(model, columns.flip(0))
        return next((candidate for candidate in candidates if all(map(candidate._is_monotone, theta))), None)

    def holds_at(self, theta: Tensor, rng: np.random.Generator) -> bool:
        """Whether the lines still cut each curve once at these parameters, which the start may not show."""
        others = dependence(self.model, theta, rng).scatter(1, self.columns.T, False)
        return not others.any() and all(map(self._is_monotone, theta))

    def row_logs(self, x: Tensor, datasets: Tensor, theta: Tensor, lines: int) -> Tensor:
        """(N, m) at theta (N, p) for x[datasets]. The midpoint rule keeps it smooth in theta."""
        batches = []
        for data, part in _batches(x, datasets, theta):
            batches.append(self._cuts(data, part, torch.full_like(data, 0.5), lines).logs.logsumexp(0))
        return torch.cat(batches)

    def log_density(
        self, x: Tensor, datasets: Tensor, theta: Tensor, lines: int, rng: np.random.Generator
    ) -> Tensor:
        """(N,): the log of an unbiased estimate of the fiducial density."""
        batches = []
        for data, part in _batches(x, datasets, theta):
            cuts = self._cuts(data, part, torch.from_numpy(rng.random(data.shape)), lines)
            logs = cuts.logs.logsumexp(0)
            batches.append(total(logs) + self._log_volume(cuts, part, logs, rng))
        return log_or_nothing(torch.cat(batches))

    def _is_monotone(self, theta: Tensor) -> bool:
        """Whether f is monotone in e, in one direction for every u, and at each e is monotone in u."""
        scores = torch.cartesian_prod(*[theta.new_tensor(GRID)] * 2).T[..., None]
        z = self._noise(*scores.expand(-1, -1, self.model.size))
        x = self.model(z, theta).unflatten(0, (len(GRID), -1))
        tolerance = ROUNDING * (x.abs() + x.abs().flatten(0, 1).nanmedian(0).values)
        along_e = x.diff(dim=0) / tolerance[1:]
        turns_in_e = (along_e > 1).any((0, 1)) & (along_e < -1).any((0, 1))
        turns_in_u = turns(x.transpose(0, 1), tolerance.transpose(0, 1)[1:])
        return not (turns_in_e.any() or turns_in_u.any() or x.isnan().any())

    def _log_volume(self, cuts: Cuts, theta: Tensor, logs: Tensor, rng: np.random.Generator) -> Tensor:
        """The log of the mean of sqrt(det B'B), over cuts that are drawn by their weights."""
        noises = (self._noise(e, u) for e, u in zip(cuts.first, cuts.second, strict=True))
        jacobians = [linearize(self.model, z, theta)[1] for z in noises]
        table = torch.stack(jacobians).mT.flatten(0, 2)  # a row for each line and observation
        edges = (cuts.logs - logs).exp().cumsum(0)[:-1].numpy()
        observations, volumes = np.arange(logs.numel()), []
        turns, jitter = rng.integers(COMBINATIONS, size=logs.shape), rng.random(logs.shape)
        for turn in range(COMBINATIONS):
            shares = ((turns + turn) % COMBINATIONS + jitter) / COMBINATIONS
            drawn = torch.from_numpy((edges < shares).sum(0).ravel() * len(observations) + observations)
            volumes.append(log_volume(table.index_select(0, drawn).view(*logs.shape, -1).mT))
        return log_or_nothing(torch.stack(volumes)).logsumexp(0)

    def _cuts(self, x: Tensor, theta: Tensor, shifts: Tensor, lines: int) -> Cuts:
        def simulate(line: _Line, rows: Rows, r: Tensor) -> Tensor:
            return self.model.run(self._noise(*line.at(rows, r)), theta[rows])

        def cut(line: _Line, guess: Tensor, derivative: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """The distance r to each cut, df/dr there, and whether it exists."""
            limit = ((FURTHEST - line.first.abs()) / line.along).clamp_min(0)
            equations = Equations(partial(simulate, line), x, -limit, limit)
            guess = guess.clamp(-limit, limit)
            roots = equations.by_secants(guess, simulate(line, EVERY, guess), derivative, TOLERANCE)
            # One more run, as far beyond the root as the last was short of it, gives a central difference.
            short = roots.point - roots.last
            step = (2 * short).abs().clamp_min(STEP).copysign(short)
            residual = simulate(line, EVERY, roots.last + step) - x
            return roots.point, (residual - roots.last_residual) / step, roots.found

        # The cut at u = 0 shows the curve's direction, and so which diagonal crosses it.
        zero = torch.zeros_like(x)
        axis = _Line(zero, zero, 1.0, zero)
        rise = simulate(axis, EVERY, zero + 1) - simulate(axis, EVERY, zero - 1)
        start, derivative, _ = cut(axis, zero, rise / 2)
        above, below = (simulate(axis._replace(second=zero + side), EVERY, start) for side in (1, -1))
        across = (above - below) / 2
        along, up = DIAGONAL, (zero + DIAGONAL).copysign(across * rise)
        derivative, sideways = along * derivative + up * across, along * across - up * derivative
        middle = -up * start, along * start, derivative, -sideways / derivative
        places = ndtri((torch.arange(lines)[:, None, None] + shifts) / lines).clamp(-FURTHEST, FURTHEST)
        cuts = []
        # From the middle outwards, each cut is predicted from the two before it.
        for numbers in (range(lines // 2, lines), reversed(range(lines // 2))):
            last, before, derivative, drift = middle
            for number in numbers:
                t = WIDTH * places[number]
                line = _Line(-up * t, along * t, along, up)
                guess = before + drift.nan_to_num(0, 0, 0).clamp(-1, 1) * (t - last)
                r, derivative, exists = cut(line, guess, derivative.copysign(rise))
                logs = (places[number] ** 2 - t**2 - r**2) / 2 - (derivative * rise.sign()).log()
                cuts.append((log_or_nothing(logs.where(exists, -math.inf)), *line.at(EVERY, r)))
                last, before, drift = t, r, (r - before) / (t - last)
                if len(cuts) == 1:
                    middle = last, before, derivative, drift
        return Cuts(*map(torch.stack, zip(*cuts, strict=True)))

    def _noise(self, first: Tensor, second: Tensor) -> Tensor:
        scores, order = torch.cat([first, second], 1), self.columns.flatten()
        scores = scores[:, order.argsort()] if (order.diff() < 0).any() else scores
        return self.model.noise.from_normal(scores)


def may_be_paired(model: Model) -> bool:
    noise, smooth = model.noise, model.structure.gradients is not None and model.censoring is None
    precise = model.simulator.rounding < DOUBLE_ROUNDING
    return noise.size == 2 * model.size and noise.continuous and noise.independent and smooth and precise


def _batches(x: Tensor, datasets: Tensor, theta: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    rows = BATCH.items(x.shape[1])
    return zip((x[part] for part in datasets.split(rows)), theta.split(rows), strict=True)
