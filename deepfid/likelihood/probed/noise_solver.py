"""Solve f(z, theta) = x for the noise z, in models with one noise value for each observation."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.seeds import stream
from deepfid.models.derivatives import at_each, noise_jacobian
from deepfid.models.model import Model
from deepfid.models.noise import Noise

_ROOT_STEPS = 80  # room for bisection alone to close a bracket
_NEWTON_STEPS = 40  # Newton's method that has not converged by now is not going to
_PRECISION = 1e-9  # in units of the noise's own spread: far below anything that moves the density
_COUPLED_PRECISION = 100 * _PRECISION  # a linear solve loses digits that a single equation keeps
_HALVINGS = 12  # a step that fails at 1/2,048 of its length points the wrong way
_ROOT_ULPS, _COUPLED_ULPS, _STEP_ULPS = 4, 16, 100  # rounding in one value, in a sum, in a solved step
# The bracket is this factor times as wide as these normal scores: far beyond any noise, yet finite, so that a
# missing root shows.
_FAR_SCORE, _FAR_FACTOR = 7.0, 6
_WIDEST = 1e15  # spreads; keeps the bracket finite however heavy the tails
_NEAR = 1e-2  # a secant through points further apart says too little about the distance to the root
_CLOSED = 1e-13  # a bracket this narrow is down to rounding, so it holds a jump and no root
_REACH_TURN = 2  # the step at which `_out_of_reach` is tested; easy roots are found before it, and do not pay
_SECANT_REACH, _BISECTION_REACH = 2, 4  # the longest relative moves, since the bracket's ends are very far
_SLOW, _PATIENCE = 0.7, 3  # every third step, a residual that kept this share of itself forces a bisection
_EXPONENTIAL_STEPS = 6  # each all but cubes the error, so a root that takes more needs a bracket
_LEAST_RATE = 1e-9  # of an exponential; a smaller one is rounding, and the curve is taken for a line
_NARROWEST = 1e-3  # spreads: the least spacing of three points that still shows such a rate
# Two more points that must lie on the exponential, in spacings. They lie past nearly all noise, and unevenly,
# so that no periodic ripple passes through all five.
_CHECK_POINTS = (-4.3, 4.7)
_TRIPS, _FEW_TRIPS, _LARGE = 12, 2, 300  # round trips: few past this many observations, as each costs m^3
_LINE_ULPS = 1024  # rounding errors that a long recursion may pile up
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
    return solve_each(model, x, theta) if model.structure.diagonal else _solve_coupled(model, x, theta)


def is_linear(model: Model, theta: Tensor, noise: Callable[[Tensor], Tensor]) -> bool:
    """Whether f(noise(w), theta) is linear in w, at each row of theta (K, p) at which it is finite."""
    scores = torch.from_numpy(np.random.default_rng(0).normal(0, 2, (len(theta), model.noise.size)))
    simulated = model(noise(torch.stack([0 * scores, scores, -0.4 * scores])), theta)
    tolerance = _LINE_ULPS * model.simulator.rounding * simulated.abs().amax((0, 2))[:, None]
    linear = (simulated[2] - simulated[0] + 0.4 * (simulated[1] - simulated[0])).abs() <= tolerance
    return bool(linear[simulated[0].isfinite().all(1)].all())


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


def solve_each(model: Model, x: Tensor, theta: Tensor) -> Tensor:
    """m monotone equations in one unknown each."""
    if (known := model.noise_of(x, theta)) is not None:
        return known
    if not model.structure.stepwise:
        return _by_secants(model, x, theta)
    z, rest = _by_exponentials(model, x, theta)
    return z.index_copy(0, rest, _by_secants(model, x[rest], theta[rest])) if len(rest) else z


def _bracket(noise: Noise) -> tuple[Tensor, Tensor, list[Tensor]]:
    """In the noise's free coordinates: its median, a typical change, and two ends beyond any root."""
    support = noise.support
    centre = support.to_free(noise.median)
    scale = support.to_free(noise.upper_point) - centre
    ends = [support.to_free(noise.at_score(score)) for score in (-_FAR_SCORE, _FAR_SCORE)]
    ends = [centre + _FAR_FACTOR * (end - centre) for end in ends]
    return centre, scale, [end.clamp(centre - _WIDEST * scale, centre + _WIDEST * scale) for end in ends]


