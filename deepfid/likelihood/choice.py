"""Which likelihood a model has. A formula states it, and a simulator is probed for it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.seeds import stream
from deepfid.formula.curve import CurveModel
from deepfid.formula.series import RHO
from deepfid.likelihood.hidden.likelihood import HiddenState
from deepfid.likelihood.hidden.recursion import Recursion
from deepfid.likelihood.interface import FiducialLikelihood, Likelihood, Unsupported
from deepfid.likelihood.mixed.design import Design
from deepfid.likelihood.mixed.likelihood import LinearMixed
from deepfid.likelihood.probed.noise_solver import density_obstacle
from deepfid.likelihood.probed.searched import SearchedIntervals, search_obstacle
from deepfid.likelihood.probed.separate import SeparateNoise
from deepfid.likelihood.probed.shared import SharedNoise
from deepfid.likelihood.stated.effects import Effects
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.likelihood.stated.latent import LatentEffects
from deepfid.likelihood.stated.normal import NormalRows
from deepfid.likelihood.stated.regression import has_program, is_regression
from deepfid.likelihood.stated.serial import SerialRows
from deepfid.models.family_model import FamilyModel
from deepfid.models.marginals import CorrelatedBlock, NormalBlock
from deepfid.models.model import Model
from deepfid.models.probing.split import dependence, find_split

DENSEST = 100_000  # derivatives of rows in the effects; with more, the steps of a Markov chain are cheaper
PROBES = 4  # points at which the structure is looked for; one could hide a dependence by chance
SCATTER = 0.3  # the spread of those points about the start, relative to the parameters' sizes
EXPLOSIVE = 1e3  # a series explodes if it is this many times as large as at the start
MOST_HALVINGS = 8  # of the distance from the start to a point at which the series explodes


def fiducial_likelihood(model: Model, others: Sequence[CurveModel] = ()) -> FiducialLikelihood | None:
    """The likelihood that gives the fiducial density; None for a simulator whose density needs none.

    `others` are further tables of one formula, which it then serves too.

    Raises:
        Unsupported: if the data are discrete or censored, and their chances cannot be found.
    """
    if not isinstance(model, FamilyModel):
        rng = stream(0, "structure")
        return _where_noise_is_not_fixed(model, _around_start(model, rng), rng)
    if isinstance(model, CurveModel) and (design := Design.stated(model)):
        return LinearMixed(model, design)
    if model.latent_size:
        return LatentEffects(model, Effects.stated(model), _around_start(model, stream(0, "structure")))
    if model.family.links_rows and RHO in model.names and has_program(model):
        return SerialRows(model)
    return NormalRows(model, others) if is_regression(model) else FamilyLikelihood(model, others)


def likelihood_of(model: Model, near: Tensor, known: Likelihood | None = None) -> Likelihood:
    """The likelihood for theta like those in `near` (..., p). One that is `known` stays, if it holds there.

    Raises:
        Unsupported: if none can be derived.
    """
    if isinstance(model, FamilyModel):
        stated = known or fiducial_likelihood(model)
        assert stated is not None
        return stated
    near, rng = near.reshape(-1, near.shape[-1]), stream(0, "structure")
    theta = near[torch.linspace(0, len(near) - 1, PROBES).long()]
    if known is not None and (not isinstance(known, HiddenState) or known.recursion.holds(theta)):
        return known
    return _where_noise_is_not_fixed(model, theta, rng) or _by_solving_for_noise(model, theta, rng)


def _around_start(model: Model, rng: np.random.Generator) -> Tensor:
    """Points around the start, moved closer to it wherever a series explodes and so hides its structure."""
    space, shifts = model.space, torch.from_numpy(rng.normal(0, SCATTER, (PROBES, len(model.names))))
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


def _where_noise_is_not_fixed(
    model: Model, theta: Tensor, rng: np.random.Generator
) -> FiducialLikelihood | None:
    """For a simulator with normal latent noise, or with discrete or censored data."""
    structure = model.structure
    smooth = not structure.discrete and structure.gradients is not None
    has_latent_noise = model.size < model.noise.size <= limits.LATENT_NOISE
    if smooth and has_latent_noise and (likelihood := _with_normal_latent_noise(model, theta, rng)):
        return likelihood
    if model.censoring is None and not structure.discrete:
        return None
    if obstacle := search_obstacle(model):
        raise Unsupported(f"The data are discrete or censored. {obstacle}")
    return SearchedIntervals(model)


def _with_normal_latent_noise(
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


def _by_solving_for_noise(model: Model, theta: Tensor, rng: np.random.Generator) -> Likelihood:
    if obstacle := density_obstacle(model, latent=True):
        raise Unsupported(obstacle)
    if model.structure.diagonal:
        return SeparateNoise(model, theta)
    if not model.noise.continuous:
        raise Unsupported("Some of the latent noise is discrete.")
    pattern = dependence(model, theta, rng)
    if not pattern.any(1).all():
        raise Unsupported("Some observations have no noise.")
    not_normal = [
        torch.full((block.size,), not isinstance(block, NormalBlock | CorrelatedBlock))
        for block in model.noise.blocks
    ]
    links = pattern[:, torch.cat(not_normal)]
    one_to_one = (links.sum(0) <= 1).all() and (links.sum(1) <= 1).all()
    if model.noise.size > model.size and not one_to_one:
        raise Unsupported("The latent noise is not normal.")
    return SharedNoise(model, pattern, theta)
