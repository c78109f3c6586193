"""What the latent and surface samplers learn before they move: the model's structure, and where to start.

A chain starts from fresh noise and parameters near the pilot estimate, carried to the surface f = x by the
shortest way. For a model that is linear in normal noise this is a draw of the noise given the data, so the
warm-up has only the parameters left to find.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import ModelError
from deepfid.inverses.pilot import pilot
from deepfid.models.model import Model
from deepfid.models.split import dependence, discrete_noise
from deepfid.samplers.coordinates import Coordinates
from deepfid.samplers.surface_jacobian import Blocks

PROBES = 8
NEWTON_STEPS = 120


@dataclass
class Layout:
    """A batch of data sets, in the coordinates in which chains move."""

    coordinates: Coordinates
    observed: Tensor  # (D, m), without the constant observations
    centre: Tensor  # (D, 1, d)
    scale: Tensor  # (D, 1, d): a typical change of each coordinate
    probes: Tensor  # parameters at which the structure was found
    pattern: Tensor

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.coordinates)

    def scatter(self, rows: list[int], chains: int, rng: np.random.Generator) -> Tensor:
        """Positions (len(rows), chains, d) that take no account of the data beyond the pilot estimate."""
        shifts = torch.from_numpy(rng.standard_normal((len(rows), chains, self.coordinates.size)))
        shifts[..., : self.coordinates.parameters] *= 0.5
        return self.centre[rows] + self.scale[rows] * shifts

    def project(self, rows: list[int], position: Tensor) -> Tensor:
        """Newton's method towards the surface, in steps that are shortened until they bring it nearer."""
        coordinates, blocks = self.coordinates, self.blocks
        shape = position.shape
        owners = torch.tensor(rows).repeat_interleave(shape[1])
        position, open_ = position.flatten(0, 1).clone(), torch.arange(len(owners))
        reach = torch.ones_like(position[:, :1])
        smooth = torch.cat([torch.ones(coordinates.parameters), ~discrete_noise(coordinates.model)])
        for _ in range(NEWTON_STEPS):
            here, scale, observed = position[open_], self.scale[owners[open_], 0], self.observed[owners[open_]]
            data, entries = coordinates.slopes(here, scale)
            jacobian = blocks.factor(entries * smooth[coordinates.columns])[0]
            move = blocks.lift(jacobian, (observed - data)[:, None])[:, 0].nan_to_num(0, 0, 0)
            size = move.abs().amax(-1, keepdim=True)
            ahead = here + scale * move * (reach / size).clamp(max=1)
            left = blocks.lift(jacobian, (observed - coordinates.simulate(ahead, scale))[:, None])[:, 0]
            better = left.norm(dim=-1, keepdim=True) < move.norm(dim=-1, keepdim=True)
            position[open_] = ahead.where(better, here)
            reach = (1.5 * reach).clamp(max=2).where(better, reach.minimum(size) / 3)
            going = ((size > 1e-4) & (reach > 1e-5))[:, 0]
            open_, reach = open_[going], reach[going]
            if not len(open_):
                break
        return position.view(shape)


def survey(model: Model, observed: Tensor, rng: np.random.Generator) -> Layout:
    space, count = model.space, len(model.names)
    found = pilot(model, observed, rng)
    centre = space.to_free(found.theta)
    centre = centre.where(centre.isfinite(), space.to_free(space.start))
    scale = found.spread / space.log_slopes(centre).exp()
    bounded = space.lower.isfinite() | space.upper.isfinite()
    scale = scale.where(scale.isfinite() & (scale > 0), space.typical.where(~bounded, 1.0))
    # On a log or logit scale, an estimate near its bound has a spread that means nothing.
    scale = scale.clamp(max=1).where(bounded, scale)
    # Widely spread, since a dependence may fade to rounding error at the estimate and matter elsewhere.
    owners = torch.from_numpy(rng.integers(len(observed), size=PROBES))
    shifts = scale[owners] * torch.from_numpy(rng.standard_normal((PROBES, count)))
    near, far = (space.from_free(centre[owners] + width * shifts) for width in (0.5, 3))
    pattern = dependence(model, torch.cat([near[: PROBES // 2], far]), rng)
    _check_constants(model, ~pattern.any(1), near)
    noise = observed.new_ones(len(observed), model.noise.size)
    return Layout(
        Coordinates(model, pattern, observed),
        observed[:, pattern.any(1)],
        torch.cat([centre, 0 * noise], 1)[:, None],
        torch.cat([scale, noise], 1)[:, None],
        near,
        pattern,
    )


def _check_constants(model: Model, noiseless: Tensor, theta: Tensor) -> None:
    data = model(model.noise.median, theta)
    pinning = noiseless & ((data - data[0]).abs() > 0).any(0)
    if pinning.any() or noiseless.all():
        raise ModelError(
            f"Observation {int(pinning.int().argmax()) + 1} of {model.name} has no noise, so it would fix a "
            "parameter exactly and the fiducial distribution has no density.",
            "Give it a noise term, or leave it out and fix that parameter.",
        )
