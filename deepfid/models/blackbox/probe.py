"""Check a simulator that draws its own noise with a few calls, before any long work."""

import numpy as np
import torch

from deepfid.base.errors import ModelError
from deepfid.models.blackbox.simulator import OwnNoise
from deepfid.models.function import GeneratingFunction, Structure

TRIAL_ROWS = 7  # a batch size that seldom equals the number of observations, so the axes can be told apart
TRIAL_WIDTH = 0.1  # the relative spread of the trial parameters about the start


def probe_own_noise(model: GeneratingFunction, simulator: OwnNoise) -> Structure:
    """Refuse a simulator that a seed does not reproduce, or that shares noise among a batch's rows."""
    space = model.space
    start = space.start.expand(TRIAL_ROWS, -1)
    shifts = np.random.default_rng(0).normal(0, TRIAL_WIDTH, start.shape)
    shifts[0] = 0  # The first point is the start itself.
    simulator.choose_batching(space.perturb(start, torch.from_numpy(shifts)))
    rngs = [np.random.default_rng(seed) for seed in (0, 0, 1)]
    x, repeated, reseeded = (simulator.draw(rng, start) for rng in rngs)
    if not torch.cat([x, reseeded]).isfinite().all(1).any():
        raise ModelError(
            f"{simulator.title} returns NaN or infinity at the start ({space.describe(space.start)}).",
            "Start where it is finite, and bound any parameter that must be positive.",
        )
    if not torch.equal(x.nan_to_num(), repeated.nan_to_num()):
        raise ModelError(
            f"{simulator.title} has hidden randomness: the same generator gave two results.",
            "Take every random value from rng. Seed another library with rng.integers(2**32).",
        )
    generator_unused = rngs[0].bit_generator.state == np.random.default_rng(0).bit_generator.state
    if generator_unused and torch.equal(x, reseeded):
        raise ModelError(
            f"{simulator.title} draws nothing from its generator.",
            "Take every random value from rng, as in curve + rng.normal(0, sigma, m).",
        )
    rows_alike = (x == x[0]).all() and (reseeded == reseeded[0]).all()
    if simulator.batched and rows_alike and not torch.equal(x, reseeded):
        raise ModelError(
            f"{simulator.title} gives every row of a batch the same noise.",
            "Draw with size=(batch, m), or write it for one draw.",
        )
    integer_valued = bool((x == x.round())[x.isfinite()].all())
    return Structure(
        size=simulator.size,
        gradients=None,
        discrete=integer_valued,
        diagonal=False,
        monotone=False,
        affine=False,
        elementwise=False,
        order=0,
    )
