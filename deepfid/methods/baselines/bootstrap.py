"""The parametric bootstrap: fit, simulate data sets at the estimate, and fit each of them again.

This is a frequentist comparison, not a fiducial method. The refitted estimates are the draws, so its
intervals are percentile intervals. The estimate maximises the likelihood rho(z) / |det A|, which comes from
the simulator as the fiducial density does; for a curve with normal noise that is least squares.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import ModelError, SamplingError
from deepfid.generator.model import Model
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.solve.density import chunk_rows, terms
from deepfid.solve.linalg import dot, total
from deepfid.solve.pilot import pilot

STEPS = 200
HALVINGS = 20
# In standard errors: the step of a difference, and the longest move.
DIFFERENCE = 1e-3
LONGEST = 5.0
# A search ends when it promises less than this in log likelihood, about 0.003 standard errors.
GAIN = 5e-6
UNFITTED_SHARE = 0.01
_BATCH_VALUES = 2_000_000


class Frame(NamedTuple):
    """For each search, coordinates that are free of the bounds and measured in standard errors."""

    origin: Tensor  # (N, p)
    axes: Tensor  # (N, p, p), one to a row

    def only(self, rows: Tensor) -> "Frame":
        return Frame(self.origin[rows], self.axes[rows])

    def free(self, point: Tensor) -> Tensor:
        return self.origin + (point[..., None] * self.axes).sum(-2)


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    """Draws for each row of `observed` (D, m)."""
    estimate, spread = pilot(model, observed, rng)
    # The second search starts from better coordinates.
    for _ in range(2):
        frame = _frame(model, estimate, spread, rng)
        estimate, fitted = _maximise(model, observed, frame)
    rows = max(_BATCH_VALUES // (model.size + len(model.names) ** 2), 1)
    refits = []
    for owners in fitted.nonzero()[:, 0].repeat_interleave(settings.draws).split(rows):
        if len(owners):
            data = model.run(model.noise.sample(rng, len(owners)), estimate[owners])
            theta, found = _maximise(model, data, frame.only(owners))
            refits.append(theta.where(found[:, None], math.nan))
    in_order = iter(torch.cat(refits).split(settings.draws) if refits else ())
    return [
        _outcome(model, point, next(in_order).numpy()) if good else _no_maximum(model)
        for point, good in zip(estimate, fitted, strict=True)
    ]


def _log_likelihood(model: Model, x: Tensor, free: Tensor) -> Tensor:
    parts, rows = [], chunk_rows(model)
    for data, theta in zip(x.split(rows), model.space.from_free(free).split(rows), strict=True):
        found = terms(model, data, theta)
        slopes = found.noise_slopes
        stretch = total(slopes.abs().log()) if slopes.ndim == 2 else torch.linalg.slogdet(slopes).logabsdet
        parts.append(total(found.log_noise) - stretch)
    return torch.cat(parts).nan_to_num(-math.inf, -math.inf, -math.inf)


def _score(model: Model, x: Tensor, free: Tensor, axes: Tensor) -> Tensor:
    """The slope of the log likelihood along each axis. Differences also serve a NumPy simulator."""
    changes = [
        _log_likelihood(model, x, free + step) - _log_likelihood(model, x, free - step)
        for step in (DIFFERENCE * axes).unbind(1)
    ]
    return torch.stack(changes, 1) / (2 * DIFFERENCE)


def _frame(model: Model, theta: Tensor, spread: Tensor, rng: np.random.Generator) -> Frame:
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


def _maximise(model: Model, x: Tensor, frame: Frame) -> tuple[Tensor, Tensor]:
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


def _outcome(model: Model, estimate: Tensor, refits: np.ndarray) -> Draws:
    values = refits[np.isfinite(refits).all(1)]
    lost = len(refits) - len(values)
    diagnostics = {
        "ess": float(len(values)),
        "proposals": len(refits),
        "invalid": lost,
        "estimate": dict(zip(model.names, estimate.tolist(), strict=True)),
    }
    message = f"{lost:,} of {len(refits):,} bootstrap data sets had no maximum of the likelihood"
    remedy = "The data may be too few for this model. Use method='exact'."
    if 2 * lost > len(refits):
        return Draws(values[:0], diagnostics, error=SamplingError(f"{message}.", remedy))
    doubt = Doubt("invalid-proposals", f"{message}, and were left out.", remedy)
    return Draws(values, diagnostics, [doubt] if lost > UNFITTED_SHARE * len(refits) else [])


def _no_maximum(model: Model) -> Draws:
    error = ModelError(
        f"The likelihood of {model.name} has no regular maximum for these data, so the bootstrap does not "
        "apply. The estimate runs away, or lies on the edge of a support that depends on the parameters.",
        "Use method='exact', which needs no maximum.",
    )
    return Draws.failed(len(model.names), error)
