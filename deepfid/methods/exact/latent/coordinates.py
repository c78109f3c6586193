"""A model as x = f(q), for one unconstrained vector q: the free parameters, then the noise's normal scores w.

In these coordinates nothing has a bound and the noise density is exp(-|w|^2 / 2) for every model. The
Jacobian comes from finite differences, in which noise values that share no observation are moved together: a
random-effects layout of any size needs two simulations for its noise and one for each parameter. Autograd can
run through those differences, which gives the gradient of a determinant from first derivatives alone.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepfid.models.model import Model
from deepfid.numerics.sparsity import colour_columns

FEW_GROUPS = 6  # with more groups of noise, a black box is differentiated twice in its parameters only
ULPS = 4  # rounding errors in the difference of two simulated values
FINEST, FINEST_BLACK_BOX = 1e-10, 1e-8  # squared steps; a black box is differenced twice, so needs longer
COARSEST = 1e-4  # a step of more than 1% of a coordinate's scale would measure curvature too
# Finite differences explain a relative error of this size, or of this multiple of their step.
MISPREDICTED, TRUNCATION = 3e-3, 10


class Coordinates:
    """`pattern` (m, n) says which noise values each observation depends on.

    Observations that depend on none are constants, and are left out of every result.
    """

    def __init__(self, model: Model, pattern: Tensor, observed: Tensor) -> None:
        self.model, self.random = model, pattern.any(1)
        self.pattern = pattern[self.random]
        self.parameters = len(model.names)
        self.black_box = model.structure.gradients != "automatic"
        full = torch.cat([pattern.new_ones(len(self.pattern), self.parameters), self.pattern], dim=1)
        self.size = full.shape[1]
        self.rows, self.columns = full.nonzero().T
        self.groups = colour_columns(full)
        self.group_count = int(self.groups.max()) + 1
        self._entry_index = self.groups[self.columns] * len(self.pattern) + self.rows
        # Data far from zero have fewer digits left for their variation, and differences must be wider.
        spread = observed.std(-1, correction=0)
        cancellation = (observed.abs().amax(-1) / spread).where(spread > 0, 1).max().item()
        least = FINEST_BLACK_BOX if self.black_box else FINEST
        self.resolution = min(max(ULPS * model.simulator.rounding * cancellation, least), COARSEST)
        self.step = self.resolution**0.5

    def theta(self, position: Tensor) -> Tensor:
        return self.model.space.from_free(position[..., : self.parameters])

    def noise(self, position: Tensor) -> Tensor:
        return self.model.noise.from_normal(position[..., self.parameters :])

    def log_noise_density(self, position: Tensor) -> Tensor:
        return -0.5 * position[..., self.parameters :].square().sum(-1)

    def run(self, noise: Tensor, theta: Tensor) -> Tensor:
        data = self.model(noise, theta)
        return data if len(self.pattern) == len(self.random) else data[..., self.random]

    def simulate(self, position: Tensor, scale: Tensor) -> Tensor:
        """The data (..., m). `scale` is a typical change of each coordinate."""
        if self.black_box and position.requires_grad:
            return _Differenced.apply(position, scale, self)
        return self.run(self.noise(position), self.theta(position))

    def jacobian_entries(self, position: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The data, and the entries of df/dq * scale at (`rows`, `columns`)."""
        moved = self._masks(self.group_count, position)
        shifted = position + self.step * scale
        data = self.run(
            torch.where(moved[..., self.parameters :], self.noise(shifted), self.noise(position)),
            torch.where(moved[..., : self.parameters], self.theta(shifted), self.theta(position)),
        )
        quotients = ((data[1:] - data[0]) / self.step).movedim(0, -2).flatten(-2)
        return data[0], quotients.index_select(-1, self._entry_index)

    def parameter_jacobian(self, position: Tensor, scale: Tensor) -> Tensor:
        """df/dq * scale in the parameters alone, (..., p, m)."""
        moved = self._masks(self.parameters, position)[..., : self.parameters]
        theta = torch.where(moved, self.theta(position + self.step * scale), self.theta(position))
        data = self.run(self.noise(position), theta)
        return ((data[1:] - data[0]) / self.step).movedim(0, -2)

    def jacobian_gradient(self, position: Tensor, scale: Tensor, entries: Tensor, weights: Tensor) -> Tensor:
        """The gradient of sum(weights * entries) in scaled coordinates, by second differences.

        With many groups it leaves out the second derivatives in two noise values, which cost a simulation for
        each pair of groups and are zero wherever the data are linear in the noise.
        """
        all_groups = self.group_count <= self.parameters + FEW_GROUPS
        gradient = torch.zeros_like(position)
        for group in range(self.group_count if all_groups else self.parameters):
            members = self.groups == group
            _, moved = self.jacobian_entries(position + self.step * scale * members, scale)
            change = (moved - entries) / self.step
            in_group = members[self.columns]
            row_sums = self.by_row(weights * change)
            gradient.index_add_(-1, self.columns[in_group], row_sums[..., self.rows[in_group]])
            if not all_groups:
                # Second derivatives are symmetric, so these also say how B changes with the noise.
                mixed = weights[..., in_group][..., self.rows] * change * (self.columns >= self.parameters)
                gradient.index_add_(-1, self.columns, mixed)
        return gradient

    def by_row(self, entries: Tensor) -> Tensor:
        """The sum of the entries of each observation."""
        return entries.new_zeros(*entries.shape[:-1], len(self.pattern)).index_add_(-1, self.rows, entries)

    def mispredicts(self, position: Tensor, scale: Tensor, rng: np.random.Generator) -> Tensor:
        """Where the Jacobian mispredicts a small move: the pattern is incomplete, or the model is rough."""
        direction = position.new_tensor(rng.uniform(-1, 1, position.shape))
        data, entries = self.jacobian_entries(position, scale)
        change = (self.simulate(position + self.step * scale * direction, scale) - data) / self.step
        error = (change - self.by_row(entries * direction[..., self.columns])).abs()
        return (error > max(MISPREDICTED, TRUNCATION * self.step) * self.by_row(entries.abs())).any(-1)

    def _masks(self, groups: int, position: Tensor) -> Tensor:
        """Which coordinates to move in each simulation: none, then those of each group in turn."""
        turns = torch.arange(-1, groups, device=position.device)
        return (turns[:, None] == self.groups).view(len(turns), *[1] * (position.dim() - 1), -1)


class _Differenced(torch.autograd.Function):
    """A black box whose gradient costs one simulation for each group of coordinates."""

    @staticmethod
    def forward(context: Any, position: Tensor, scale: Tensor, coordinates: Coordinates) -> Tensor:
        context.coordinates, context.scale = coordinates, scale
        data, context.entries = coordinates.jacobian_entries(position.detach(), scale)
        return data

    @staticmethod
    def backward(context: Any, *seeds: Tensor) -> tuple[Tensor, None, None]:
        (seed,), coordinates = seeds, context.coordinates
        gradient = seed.new_zeros(*seed.shape[:-1], coordinates.size)
        gradient.index_add_(-1, coordinates.columns, context.entries * seed[..., coordinates.rows])
        return gradient / context.scale, None, None
