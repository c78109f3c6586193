"""The likelihood that a generating function implies, and its maximum for a batch of data sets.

With A = df/dz at the z that solves f(z, theta) = x, it is rho(z) / |det A|: the fiducial density without its
last factor. For a curve with normal noise its maximum is least squares.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.generator.model import Model
from deepfid.solve.density import chunk_rows, terms
from deepfid.solve.linalg import dot, log_or_nothing

STEPS = 200
HALVINGS = 20
# In standard errors: the step of a difference, and the longest move.
DIFFERENCE = 1e-3
LONGEST = 5.0
# A search ends when it promises less than this in log likelihood, about 0.003 standard errors.
GAIN = 5e-6


class Frame(NamedTuple):
    """For each search, coordinates that are free of the bounds and measured in standard errors."""

    origin: Tensor  # (N, p)
    axes: Tensor  # (N, p, p), one to a row

    def only(self, rows: Tensor) -> "Frame":
        return Frame(self.origin[rows], self.axes[rows])

    def free(self, point: Tensor) -> Tensor:
        return self.origin + (point[..., None] * self.axes).sum(-2)


def log_likelihood(model: Model, x: Tensor, theta: Tensor) -> Tensor:
    """(N,) at theta (N, p) for data (N, m); minus infinity where theta cannot give them."""
    parts = zip(x.split(chunk_rows(model)), theta.split(chunk_rows(model)), strict=True)
    return log_or_nothing(torch.cat([terms(model, *part).log_likelihood for part in parts]))


def _log_likelihood(model: Model, x: Tensor, free: Tensor) -> Tensor:
    return log_likelihood(model, x, model.space.from_free(free))


def _score(model: Model, x: Tensor, free: Tensor, axes: Tensor) -> Tensor:
    """The slope of the log likelihood along each axis. Differences also serve a NumPy simulator."""
    changes = [
        _log_likelihood(model, x, free + step) - _log_likelihood(model, x, free - step)
        for step in (DIFFERENCE * axes).unbind(1)
    ]
    return torch.stack(changes, 1) / (2 * DIFFERENCE)


def frame_at(model: Model, theta: Tensor, spread: Tensor, rng: np.random.Generator) -> Frame:
    """Axes that whiten the Fisher information, which is the mean square of simulated scores."""
    space, size = model.space, len(model.names)
    # An estimate on a bound is infinitely far away in free coordinates.
    margin = spread.minimum(space.upper - space.lower) / 100
    origin = space.to_free(theta.clamp(space.lower + margin, space.upper - margin))
    rough = torch.diag_embed(spread / space.log_slopes(origin).exp())
    count = 32 + 4 * size
    free, axes = origin.repeat_interleave(count, 0), rough.repeat_interleave(count, 0)
    data = model.run(model.noise.sample(rng, len(free)), space.from_free(free))
    scores = _score(model, data, free, axes / 100).nan_to_num(0, 0, 0).unflatten(0, (-1, count))
    root = torch.linalg.qr(100 * scores / math.sqrt(count), mode="r").R
    whitened = torch.linalg.solve_triangular(root.mT, rough, upper=False)
    return Frame(origin, whitened.where(whitened.isfinite().all((1, 2), keepdim=True), rough))


def maximise(model: Model, x: Tensor, frame: Frame) -> tuple[Tensor, Tensor]:
    """BFGS on all data sets (N, m) at once: the estimates, and whether each is a maximum."""
    free, fitted = frame.origin.clone(), torch.zeros(len(x), dtype=torch.bool)
    rows, point = torch.arange(len(x)), torch.zeros_like(free)
    inverse = torch.eye(free.shape[1], dtype=free.dtype).expand(len(x), -1, -1)
    height, slope = _log_likelihood(model, x, free), _score(model, x, *frame)
    stuck = torch.zeros_like(fitted)
    for _ in range(STEPS):
        step = (inverse * slope[:, None]).sum(-1)
        gain = dot(step, slope) / 2
        # A search that no step improves stands at a kink, as with Laplace noise.
        done = gain.isfinite() & ((gain < GAIN) | stuck)
        free[rows], fitted[rows] = frame.free(point), done
        going = (gain.isfinite() & ~done).nonzero()[:, 0]
        if not len(going):
            break
        state = (rows, x, point, inverse, height, slope, step)
        rows, x, point, inverse, height, slope, step = (part[going] for part in state)
        frame = frame.only(going)
        step, height = _climb(model, x, frame, point, step, height)
        point, before, stuck = point + step, slope, ~step.any(1)
        slope = _score(model, x, frame.free(point), frame.axes)
        inverse = _updated(inverse, step, before - slope)
    return model.space.from_free(free), fitted


def _climb(
    model: Model, x: Tensor, frame: Frame, point: Tensor, step: Tensor, height: Tensor
) -> tuple[Tensor, Tensor]:
    """Halve each step until it gains. Returns the steps, zero where none did, and the new heights."""
    step, height = step * (LONGEST / step.norm(dim=1, keepdim=True)).clamp(max=1), height.clone()
    rows = torch.arange(len(x))
    for _ in range(HALVINGS):
        reached = _log_likelihood(model, x[rows], frame.only(rows).free(point[rows] + step[rows]))
        gained = reached > height[rows]
        height[rows[gained]] = reached[gained]
        rows = rows[~gained]
        if not len(rows):
            break
        step[rows] /= 2
    step[rows] = 0
    return step, height


def _updated(inverse: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The BFGS update of the inverse curvature, skipped where the likelihood did not bend down."""
    bend = dot(step, change)[:, None, None]
    image = (inverse * change[:, None]).sum(-1)
    mixed, square = step[:, :, None] * image[:, None], step[:, :, None] * step[:, None]
    updated = inverse + ((1 + dot(image, change)[:, None, None] / bend) * square - mixed - mixed.mT) / bend
    return updated.where(bend > 1e-12, inverse)
