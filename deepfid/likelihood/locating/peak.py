"""The peak argmax r(theta) of the fiducial density (Theorem 1) and its width, in free coordinates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.base.progress import stage
from deepfid.likelihood.locating.median_fit import STEPS, fit_at_median_noise, into_support
from deepfid.likelihood.locating.relabel import nearest_copy
from deepfid.likelihood.probed.density import chunk_rows, divide, log_density, terms
from deepfid.models.model import Model
from deepfid.models.noise import Noise
from deepfid.numerics.linalg import diagonal, log_or_nothing, triangle

CLIMBS = 60  # steps of Fisher scoring; bounds the work where the density rises without end
SETTLED = 0.05  # in log density; the peak only centres a search, so a smaller gain is not worth a step
# Logs of the factors by which a bounded parameter is made to jump, for starts that are far off or near.
_JUMPS = torch.tensor([-8.0, -1.5, 1.5, 8.0], dtype=torch.float64)
# Multiples of a scoring step that are tried: shorter and longer, as the Fisher information may be far off.
_LENGTHS = torch.tensor([1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 16], dtype=torch.float64)
JUMP_ROUNDS = 6  # enough of the longest jumps to cross 20 orders of magnitude
CHUNKS = 4  # batches of the density that are searched together, to spread Python's overhead for each step
SUPPORT_SCORES = (2.5, 3.5, 5.0)  # the data are brought well inside the support if possible, else barely
STEEPEST_SCORE = 3  # caps dscore/dz, in 1 / spread; near the edge of bounded noise it has no limit
OFF_BOUND = 0.1  # standard errors or typical sizes: clear of a bound, at little cost in fit
VAGUE_BOUNDED, VAGUE = 0.7, 1e-3  # inverse widths that keep the width finite where the data say nothing
DIFFERENCE = 0.1  # the step of a difference, in standard errors: wide enough to see past a kink
LONGEST = 30  # standard errors in a step; far from the peak the quadratic model means little


class Peak(NamedTuple):
    """A row for each data set."""

    centre: Tensor  # (D, p)
    root: Tensor  # (D, p, p): centre + root @ u has about the density's spread when u is standard normal
    log_density: Tensor  # (D,); minus infinity if no theta was found that can give the data
    least_squares: Tensor  # (D, p) in the parameters' own units, NaN for those that it leaves open

    def only(self, rows: Tensor) -> "Peak":
        return Peak(*(part[rows] for part in self))


@stage("maximum")
def find_peak(model: Model, x: Tensor, start: Tensor | None = None, steps: int = STEPS) -> Peak:
    """The peak that is reached from `start` (D, p), or by default from the model's start."""
    relabel = start is None
    start = model.space.start.expand(len(x), -1) if start is None else start
    rows = CHUNKS * chunk_rows(model)
    batches = zip(x.split(rows), start.split(rows), strict=True)
    peaks = [_find(model, *batch, steps, relabel) for batch in batches]
    return Peak(*(torch.cat(parts) for parts in zip(*peaks, strict=True)))


def free_log_density(model: Model, x: Tensor, free: Tensor) -> Tensor:
    """(D, S): the log density of the free coordinates (D, S, p), given x (D, m)."""
    datasets, count, _ = free.shape
    free, rows = free.flatten(0, 1), chunk_rows(model)
    dataset_of = torch.arange(datasets).repeat_interleave(count)
    # Filled in place: small results kept between large batches would fragment the heap.
    logs = model.space.log_jacobian(free)
    for first in range(0, len(free), rows):
        part = slice(first, first + rows)
        data = x.expand(len(dataset_of[part]), -1) if datasets == 1 else x.index_select(0, dataset_of[part])
        logs[part] += log_density(model, data, model.space.from_free(free[part]))
    return log_or_nothing(logs).reshape(datasets, count)


