"""Which likelihood a model has."""

import numpy as np
import torch
from torch import Tensor

from deepfid.generator.marginals import CorrelatedBlock, NormalBlock
from deepfid.generator.model import Model
from deepfid.generator.split import dependence
from deepfid.solve.likelihood.interface import Likelihood
from deepfid.solve.likelihood.separate import SeparateNoise
from deepfid.solve.likelihood.shared import SharedNoise
from deepfid.solve.noise_solver import density_obstacle

PROBES = 4  # points at which the structure is looked for; one could hide a dependence by chance


def likelihood_of(model: Model, near: Tensor, rng: np.random.Generator) -> Likelihood | str:
    """The likelihood for theta like those in `near` (..., p), or else why none can be derived."""
    if obstacle := density_obstacle(model, latent=True):
        return obstacle
    near = near.reshape(-1, len(model.names))
    theta = near[torch.linspace(0, len(near) - 1, PROBES).long()]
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
