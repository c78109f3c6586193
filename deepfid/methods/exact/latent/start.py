"""Starts on the surface f(q) = x, and the model's structure, for the latent and surface samplers.

A chain starts from fresh noise and parameters near the pilot estimate, projected onto the surface f = x by
the shortest move. For a model that is linear in normal noise this is a draw of the noise given the data, so
the warm-up has only the parameters left to find.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deepfid.base.budget import Budget
from deepfid.base.errors import ModelError
from deepfid.likelihood.locating.pilot import pilot
from deepfid.methods.exact.latent.coordinates import Coordinates
from deepfid.methods.exact.latent.jacobian import Blocks
from deepfid.models.model import Model
from deepfid.models.probing.split import dependence, discrete_noise

PROBES = 8  # parameter vectors at which the structure is tested, since one may hide a dependence
TRIALS = 5  # starts for each data set: enough for a median that one failure does not spoil
NEWTON_STEPS = 120  # each moves at most LONGEST_MOVE scales, and the surface may be far off
BATCH = Budget(2_000_000)  # values that one batch of chains holds in a simulation, to bound memory
# Arithmetic in factoring one Jacobian: about that of 250 observations that all share their noise.
MOST_COST = 6e7
# Widths of the probes, in pilot spreads: inside the mass, and out where a weak dependence may show.
NEAR, FAR = 0.5, 3
# Probes besides the far ones; few, as each costs a simulation for every noise value.
NEAR_PROBES, START_PROBES = 3, 2
GROWTH, BACKTRACK, LONGEST_MOVE = 1.5, 3, 2  # a trust region that grows slowly, shrinks fast and stays local
# In scales: a move within the surface's tolerance, and a trust region too small to use.
ARRIVED, STUCK = 1e-4, 1e-5


@dataclass
class ChainTargets:
    """A batch of data sets, in the coordinates in which chains move."""

    coordinates: Coordinates
    observed: Tensor  # (D, m), without the constant observations
    centre: Tensor  # (D, 1, d)
    scale: Tensor  # (D, 1, d): a typical change of each coordinate
    pattern: Tensor  # (m, n): which noise values each observation depends on

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.coordinates)

    def _scatter(self, rows: list[int], chains: int, rng: np.random.Generator) -> Tensor:
        """Positions (len(rows), chains, d) that take no account of the data beyond the pilot estimate."""
        shifts = torch.from_numpy(rng.standard_normal((len(rows), chains, self.coordinates.size)))
        shifts[..., : self.coordinates.parameters] *= NEAR
        return self.centre[rows] + self.scale[rows] * shifts

    def starts(self, rows: list[int], chains: int, rng: np.random.Generator) -> Tensor:
        """Positions (len(rows), chains, d), on the surface wherever it is in reach and affordable."""
        position = self._scatter(rows, chains, rng)
        return self._project(rows, position) if self.blocks.cost <= MOST_COST else position

    def probes(self, rng: np.random.Generator) -> Tensor:
        """A few parameter vectors around the estimates."""
        return _around(self.coordinates.model, self.centre, self.scale, NEAR, rng)

    def rough_log_likelihood(self, rng: np.random.Generator) -> Tensor:
        """(D,): the log likelihood at typical starts, from the model linearised there."""
        logs = []
        for batch in self.batches(list(range(len(self.observed))), TRIALS):
            position, scale = self.starts(batch, TRIALS, rng), self.scale[batch]
            data, entries = self.coordinates.jacobian_entries(position, scale)
            jacobian, log_area = self.blocks.factor(entries)
            rest = self.blocks.lift(jacobian, (self.observed[batch, None] - data)[:, :, None])[:, :, 0]
            log_likelihood = self.coordinates.log_noise_density(position + rest) - log_area
            logs.append(log_likelihood.nan_to_num(-torch.inf).median(1).values)
        return torch.cat(logs)

    def batches(self, rows: list[int], chains: int) -> Iterator[list[int]]:
        """Groups of data sets whose Jacobians fit in memory together."""
        size = BATCH.items(chains * self.coordinates.size * (self.coordinates.group_count + 1))
        return (rows[first : first + size] for first in range(0, len(rows), size))

    def _project(self, rows: list[int], position: Tensor) -> Tensor:
        """Newton's method towards the surface, in steps that are shortened until they bring it nearer."""
        coordinates, blocks = self.coordinates, self.blocks
        shape = position.shape
        datasets = torch.tensor(rows).repeat_interleave(shape[1])
        position, active = position.flatten(0, 1).clone(), torch.arange(len(datasets))
        radius = torch.ones_like(position[:, :1])
        smooth = torch.cat([torch.ones(coordinates.parameters), ~discrete_noise(coordinates.model)])
        for _ in range(NEWTON_STEPS):
            here, dataset = position[active], datasets[active]
            scale, observed = self.scale[dataset, 0], self.observed[dataset]
            data, entries = coordinates.jacobian_entries(here, scale)
            jacobian = blocks.factor(entries * smooth[coordinates.columns])[0]
            move = blocks.lift(jacobian, (observed - data)[:, None])[:, 0].nan_to_num(0, 0, 0)
            size = move.abs().amax(-1, keepdim=True)
            ahead = here + scale * move * (radius / size).clamp(max=1)
            next_move = blocks.lift(jacobian, (observed - coordinates.simulate(ahead, scale))[:, None])[:, 0]
            better = next_move.norm(dim=-1, keepdim=True) < move.norm(dim=-1, keepdim=True)
            position[active] = ahead.where(better, here)
            radius = (GROWTH * radius).clamp(max=LONGEST_MOVE).where(better, radius.minimum(size) / BACKTRACK)
            unsettled = ((size > ARRIVED) & (radius > STUCK))[:, 0]
            active, radius = active[unsettled], radius[unsettled]
            if not len(active):
                break
        return position.view(shape)


