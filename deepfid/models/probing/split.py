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

# Normal scores at which a candidate is tried: dense near the centre, and sparse far into the tails.
GRID = (-5.0, -3.5, -2.5, -2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.5, 5.0)
REACH = 0.85  # the solvable noise must reach this share of simulated observations, or too many solves fail
ROUNDING = 64 * torch.finfo(torch.float64).eps  # what a simulator's arithmetic may pile up in one value
STRAIGHT = 1e-9  # tolerance, relative to a curve's span; a line is solved in one step, so it must be exact
TARGETS = 16  # data sets simulated at each theta: enough to estimate the reach roughly
CHUNK = Budget(1_000_000)  # noise values in one simulation, to bound memory
# Bonuses that rank candidates: first by the user's hint, then by being affine, then by reach (at most 1).
STRAIGHT_MERIT, UNHINTED_MERIT = 2, 4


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


def independent_groups(pattern: Tensor) -> Tensor:
    """A greedy colouring of the columns, such that no row depends on two columns of one colour."""
    columns = pattern.T.cpu().numpy()
    taken = np.zeros(columns.shape, dtype=bool)
    groups: list[int] = []
    used = 0
    for column in columns:
        group = int(taken[: used + 1, column].any(1).argmin())
        taken[group] |= column
        groups.append(group)
        used = max(used, group + 1)
    return torch.tensor(groups, device=pattern.device)


def blocks_of(pattern: Tensor) -> tuple[Tensor, Tensor]:
    """The block of each row and of each column; -1 for a noise value that nothing uses."""
    table = pattern.cpu().numpy()
    labels = np.arange(len(table))
    for column in table.T:
        joined = labels[column]
        if len(joined) > 1:
            labels[np.isin(labels, joined)] = joined[0]
    labels = np.unique(labels, return_inverse=True)[1]
    columns = np.where(table.any(0), labels[table.argmax(0)], -1)
    return torch.tensor(labels, device=pattern.device), torch.tensor(columns, device=pattern.device)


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
        reach, straight = _reach(curves, targets), _is_straight(curves)
        merit = torch.where(_is_monotone(curves) & (reach > 0), reach + STRAIGHT_MERIT * straight, -1.0)
        preferred = (reach >= REACH) & (merit > 0) & ~hinted[columns]
        merit = merit + UNHINTED_MERIT * preferred
        better = merit >= best
        best, solvable = merit.where(better, best), columns.where(better, solvable)
        affine = straight.where(better, affine)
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
    unbounded = _is_straight(curves) & (high > low).any(0)
    return share.double().where(~unbounded, 1.0)


def _is_monotone(curves: Tensor) -> Tensor:
    changes, rounding = curves.diff(dim=0), ROUNDING * curves[1:].abs()
    return ~((changes > rounding).any(0) & (changes < -rounding).any(0)).any(0)


def _is_straight(curves: Tensor) -> Tensor:
    grid = curves.new_tensor(GRID)[:, None, None]
    span = curves[-1] - curves[0]
    line = curves[0] + span * (grid - grid[0]) / (grid[-1] - grid[0])
    off_line = (curves - line).abs() > STRAIGHT * span.abs() + ROUNDING * curves.abs()
    return ~off_line.flatten(0, 1).any(0)
