"""Least squares at median noise, argmin |x - f(median z, theta)|: the paper's equation (2) at one z.

It is the first step from a user's start towards the data.
"""

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.likelihood.probed.noise_solver import solve_noise
from deepfid.models.derivatives import linearize, noise_derivative
from deepfid.models.model import Model
from deepfid.models.parameter import Space
from deepfid.numerics.least_squares import Residuals, Solution, leap, least_squares
from deepfid.numerics.ranks import rank_scores

STEPS = 400  # a narrow curved valley can take hundreds
RESTARTS = Budget(200_000, most=48)  # scattered starts; fewer where Jacobians are large
# The most data sets that are restarted; each is a separate batch, too slow for a whole study.
RESTARTED_ROWS = 2
CAUTIOUS_STEPS = 25  # damped steps, after which a fit is taken to be creeping along a valley
FIRST_DAMPING = 1e-2  # a start may be far off, where a full Gauss-Newton step can leap to a plateau
LEAPS = 8  # undamped steps; where they converge at all, they do so quickly
REWEIGHTINGS = 3  # the curve and the noise scales depend on each other, but a start need not be exact
SCALE_STEPS, SCALE_DAMPING = 60, 1e-12  # the data are nearly linear in a scale, so full steps are safe
SUPPORT_STEPS, SUPPORT_DAMPING = 100, 1e-6  # damped a little, as few observations may have a residual
ROUGH = 1e-4  # a relative gain in cost that ends a fit which is only a start for the climb to the peak
COMMON_SHIFT = 3  # deviation of a log factor on all parameters at once, as wrong units would give
RESTART_STEPS = 100  # fewer than STEPS, since many starts run at once
CLEARLY_BETTER = 0.9  # a restart must cut the cost to this share, or the fit from the user's start stands
EQUAL_WEIGHTS = 1e-6  # scales this close differ by numerical error, and need no weighted fit


def fit_at_median_noise(model: Model, x: Tensor, theta: Tensor, steps: int = STEPS) -> tuple[Tensor, Tensor]:
    """theta (D, p) fitted to x (D, m), and which of its entries are least-squares estimates.

    The others, such as a noise scale, have no effect at median noise. They come from matching the ranked
    residuals to the noise's quantiles.
    """
    if model.structure.exchangeable:
        z = model.noise.from_normal(model.structure.order * rank_scores(x))
        fitted = _fit(model, x, z, theta, steps, moving=torch.ones_like(theta))
        return fitted, torch.zeros_like(theta, dtype=torch.bool)
    median = model.noise.median.expand_as(x)
    theta = _fit(model, x, median, theta, steps)
    no_effect = (linearize(model, median, theta)[1] == 0).all(2)
    for _ in range(REWEIGHTINGS):
        if no_effect.any():
            z = _ranked_noise(model, x, theta)
            theta = _fit(model, x, z, theta, min(steps, SCALE_STEPS), moving=no_effect)
        weights = _weights(model, median, theta)
        if weights is None:
            break
        theta = _fit(model, x, median, theta, steps, weights)
    return theta, ~no_effect


def into_support(model: Model, x: Tensor, theta: Tensor, score: float) -> Tensor:
    """Move theta until every observation lies between what the noise gives at the normal scores +-`score`."""
    extremes = [model.noise.at_score(side * score) for side in (-1, 1)]

    def residuals(point: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        (low, low_jacobian), (high, high_jacobian) = (
            linearize(model, z.expand(len(rows), -1), point) for z in extremes
        )
        low, high = low - x[rows], high - x[rows]
        outside, nearer = low * high > 0, low.abs() < high.abs()
        jacobian = low_jacobian.where(nearer[:, None], high_jacobian)
        return low.where(nearer, high) * outside, jacobian * outside[:, None]

    return least_squares(residuals, theta, model.space, SUPPORT_STEPS, damping=SUPPORT_DAMPING).theta


def _fit(
    model: Model,
    x: Tensor,
    z: Tensor,
    theta: Tensor,
    steps: int,
    weights: Tensor | None = None,
    moving: Tensor | None = None,
) -> Tensor:
    def residuals(point: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        simulated, jacobian = linearize(model, z[rows], point)
        # An overflow inside a flat stretch of the curve gives a NaN derivative for what is really zero.
        errors, jacobian = simulated - x[rows], jacobian.nan_to_num(0, 0, 0)
        if weights is not None:
            errors, jacobian = errors * weights[rows], jacobian * weights[rows, None]
        return errors, jacobian if moving is None else jacobian * moving[rows, :, None]

    if moving is not None or steps < STEPS:
        damping = FIRST_DAMPING if moving is None else SCALE_DAMPING
        return least_squares(residuals, theta, model.space, steps, tolerance=ROUGH, damping=damping).theta
    solution = _descend(residuals, theta, model.space, steps)
    for row in (~solution.converged).nonzero()[:RESTARTED_ROWS, 0]:
        solution.theta[row] = _restart(model, residuals, row, theta[row], solution)
    return solution.theta


def _descend(residuals: Residuals, theta: Tensor, space: Space, steps: int) -> Solution:
    solution = least_squares(residuals, theta, space, CAUTIOUS_STEPS, damping=FIRST_DAMPING)
    if solution.converged.all():
        return solution
    return least_squares(residuals, leap(residuals, solution.theta, space, LEAPS), space, steps)


def _restart(model: Model, residuals: Residuals, row: Tensor, start: Tensor, first_fit: Solution) -> Tensor:
    """A fit that never settles may have begun orders of magnitude off, in some parameters or in all."""
    rng, count = stream(0, "restart"), RESTARTS.items(model.size * len(start))
    shifts = torch.from_numpy(rng.normal(0, 1, (count, len(start))) + rng.normal(0, COMMON_SHIFT, (count, 1)))
    starts = model.space.perturb(start.expand_as(shifts), shifts)
    again = _descend(lambda at, rows: residuals(at, row.expand_as(rows)), starts, model.space, RESTART_STEPS)
    best = again.cost.argmin()
    improved = again.cost[best] < CLEARLY_BETTER * first_fit.cost[row]
    return again.theta[best] if improved else first_fit.theta[row]


def _ranked_noise(model: Model, x: Tensor, theta: Tensor) -> Tensor:
    """Noise at the quantiles that the ranks of the residuals imply."""
    z = (solve_noise(model, x, theta) - model.noise.median) / model.noise.spread
    residuals = x - model.run(model.noise.median.expand_as(x), theta)
    return model.noise.from_normal(rank_scores(z.where(z.isfinite().all(1, keepdim=True), residuals)))


def _weights(model: Model, median: Tensor, theta: Tensor) -> Tensor | None:
    """One over each observation's noise scale, or None if they are all alike."""
    if not model.structure.diagonal:
        return None
    scales = noise_derivative(model, median, theta)[1].abs() * model.noise.spread
    weights = (scales.median(1, keepdim=True).values / scales).nan_to_num(1, 1, 1)
    return None if ((weights - 1).abs() < EQUAL_WEIGHTS).all() else weights
