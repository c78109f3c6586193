"""The trial of a simulator that draws its own noise, before any long work."""

import numpy as np
import torch

from deepfid.base.errors import ModelError
from deepfid.generator.blackbox.simulator import OwnNoise
from deepfid.generator.function import GeneratingFunction, Traits

TRIAL_ROWS = 7  # a batch size that is seldom the number of observations too
TRIAL_WIDTH = 0.1  # of the scatter about the start


def probe_own_noise(model: GeneratingFunction, simulator: OwnNoise) -> Traits:
    """Refuse a simulator that a seed does not decide, or that gives every row of a batch the same noise."""
    space = model.space
    start = space.start.expand(TRIAL_ROWS, -1)
    shifts = (
        np.random.default_rng(0).normal(0, TRIAL_WIDTH, start.shape) * (np.arange(TRIAL_ROWS) > 0)[:, None]
    )
    simulator.learn_calling(space.scatter(start, torch.from_numpy(shifts)))
    rngs = [np.random.default_rng(seed) for seed in (0, 0, 1)]
    x, again, other = (simulator.draw(rng, start) for rng in rngs)
    if not torch.cat([x, other]).isfinite().all(1).any():
        raise ModelError(
            f"{simulator.title} returns NaN or infinity at the start ({space.describe(space.start)}).",
            "Start where it is finite, and bound any parameter that must be positive.",
        )
    if not torch.equal(x.nan_to_num(), again.nan_to_num()):
        raise ModelError(
            f"{simulator.title} has hidden randomness: the same generator gave two results.",
            "Take every random value from rng. Seed another library with rng.integers(2**32).",
        )
    if rngs[0].bit_generator.state == np.random.default_rng(0).bit_generator.state and torch.equal(x, other):
        raise ModelError(
            f"{simulator.title} draws nothing from its generator.",
            "Take every random value from rng, as in curve + rng.normal(0, sigma, m).",
        )
    if simulator.batched and (x == x[0]).all() and (other == other[0]).all() and not torch.equal(x, other):
        raise ModelError(
            f"{simulator.title} gives every row of a batch the same noise.",
            "Draw with size=(batch, m), or write it for one draw.",
        )
    whole = bool((x == x.round())[x.isfinite()].all())
    return Traits(simulator.size, None, whole, False, False, False, False, 0)
