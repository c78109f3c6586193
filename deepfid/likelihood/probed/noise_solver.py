"""Solve f(z, theta) = x for the noise z, in models with one noise value for each observation."""

import math

import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.seeds import stream
from deepfid.likelihood.probed.coupled import CoupledSolver
from deepfid.models.derivatives import at_each
from deepfid.models.model import Model
from deepfid.numerics.roots import EVERY, Equations, Rows

# Lengths are in the noise's standard coordinates.
_TOLERANCE = 1e-5  # of the last step to a root, which leaves an error far below anything that moves a density
_COARSE = 0.4  # the tolerance is at least the rounding error to this power, as secants in float32 need
_WARM_SPAN = 1e-3  # of the first secant from a warm start
_ULPS = 4  # rounding errors in a simulated value
# The search goes this factor times as far as this normal score: far beyond any noise, yet not without end, so
# that a missing root shows.
_FAR_SCORE, _FAR_FACTOR = 7.0, 6
_FURTHEST = 1e15  # however heavy the tails
_TRIPS, _FEW_TRIPS, _LARGE = 12, 2, 300  # round trips: few past this many observations, as each costs m^3
_SAME_ROOT = 1e-3  # spreads; far more than the solver's error, so a larger one means another root


def solve_noise(model: Model, x: Tensor, theta: Tensor) -> Tensor:
    """z (N, m) for x (N, m) and theta (N, p), with NaN where there is no solution.

    When x is affine in z, the solution is returned even if it lies outside the noise's support.
    """
    if model.structure.affine:
        low, high = model.noise.median, model.noise.upper_point
        ends = low.expand_as(x), high.expand_as(x)
        (base,), (raised,) = at_each(model, lambda z, at: [model.run(z, at)], ends, theta)
        return torch.addcmul(low, (x - base).div_(raised - base), high - low)
    if model.structure.diagonal:
        return solve_each(model, x, theta)
    return CoupledSolver(model, theta).solve(x, theta).z


def solve_each(model: Model, x: Tensor, theta: Tensor, warm_start: Tensor | None = None) -> Tensor:
    """m monotone equations in one unknown each. A row is NaN unless all of them have roots."""
    if (known := model.noise_of(x, theta)) is not None:
        return known
    noise, equations = model.noise, _equations(model, x, theta)
    tolerance = max(_TOLERANCE, model.simulator.rounding**_COARSE)

    def by_secants(equations: Equations, start: Tensor, span: float) -> Tensor:
        value, beside = (equations.function(EVERY, point) for point in (start, start + span))
        roots = equations.by_secants(start, value, (beside - value) / span, tolerance)
        return roots.point.where(roots.found.all(1, keepdim=True), math.nan)

    # Try a short cut first, and leave the rows that it fails on to a search from the median.
    if model.structure.stepwise:
        roots, rest = equations.by_exponentials()
    elif warm_start is not None:
        roots = by_secants(equations, noise.to_standard(warm_start), _WARM_SPAN)
        rest = roots.isnan().any(1).nonzero()[:, 0]
    else:
        return noise.from_standard(by_secants(equations, torch.zeros_like(x), 1.0))
    if len(rest):
        roots[rest] = by_secants(equations.only(rest), torch.zeros_like(x[rest]), 1.0)
    return noise.from_standard(roots)


def density_obstacle(model: Model, latent: bool = False, tried: bool = True) -> str | None:
    """Why the fiducial density cannot be evaluated, or None if it can.

    `latent` allows more noise than data. `tried` also checks, on simulated data, that shared noise can be
    recovered.
    """
    structure, noise = model.structure, model.noise
    if model.censoring is not None:
        return "The data are censored or rounded."
    if structure.discrete or not (noise.continuous or noise.size > structure.size):
        return "The data or the noise are discrete."
    if structure.gradients is None:
        return "The simulator is not smooth in its parameters."
    if noise.size < structure.size:
        return "There are fewer noise values than observations."
    if noise.size > structure.size:
        if not latent:
            return "There are more noise values than observations."
        too_many = noise.size > limits.LATENT_NOISE
        return f"There are more than {limits.LATENT_NOISE:,} noise values." if too_many else None
    if structure.diagonal:
        return None if structure.monotone else "An observation does not rise or fall steadily with its noise."
    if structure.size > limits.COUPLED_OBSERVATIONS:
        return f"More than {limits.COUPLED_OBSERVATIONS:,} observations share noise values."
    return "The noise cannot be recovered from the data." if tried and not _round_trips(model) else None


def has_density(model: Model) -> bool:
    """Whether the data and theta fix the noise, smoothly, so that the fiducial density can be evaluated."""
    return density_obstacle(model, tried=False) is None


@torch.no_grad()
def _round_trips(model: Model) -> bool:
    """Whether solving simulated data gives back the noise that made them, as a unique root would."""
    z = model.noise.sample(stream(0, "round trip"), _TRIPS if model.size <= _LARGE else _FEW_TRIPS)
    theta = model.space.start.expand(len(z), -1)
    x = model.run(z, theta)
    errors = ((solve_noise(model, x, theta) - z) / model.noise.spread).abs().amax(1)
    return bool((errors[x.isfinite().all(1)] < _SAME_ROOT).all())


def _equations(model: Model, x: Tensor, theta: Tensor) -> Equations:
    def simulate(rows: Rows, standard: Tensor) -> Tensor:
        return model(noise.from_standard(standard), theta[rows])

    noise = model.noise
    far = torch.stack([noise.at_score(-_FAR_SCORE), noise.at_score(_FAR_SCORE)])
    lower, upper = (_FAR_FACTOR * noise.to_standard(far)).clamp(-_FURTHEST, _FURTHEST)
    return Equations(simulate, x, lower, upper, _ULPS * model.simulator.rounding)