def find_targets(model: Model, observed: Tensor, rng: np.random.Generator) -> ChainTargets:
    """Centred on the pilot estimate, or on the user's start where that explains the data far better."""
    space = model.space
    centre, scale = _free_units(model, *pilot(model, observed, rng))
    given = _free_units(model, space.start.expand(len(observed), -1), space.typical / 2)
    # Widely spread too, since a dependence may fade to rounding error at the estimate and matter elsewhere.
    near, far = (_around(model, centre, scale, width, rng) for width in (NEAR, FAR))
    at_start = _around(model, *given, NEAR, rng)[:START_PROBES]
    pattern = dependence(model, torch.cat([near[:NEAR_PROBES], far, at_start]), rng)
    _check_constants(model, ~pattern.any(1), near)
    coordinates = Coordinates(model, pattern, observed)
    targets = ChainTargets(coordinates, observed[:, coordinates.random], centre, scale, pattern)
    if targets.blocks.cost <= MOST_COST:
        other = replace(targets, centre=given[0], scale=given[1])
        other_log, pilot_log = other.rough_log_likelihood(rng), targets.rough_log_likelihood(rng)
        better = (other_log > pilot_log + model.size / 2)[:, None, None]
        targets.centre, targets.scale = other.centre.where(better, centre), other.scale.where(better, scale)
    return targets


def _free_units(model: Model, theta: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and scale (D, 1, d) of all coordinates, from those of the parameters."""
    space = model.space
    centre = space.to_free(theta)
    centre = centre.where(centre.isfinite(), space.to_free(space.start))
    scale = spread / space.log_derivatives(centre).exp()
    bounded = space.has_bound
    scale = scale.where(scale.isfinite() & (scale > 0), space.typical.where(~bounded, 1.0))
    # On a log or logit scale, an estimate near its bound has a spread that means nothing.
    scale = scale.clamp(max=1).where(bounded, scale)
    return pad(centre, (0, model.noise.size))[:, None], pad(scale, (0, model.noise.size), value=1)[:, None]


def _around(model: Model, centre: Tensor, scale: Tensor, width: float, rng: np.random.Generator) -> Tensor:
    datasets, count = torch.from_numpy(rng.integers(len(centre), size=PROBES)), len(model.names)
    shifts = width * torch.from_numpy(rng.standard_normal((PROBES, count)))
    return model.space.from_free(centre[datasets, 0, :count] + scale[datasets, 0, :count] * shifts)


def _check_constants(model: Model, noiseless: Tensor, theta: Tensor) -> None:
    data = model(model.noise.median, theta)
    exact = noiseless & ((data - data[0]).abs() > 0).any(0)
    if exact.any() or noiseless.all():
        raise ModelError(
            f"Observation {int(exact.int().argmax()) + 1} of {model.name} has no noise, so it would fix a "
            "parameter exactly and the fiducial distribution has no density.",
            "Give it a noise term, or leave it out and fix that parameter.",
        )