def score_jacobian(model: Model, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """The Jacobian G (D, p, m) of the noise's normal scores in theta, up to sign, and dscore/dz."""
    at = terms(model, x, theta)
    weights = score_weights(model.noise, at.z)
    return (divide(at.noise_derivative, at.jacobian) * weights[:, None]).nan_to_num(0, 0, 0), weights


def score_weights(noise: Noise, z: Tensor) -> Tensor:
    """dscore/dz: how fast the normal score of each noise value (D, m) changes with it."""
    weights = (1 / noise.spread).expand_as(z)
    if not noise.independent:
        return weights
    exact = (noise.log_prob(z) + noise.to_normal(z) ** 2 / 2).exp() * math.sqrt(2 * math.pi)
    return exact.minimum(STEEPEST_SCORE * weights).where(exact > 0, weights)


def _find(model: Model, x: Tensor, start: Tensor, steps: int, relabel: bool) -> Peak:
    space = model.space
    fitted, estimated = fit_at_median_noise(model, x, start, steps)
    fitted = nearest_copy(model, fitted) if relabel else fitted
    free_fit = space.to_free(_off_bounds(model, x, fitted))
    centre, log_peak = _best_start(model, x, free_fit, space.to_free(start))
    for score in SUPPORT_SCORES if model.structure.diagonal else ():
        rows = (~log_peak.isfinite()).nonzero()[:, 0]
        if len(rows):
            centre[rows] = space.to_free(into_support(model, x[rows], space.from_free(centre[rows]), score))
            log_peak[rows] = free_log_density(model, x[rows], centre[rows, None])[:, 0]
    root = width_at(model, x, centre)
    rows = log_peak.isfinite().nonzero()[:, 0]
    for _ in range(min(CLIMBS, steps)):
        if not len(rows):
            break
        centre[rows], gain = _climb(model, x[rows], centre[rows], root[rows], log_peak[rows])
        log_peak[rows] += gain
        root[rows] = width_at(model, x[rows], centre[rows])
        rows = rows[gain > SETTLED]
    return Peak(centre, root, log_peak, fitted.where(estimated, math.nan))


def _best_start(model: Model, x: Tensor, fitted: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The best of the fit, the start, and long jumps in each bounded parameter; and the log density there.

    Least squares can be far from the peak where a parameter also sets the size of the noise.
    """
    bounded = model.space.has_bound
    jumps = (_JUMPS[:, None, None] * torch.eye(len(bounded), dtype=torch.float64)[bounded]).flatten(0, 1)
    points = torch.stack([fitted, start], 1)
    for _ in range(JUMP_ROUNDS):
        points = torch.cat([points, points[:, :1] + jumps], 1)
        log_peak, best = free_log_density(model, x, points).max(1)
        points = points[torch.arange(len(x)), best, None]
        if not best.any():
            break
    return points[:, 0], log_peak


def _off_bounds(model: Model, x: Tensor, theta: Tensor) -> Tensor:
    """theta moved off any bound, which in free coordinates is infinitely far from the mass."""
    space = model.space
    if not space.bounded:
        return theta.clone()
    room = (OFF_BOUND / score_jacobian(model, x, theta)[0].norm(dim=2)).nan_to_num(0, 0, 0)
    room = room.minimum(OFF_BOUND * space.typical)
    return theta.clamp(space.lower + room, space.upper - room)


def width_at(model: Model, x: Tensor, centre: Tensor) -> Tensor:
    """An upper-triangular root (D, p, p) of the inverse Fisher information, in free coordinates."""
    space = model.space
    in_theta = score_jacobian(model, x, space.from_free(centre))[0]
    jacobian = in_theta * space.log_derivatives(centre).exp()[..., None]
    vague = torch.where(space.has_bound, VAGUE_BOUNDED, VAGUE / (centre.abs() + space.typical))
    upper = triangle(torch.cat([jacobian, vague.diag_embed()], 2))
    upper = upper * diagonal(upper).sign()[..., None]
    return torch.linalg.solve_triangular(upper, torch.eye(centre.shape[1], dtype=centre.dtype), upper=True)


def _climb(model: Model, x: Tensor, centre: Tensor, root: Tensor, log_peak: Tensor) -> tuple[Tensor, Tensor]:
    """One step of Fisher scoring, with a line search. Differences see past kinks and edges."""
    around = centre[:, None] + DIFFERENCE * torch.cat([root.mT, -root.mT], 1)
    logs_around = free_log_density(model, x, around)
    ahead, behind = (logs_around - log_peak[:, None]).chunk(2, 1)
    # Beside an edge of the support, the only way on is away from it.
    gradient = torch.where(ahead.isinf(), -behind.clamp_min(0), (ahead - behind) / 2)
    gradient = torch.where(behind.isinf(), ahead.clamp_min(0), gradient).nan_to_num(0, 0, 0) / DIFFERENCE
    gradient = gradient * (LONGEST / gradient.norm(dim=1, keepdim=True)).clamp(max=1)
    line = centre[:, None] + _LENGTHS[:, None] * (root @ gradient[..., None]).mT
    points = torch.cat([centre[:, None], around, line], 1)
    highest, best = torch.cat([log_peak[:, None], logs_around, free_log_density(model, x, line)], 1).max(1)
    return points[torch.arange(len(x)), best], highest - log_peak
