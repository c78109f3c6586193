"""Encoder or solver: the rule behind `inverse="auto"`, as measured by experiments/encoder_or_solver.py.

The solver starts every proposal from one pilot estimate. That fails when the noise moves the answer out of
the pilot's basin: AFC then keeps only the proposals near the pilot, and its intervals are too short. So the
solver is first tried on problems whose answers are known, planted as far out as an interval reaches.
"""

import math

import numpy as np
import torch
from torch import Tensor

from deepfid.base.seeds import stream
from deepfid.likelihood.locating.pilot import pilot
from deepfid.methods.afc.refinement import SOLVER_STEPS, refine
from deepfid.models.model import Model

# Enough to measure the solved share to 0.03, around a few data sets, unless memory forbids.
PROBLEMS = 96
DATASETS = 4
MOST_VALUES = 500_000
# Answers are planted within this many pilot spreads.
REACH = 2.0
# A problem is solved when this share of its first distance is left.
SOLVED_DISTANCE = 0.01
# A solver that finds a smaller share of the planted answers shortens the intervals.
LEAST_SOLVED = 0.9
# Planted answers go at most this share of the way to a bound, as the solver's steps do.
TOWARDS_BOUND = 0.9
# A small model's encoder saves a third or more of each proposal's time, which repays training by this many.
REPAYING_PROPOSALS = 3_000_000
# With more noise values than this, the encoder costs as much as the steps that it saves.
SMALL_NOISE = 40


def prefers_encoder(model: Model, observed: Tensor, proposals: float, seed: int = 0) -> bool:
    """Whether to train an encoder for this many proposals in all, on data like `observed` (D, m)."""
    if model.inverse is not None:
        return False
    if model.structure.gradients is None:
        return True
    decodes = model.structure.gradients == "automatic" and not model.summarised
    if decodes and model.noise.size <= SMALL_NOISE and proposals >= REPAYING_PROPOSALS:
        return True
    return solved_share(model, observed, stream(seed, "solver trial")) < LEAST_SOLVED


@torch.no_grad()
def solved_share(model: Model, observed: Tensor, rng: np.random.Generator) -> float:
    """The share of planted problems around the data sets (D, m) that the solver gets right."""
    stride = math.ceil(len(observed) / DATASETS)
    estimate, space = pilot(model, observed[::stride].cpu(), rng), model.space
    count = min(PROBLEMS, max(MOST_VALUES // (model.size * len(model.names)), DATASETS))
    rows = torch.arange(count) % len(estimate.theta)
    start, reach = estimate.theta[rows], REACH * estimate.spread[rows]
    low = (start - reach).maximum(start + TOWARDS_BOUND * (space.lower - start))
    high = (start + reach).minimum(start + TOWARDS_BOUND * (space.upper - start))
    z = model.draw_noise(rng, count)
    x = model.run(z, torch.lerp(low, high, torch.from_numpy(rng.random(start.shape))))
    valid = x.isfinite().all(dim=1)
    if not valid.any():
        return 1.0  # An encoder would have nothing to learn from either.
    before, after = (refine(model, x[valid], z[valid], start[valid], steps)[1] for steps in (0, SOLVER_STEPS))
    return float((after.isfinite() & (after <= SOLVED_DISTANCE * before)).double().mean())
