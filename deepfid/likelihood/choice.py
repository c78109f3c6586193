"""Which likelihood a model has."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.seeds import stream
from deepfid.likelihood.hidden.likelihood import HiddenState
from deepfid.likelihood.hidden.recursion import Recursion
from deepfid.likelihood.interface import FiducialLikelihood, Likelihood
from deepfid.likelihood.probed.noise_solver import density_obstacle
from deepfid.likelihood.probed.searched import SearchedCells, search_obstacle
from deepfid.likelihood.probed.separate import SeparateNoise
from deepfid.likelihood.probed.shared import SharedNoise
from deepfid.likelihood.stated.effects import Effects
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.likelihood.stated.latent import LatentEffects
from deepfid.likelihood.stated.normal import NormalRows
from deepfid.likelihood.stated.regression import Regression, is_regression
from deepfid.models.family_model import FamilyModel
from deepfid.models.marginals import CorrelatedBlock, NormalBlock
from deepfid.models.model import Model
from deepfid.models.probing.split import dependence, find_split

DENSEST = 100_000  # derivatives of rows in the effects; with more, the steps of a Markov chain are cheaper
PROBES = 4  # points at which the structure is looked for; one could hide a dependence by chance
SCATTER = 0.3  # the spread of those points about the start, relative to the parameters' sizes
EXPLOSIVE = 1e3  # a series explodes if it is this many times as large as at the start
MOST_HALVINGS = 8  # of the distance from the start to a point at which the series explodes
_CACHE, _UNKNOWN = "_weighable", object()


def fiducial_likelihood(model: Model, near: Tensor | None = None) -> FiducialLikelihood | str | None:
    """The likelihood of data that do not fix the noise; why it cannot be had; or None if it is not needed.

    Without points `near` (..., p) the data, structure is looked for around the start, once for each model.
    """
    if near is not None:
        theta = _spread_over(near)
        known = None if isinstance(model, FamilyModel) else _cached(model)
        if isinstance(known, HiddenState) and known.recursion.holds(theta):
            return known
        return _fiducial_likelihood(model, theta, stream(0, "structure"))
    if (known := _cached(model)) is _UNKNOWN:
        rng = stream(0, "structure")
        shifts = torch.from_numpy(rng.normal(0, SCATTER, (PROBES, len(model.names))))
        known = _fiducial_likelihood(model, _probe_points(model, shifts), rng)
        vars(model)[_CACHE] = model, known
    return known


def _cached(model: Model) -> Any:
    """The cached likelihood. A copy of a model inherits the cache, but may be censored differently."""
    cached_for, known = vars(model).get(_CACHE, (None, None))
    return known if cached_for is model else _UNKNOWN


def _probe_points(model: Model, shifts: Tensor) -> Tensor:
    """Points around the start, moved closer to it wherever a series explodes and so hides its structure."""
    space = model.space
    if isinstance(model, FamilyModel) or model.noise.size <= model.size:
        return space.perturb(space.start, shifts)
    z = model.noise.sample(stream(0, "tame"))
    for _ in range(MOST_HALVINGS):
        theta = space.perturb(space.start, shifts)
        sizes = model(z, torch.cat([space.start[None], theta])).abs().amax(1)
        exploded = ~(sizes[1:] <= EXPLOSIVE * sizes[0])
        if not exploded.any():
            break
        shifts = shifts.where(~exploded[:, None], shifts / 2)
    return theta


def _fiducial_likelihood(
    model: Model, theta: Tensor, rng: np.random.Generator
) -> FiducialLikelihood | str | None:
    structure = model.structure
    if isinstance(model, FamilyModel):
        if model.latent_size:
            return LatentEffects(model, Effects.stated(model), theta)
        return None if model.family.differentiable and model.censoring is None else FamilyLikelihood(model)
    smooth = not structure.discrete and structure.gradients is not None
    has_latent_noise = model.size < model.noise.size <= limits.LATENT_NOISE
    if smooth and has_latent_noise and (likelihood := _normal_latent_likelihood(model, theta, rng)):
        return likelihood
    if model.censoring is None and not structure.discrete:
        return None
    obstacle = search_obstacle(model)
    return f"The data are discrete or censored. {obstacle}" if obstacle else SearchedCells(model)


def _normal_latent_likelihood(
    model: Model, theta: Tensor, rng: np.random.Generator
) -> FiducialLikelihood | None:
    """For normal noise with one separate value in each row: a hidden state, or else random effects."""
    if not all(isinstance(block, NormalBlock) for block in model.noise.blocks):
        return None
    pattern = dependence(model, theta, rng)
    split = find_split(model, pattern, theta, rng) if pattern.any(1).all() else None
    if split is None:
        return None
    if model.censoring is None and (recursion := Recursion.detect(model, pattern, split, theta)):
        return HiddenState(recursion)
    effects = Effects.detect(model, pattern, split) if split.affine else None
    return LatentEffects(model, effects, theta) if effects and effects.places.numel() <= DENSEST else None


def likelihood_of(model: Model, near: Tensor, rng: np.random.Generator) -> Likelihood | str:
    """The likelihood for theta like those in `near` (..., p), or else why none can be derived."""
    if is_regression(model):
        return NormalRows(Regression([model]))
    model = model.for_refits() if isinstance(model, FamilyModel) else model
    if likelihood := fiducial_likelihood(model, near) or density_obstacle(model, latent=True):
        return likelihood
    theta = _spread_over(near)
    if model.structure.diagonal:
        return SeparateNoise(model, theta)
    if not model.noise.continuous:
        return "Some of the latent noise is discrete."
    pattern = dependence(model, theta, rng)
    if not pattern.any(1).all():
        return "Some observations have no noise."
    not_normal = [
        torch.full((block.size,), not isinstance(block, NormalBlock | CorrelatedBlock))
        for block in model.noise.blocks
    ]
    links = pattern[:, torch.cat(not_normal)]
    one_to_one = (links.sum(0) <= 1).all() and (links.sum(1) <= 1).all()
    if model.noise.size > model.size and not one_to_one:
        return "The latent noise is not normal."
    return SharedNoise(model, pattern, theta)


def _spread_over(near: Tensor) -> Tensor:
    near = near.reshape(-1, near.shape[-1])
    return near[torch.linspace(0, len(near) - 1, PROBES).long()]
