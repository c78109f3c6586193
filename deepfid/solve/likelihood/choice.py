"""Which likelihood a model has."""

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.seeds import stream
from deepfid.generator.laws.model import LawModel
from deepfid.generator.marginals import CorrelatedBlock, NormalBlock
from deepfid.generator.model import Model
from deepfid.generator.split import dependence
from deepfid.solve.likelihood.effects import Effects
from deepfid.solve.likelihood.interface import Likelihood, Weighable
from deepfid.solve.likelihood.latent import LatentEffects
from deepfid.solve.likelihood.normal import NormalRows
from deepfid.solve.likelihood.searched import SearchedCells, search_obstacle
from deepfid.solve.likelihood.separate import SeparateNoise
from deepfid.solve.likelihood.shared import SharedNoise
from deepfid.solve.likelihood.stated import StatedLaw
from deepfid.solve.noise_solver import density_obstacle
from deepfid.solve.regression import Regression, is_regression

DENSEST = 100_000  # slopes of rows in effects; beyond this a chain's steps are cheaper
SCATTER = 0.3  # of those points about the start, in the parameters' own sizes
PROBES = 4  # points at which the structure is looked for; one could hide a dependence by chance


def weighable(model: Model, near: Tensor | None = None) -> Weighable | str | None:
    """The likelihood of data that do not fix the noise; why it cannot be had; or None if it is not needed.

    Without points `near` (..., p) the data, structure is looked for around the start.
    """
    traits, rng = model.traits, stream(0, "structure")
    shifts = torch.from_numpy(rng.normal(0, SCATTER, (PROBES, len(model.names))))
    theta = model.space.scatter(model.space.start, shifts) if near is None else _spread_over(near)
    if isinstance(model, LawModel):
        if model.latent_size:
            return LatentEffects(model, Effects.stated(model), theta)
        return None if model.law.differentiable and model.recording is None else StatedLaw(model)
    if model.noise.size > model.size and not traits.discrete and traits.gradients is not None:
        effects = Effects.found(model, theta, rng) if model.noise.size <= limits.LATENT_NOISE else None
        if effects is not None and effects.places.numel() <= DENSEST:
            return LatentEffects(model, effects, theta)
    if model.recording is None and not traits.discrete:
        return None
    obstacle = search_obstacle(model)
    return f"The data are discrete or censored. {obstacle}" if obstacle else SearchedCells(model)


def likelihood_of(model: Model, near: Tensor, rng: np.random.Generator) -> Likelihood | str:
    """The likelihood for theta like those in `near` (..., p), or else why none can be derived."""
    if is_regression(model):
        return NormalRows(Regression([model]))
    model = model.for_refits() if isinstance(model, LawModel) else model
    if found := weighable(model, near) or density_obstacle(model, latent=True):
        return found
    theta = _spread_over(near)
    if model.traits.diagonal:
        return SeparateNoise(model, theta)
    if not model.noise.continuous:
        return "Some of the latent noise is discrete."
    pattern = dependence(model, theta, rng)
    if not pattern.any(1).all():
        return "Some observations have no noise."
    kinds = [
        torch.full((b.size,), not isinstance(b, NormalBlock | CorrelatedBlock)) for b in model.noise.blocks
    ]
    other = pattern[:, torch.cat(kinds)]
    if model.noise.size > model.size and ((other.sum(0) > 1).any() or (other.sum(1) > 1).any()):
        return "The latent noise is not normal."
    return SharedNoise(model, pattern, theta)


def _spread_over(near: Tensor) -> Tensor:
    near = near.reshape(-1, near.shape[-1])
    return near[torch.linspace(0, len(near) - 1, PROBES).long()]
