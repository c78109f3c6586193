"""Which noise values each observation depends on, and which of them can be solved for.

With more noise than data, z is split into a latent part u and a solvable part e with one value for each
observation, such that df/de is diagonal: e_i moves x_i and nothing else. Given u and theta, e then follows
from the data by m separate equations in one unknown.

Both the pattern and the split are found by running the simulator, so they need no gradients and do not depend
on the order of z. A candidate for e_i must move x_i monotonically, or the equation has several roots, and far
enough, or it has none.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.models.model import Model
from deepfid.models.probing.traces import off_chord, turns

# Normal scores at which a candidate is tried: dense near the centre, and sparse far into the tails.
GRID = (-5.0, -3.5, -2.5, -2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.5, 5.0)
REACH = 0.85  # the solvable noise must reach this share of simulated observations, or too many solves fail
ROUNDING = 64 * torch.finfo(torch.float64).eps  # what a simulator's arithmetic may pile up in one value
AFFINE = 1e-9  # tolerance, relative to a curve's span; a line is solved in one step, so it must be exact
TARGETS = 16  # data sets simulated at each theta: enough to estimate the reach roughly
CHUNK = Budget(1_000_000)  # noise values in one simulation, to bound memory
# Bonuses that rank candidates: first by the user's hint, then by being affine, then by reach (at most 1).
AFFINE_MERIT, UNHINTED_MERIT = 2, 4


@dataclass(frozen=True)
class Split:
    """Indices of z: `solvable[i]` moves observation i alone. `affine` if it does so in a straight line."""

    solvable: Tensor
    latent: Tensor
    affine: bool


def dependence(model: Model, theta: Tensor, rng: np.random.Generator) -> Tensor:
    """(m, n) booleans: whether redrawing noise value j moved observation i at any row of `theta`."""
    size = model.noise.size
    pattern = torch.zeros(size, model.size, dtype=torch.bool, device=theta.device)
    columns = torch.arange(size, device=theta.device)
    for parameters in theta:
        z, fresh = model.noise.sample(rng, 2).to(theta.device)
        before = model(z, parameters)
        for chunk in columns.split(CHUNK.items(size)):
            after = model(torch.where(chunk[:, None] == columns, fresh, z), parameters)
            pattern[chunk] |= (after - before).abs() > ROUNDING * (before.abs() + before.abs().nanmedian())
    return pattern.T


def discrete_noise(model: Model) -> Tensor:
    """(n,) booleans: the noise values that have no density."""
    return torch.cat([torch.full((block.size,), not block.continuous) for block in model.noise.blocks])


def find_split(model: Model, pattern: Tensor, theta: Tensor, rng: np.random.Generator) -> Split | None:
    """The best split at the rows of `theta`, or None if some observation has no usable noise of its own.

    Observations that depend on no noise are left out.

    `model.latent` only breaks ties between usable candidates, so a wrong hint does no harm.
    """
    private = pattern & (pattern.sum(0) == 1) & ~discrete_noise(model)
    noisy = pattern.any(1)
    private = private[noisy]
    if not private.any(1).all():
        return None
    hinted = torch.zeros_like(pattern[0])
    if model.latent is not None:
        hinted = torch.isin(torch.arange(len(hinted)), torch.tensor(model.latent, dtype=torch.long))
    best = torch.full((len(private),), -1.0, dtype=theta.dtype, device=theta.device)
    solvable = torch.zeros_like(best, dtype=torch.long)
    affine = torch.zeros_like(best, dtype=torch.bool)
    # Every observation tries its first candidate, then its second: they cannot disturb each other.
    order = private.cumsum(1)
    for turn in range(1, int(order.max()) + 1):
        columns = (order >= order[:, -1:].clamp(max=turn)).int().argmax(1)
        curves, targets = _response(model, noisy, columns, theta, rng)
        reach, is_affine = _reach(curves, targets), _is_affine(curves)
        monotone = ~turns(curves, ROUNDING * curves[1:].abs()).any(0)
        merit = torch.where(monotone & (reach > 0), reach + AFFINE_MERIT * is_affine, -1.0)
        preferred = (reach >= REACH) & (merit > 0) & ~hinted[columns]
        merit = merit + UNHINTED_MERIT * preferred
        better = merit >= best
        best, solvable = merit.where(better, best), columns.where(better, solvable)
        affine = is_affine.where(better, affine)
    if (best < 0).any() or _reach(*_response(model, noisy, solvable, theta, rng)).mean() < REACH:
        return None
    latent = torch.ones_like(hinted).index_fill(0, solvable, False).nonzero()[:, 0]
    return Split(solvable, latent, bool(affine.all()))


def _response(
    model: Model, noisy: Tensor, columns: Tensor, theta: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Observations (grid, probes, m) as `columns` run over the grid, and independent ones as targets."""
    scores = theta.new_tensor(rng.standard_normal((len(theta), model.noise.size))).repeat(len(GRID), 1, 1)
    scores[..., columns] = theta.new_tensor(GRID)[:, None, None]
    targets = model(model.noise.sample(rng, TARGETS, len(theta)).to(theta.device), theta)
    return model(model.noise.from_normal(scores), theta)[..., noisy], targets[..., noisy]


def _reach(curves: Tensor, targets: Tensor) -> Tensor:
    """For each observation, the share of targets that lie within the range of its curves."""
    low, high = curves.nan_to_num(torch.inf).amin(0), curves.nan_to_num(-torch.inf).amax(0)
    within = (low <= targets) & (targets <= high)
    share = within.sum((0, 1)) / targets.isfinite().sum((0, 1)).clamp(min=1)
    # A straight line goes on beyond the grid.
    unbounded = _is_affine(curves) & (high > low).any(0)
    return share.double().where(~unbounded, 1.0)


def _is_affine(curves: Tensor) -> Tensor:
    tolerance = AFFINE * (curves[-1] - curves[0]).abs() + ROUNDING * curves.abs()
    return ~(off_chord(curves, GRID) > tolerance).flatten(0, 1).any(0)