def _by_exponentials(model: Model, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """The roots, and the unsolved rows, in few calls: for a simulator whose cost is mostly per call.

    Each call aims at the root of a + b exp(c z) through three points (Ridders, 1979), which is exact for
    additive and for lognormal noise. A root between two more points that lie on that curve is taken at once.
    """
    support, (centre, scale, (low, high)) = model.noise.support, _bracket(model.noise)
    solved, rows = torch.full_like(x, math.nan), torch.arange(len(x))
    point, width = centre.expand_as(x), scale.expand_as(x)
    for _ in range(_EXPONENTIAL_STEPS):
        offsets = torch.stack([share * width for share in (-1, 0, 1, *_CHECK_POINTS)])
        simulated = model.run(support.from_free(point + offsets).flatten(0, 1), theta.repeat(len(offsets), 1))
        behind, here, ahead, *checks = simulated.view_as(offsets)
        rise = ahead - here
        rate, shares = (rise / (here - behind)).log(), (torch.stack([x, *checks]) - here) / rise
        curved = (rate.expm1() * shares).clamp_min(-1).log1p() / rate
        steps = width * curved.where(rate.abs() > _LEAST_RATE, shares)
        step, slack = steps[0].where(rise.isfinite(), math.nan), _PRECISION * (scale + (point - centre).abs())
        ends = offsets[3:]
        confirmed = ((steps[1:] - ends).abs() <= slack).all(0) & (step > ends[0]) & (step < ends[1])
        arrived = (x - here).abs() <= _ROOT_ULPS * model.simulator.rounding * x.abs()
        at_root = arrived | confirmed | (step.abs() <= slack)
        # Where the three values are equal to rounding there is no curve, so go halfway back to the median.
        moved = (point + step).clamp(low, high).where(~step.isnan(), (point + centre) / 2)
        moved = point.where(arrived, moved)
        done = at_root.all(1)
        solved[rows[done]] = moved[done]
        beyond = (moved == point) & ~at_root & ~step.isnan()
        # Where typical noise makes every value overflow, the density is zero.
        overflows = (behind.isinf() | ahead.isinf() | here.isnan()) & (point == centre)
        rootless = beyond.any(1) | overflows.all(1)
        state = rows, x, theta, moved, (moved - point).abs().clamp(_NARROWEST * scale, scale)
        rows, x, theta, point, width = (part[~done & ~rootless] for part in state)
        if not len(rows):
            break
    return support.from_free(solved), rows


def _by_secants(model: Model, x: Tensor, theta: Tensor) -> Tensor:
    """Secant steps, inside a bracket that bisection narrows."""
    support, (centre, scale, ends) = model.noise.support, _bracket(model.noise)
    low, high = (end.expand_as(x) for end in ends)
    solved, rows = torch.full_like(x, math.nan), torch.arange(len(x))
    last, point = (centre + scale).expand_as(x), centre.expand_as(x)
    last_residual, residual = (model.run(support.from_free(free), theta) - x for free in (last, point))
    rising = torch.where(last_residual < residual, -1.0, 1.0)
    tolerance = _ROOT_ULPS * model.simulator.rounding * x.abs()
    for turn in range(_ROOT_STEPS):
        # A NaN marks the edge of the simulator's domain, so the root lies on the side of the centre.
        past = torch.where(residual.isnan(), point > centre, rising * residual > 0)
        low, high = low.where(past, point), point.where(past, high)
        step = residual * (last - point) / (residual - last_residual)
        size = scale + (point - centre).abs()
        near = (point - last).abs() <= _NEAR * size
        at_root = (residual.abs() <= tolerance) | (near & (step.abs() <= _PRECISION * size))
        rootless = (~at_root & (high - low <= _CLOSED * size)).any(1) | ~residual.isfinite().any(1)
        if turn == _REACH_TURN:
            rootless |= _out_of_reach(model, x, theta, ends)
        done = at_root.all(1)
        solved[rows[done]] = point[done]
        moved = point + step.clamp(-_SECANT_REACH * size, _SECANT_REACH * size)
        slow = (residual.abs() > _SLOW * last_residual.abs()) & ((turn + 1) % _PATIENCE == 0)
        halved = ((low + high) / 2).clamp(point - _BISECTION_REACH * size, point + _BISECTION_REACH * size)
        moved = point.where(at_root, moved.where((moved > low) & (moved < high) & ~slow, halved))
        last, last_residual = last.where(at_root, point), last_residual.where(at_root, residual)
        active = (~done & ~rootless).nonzero()[:, 0]
        if not len(active):
            break
        if len(active) < len(rows):
            state = (rows, x, theta, low, high, last, last_residual, moved, rising, tolerance)
            rows, x, theta, low, high, last, last_residual, moved, rising, tolerance = (
                part[active] for part in state
            )
        point, residual = moved, model.run(support.from_free(moved), theta) - x
    return support.from_free(solved)


def _out_of_reach(model: Model, x: Tensor, theta: Tensor, ends: list[Tensor]) -> Tensor:
    """Rows with an observation beyond both ends of the bracket, which bisection is slow to find."""
    low, high = (model.run(model.noise.support.from_free(end).expand_as(x), theta) - x for end in ends)
    return (low.sign() * high.sign() > 0).any(1)


def _solve_coupled(model: Model, x: Tensor, theta: Tensor) -> Tensor:
    """Newton's method with step halving, for observations that share noise values."""
    solved, rows = torch.full_like(x, math.nan), torch.arange(len(x))
    z = model.noise.median.expand_as(x)
    residual = model.run(z, theta) - x
    for _ in range(_NEWTON_STEPS):
        factors, pivots, _ = torch.linalg.lu_factor_ex(noise_jacobian(model, z, theta))
        step = -torch.linalg.lu_solve(factors, pivots, residual[..., None])[..., 0]
        length, share = _length(model, step), torch.ones_like(x[:, :1])
        for _ in range(_HALVINGS):
            residual = model.run(z + share * step, theta) - x
            remaining = _length(model, torch.linalg.lu_solve(factors, pivots, residual[..., None])[..., 0])
            done = remaining <= _COUPLED_PRECISION + _STEP_ULPS * model.simulator.rounding * length
            done |= (residual.abs() <= _COUPLED_ULPS * model.simulator.rounding * x.abs()).all(1)
            worse = ~done & ~(remaining < length) & length.isfinite()
            if not worse.any():
                break
            share = share.where(~worse[:, None], share / 2)
        z = z + share * step
        solved[rows[done]] = z[done]
        active = ~done & ~worse & remaining.isfinite()
        if not active.any():
            break
        rows, x, theta, z, residual = (part[active] for part in (rows, x, theta, z, residual))
    return solved


def _length(model: Model, step: Tensor) -> Tensor:
    return (step / model.noise.spread).abs().amax(1)
