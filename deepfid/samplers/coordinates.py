"""A model as a function of one unconstrained vector q: the free parameters, then the normal scores of the noise.

In these coordinates nothing has a bound and the noise density is exp(-|w|^2 / 2) for every model. The Jacobian
comes from finite differences, in which noise values that share no observation are moved together: a
random-effects layout of any size needs two simulations for its noise and one for each parameter. Autograd can
run through those differences, which gives the gradient of a determinant from first derivatives alone.
"""

from typing import Any

import torch
from torch import Tensor

from deepfid.models.model import Model

LANDING_STEPS = 60


class Coordinates:
    """`pattern` (m, n) says which noise values each observation depends on."""

    def __init__(self, model: Model, pattern: Tensor, observed: Tensor) -> None:
        self.model, self.pattern = model, pattern
        self.parameters = len(model.names)
        self.black_box = model.traits.gradients != "automatic"
        full = torch.cat([pattern.new_ones(len(pattern), self.parameters), pattern], dim=1)
        self.size = full.shape[1]
        self.rows, self.columns = full.nonzero().T
        self.groups = _independent_groups(full)
        # Data far from zero have fewer digits left for their variation, and differences must be wider.
        spread = observed.std(-1, correction=0)
        lost = (observed.abs().amax(-1) / spread).where(spread > 0, 1).max().item()
        self.resolution = min(max(1e-15 * lost, 1e-8 if self.black_box else 1e-10), 1e-4)

    def theta(self, position: Tensor) -> Tensor:
        return self.model.space.from_free(position[..., : self.parameters])

    def noise(self, position: Tensor) -> Tensor:
        return self.model.noise.from_normal(position[..., self.parameters :])

    def log_noise_density(self, position: Tensor) -> Tensor:
        return -0.5 * position[..., self.parameters :].square().sum(-1)

    def simulate(self, position: Tensor, scale: Tensor) -> Tensor:
        """The data (..., m). `scale` is a typical change of each coordinate."""
        if self.black_box and position.requires_grad:
            return _Differenced.apply(position, scale, self)
        return self.model(self.noise(position), self.theta(position))

    def slopes(self, position: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The data, and the entries of df/dq * scale at (`rows`, `columns`)."""
        step = self.resolution**0.5
        turns = torch.arange(-1, int(self.groups.max()) + 1, device=position.device)
        moved = (turns[:, None] == self.groups).view(len(turns), *[1] * (position.dim() - 1), -1)
        shifted = position + step * scale
        if self.black_box and position.requires_grad:
            data = self.simulate(torch.where(moved, shifted, position), scale)
        else:
            data = self.model(
                torch.where(moved[..., self.parameters :], self.noise(shifted), self.noise(position)),
                torch.where(moved[..., : self.parameters], self.theta(shifted), self.theta(position)),
            )
        quotients = ((data[1:] - data[0]) / step).movedim(0, -2).flatten(-2)
        return data[0], quotients.index_select(-1, self.groups[self.columns] * len(self.pattern) + self.rows)

    def matrix(self, entries: Tensor) -> Tensor:
        """The dense Jacobian (..., m, p + n) with these entries."""
        flat = entries.new_zeros(*entries.shape[:-1], len(self.pattern) * self.size)
        return flat.index_copy_(-1, self.rows * self.size + self.columns, entries).unflatten(-1, (-1, self.size))

    def land(self, position: Tensor, observed: Tensor, scale: Tensor) -> Tensor:
        """Walk to the surface f(q) = observed by the shortest Gauss-Newton steps.

        From fresh noise, in a linear model with normal noise, this gives a draw of the noise given the data.
        """
        trust = torch.ones_like(position[..., :1])
        previous = position
        for _ in range(LANDING_STEPS):
            data, entries = self.slopes(position, scale)
            jacobian = self.matrix(entries)
            factor, failed = torch.linalg.cholesky_ex(jacobian @ jacobian.mT)
            move = (jacobian.mT @ torch.cholesky_solve((observed - data)[..., None], factor))[..., 0]
            length = move.abs().amax(-1, keepdim=True)
            good = length.isfinite() & (failed == 0)[..., None]
            if (good & (length < 100 * self.resolution)).all():
                break
            # A long way is covered in growing strides, and a stride into invalid ground is halved.
            ahead = position + scale * move * (trust / length).clamp(max=1)
            position, previous = ahead.where(good, (position + previous) / 2), position.where(good, previous)
            trust = torch.where(good, 1.2 * trust, trust / 2)
        return position


def _independent_groups(pattern: Tensor) -> Tensor:
    """A greedy colouring of the columns, such that no row depends on two columns of one colour."""
    columns = pattern.T.cpu().numpy()
    taken = torch.zeros_like(pattern.T, device="cpu").numpy()
    groups: list[int] = []
    used = 0
    for column in columns:
        group = int(taken[: used + 1, column].any(1).argmin())
        taken[group] |= column
        groups.append(group)
        used = max(used, group + 1)
    return torch.tensor(groups, device=pattern.device)


class _Differenced(torch.autograd.Function):
    """A black box whose gradient costs a simulation for each group of coordinates, not for each coordinate."""

    @staticmethod
    def forward(context: Any, position: Tensor, scale: Tensor, coordinates: Coordinates) -> Tensor:
        context.coordinates, context.scale = coordinates, scale
        data, context.entries = coordinates.slopes(position.detach(), scale)
        return data

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        coordinates = context.coordinates
        gradient = outer.new_zeros(*outer.shape[:-1], coordinates.size)
        gradient.index_add_(-1, coordinates.columns, context.entries * outer[..., coordinates.rows])
        return gradient / context.scale, None, None
