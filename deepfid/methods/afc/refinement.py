"""Refinement of AFC's proposals: Gauss-Newton steps in theta on |x - f(z, theta)|^2, with z held fixed."""

import math

import torch
from torch import Tensor

from deepfid.methods.afc.gauss_newton import undamped
from deepfid.models.derivatives import linearize
from deepfid.models.differentiate import by_difference
from deepfid.models.model import Model
from deepfid.numerics.least_squares import Residuals, in_lockstep, least_squares

# With no encoder the solver starts further away. Proposals that converge sooner stop sooner.
SOLVER_STEPS = 40
# AFC only compares a distance with its threshold, so four digits of the cost are enough.
TOLERANCE = 1e-4
# With so many parameters undamped steps are tried first, which takes a third of the time.
UNDAMPED_PARAMETERS = range(2, 7)


def refine(
    model: Model, x: Tensor, z: Tensor, theta: Tensor, steps: int, goal: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Move each theta (N, p) so that f(z, theta) nears x (N, m). Returns theta and AFC's distance.

    With a `goal` (N,), proposals that cannot come that close may be left unfinished.
    """
    if steps and model.structure.gradients is not None:
        no_goal = torch.full_like(theta[:, 0], math.inf)
        if x.device.type != "cpu":
            theta = in_lockstep(_residuals(model, x, z), theta, model.space, steps)
        elif model.distance is not None:  # The solver's cost is not this distance, so no goal applies.
            theta, _ = _minimise(model, x, z, theta, steps, no_goal)
        else:
            theta, cost = _minimise(model, x, z, theta, steps, no_goal if goal is None else goal)
            return theta, cost.sqrt()
    return theta, model.gap(model.run(z, theta), x).nan_to_num(math.inf, math.inf)


def _minimise(
    model: Model, x: Tensor, z: Tensor, start: Tensor, steps: int, goal: Tensor
) -> tuple[Tensor, Tensor]:
    """Theta and its sum of squares, by Levenberg-Marquardt wherever undamped steps do not serve."""
    theta, cost = start.clone(), torch.full_like(goal, math.nan)
    # With no more values than parameters the cost falls to rounding error, where every step fails.
    overdetermined = len(model.names) < model.summarise(x[:1]).shape[1]
    if overdetermined and len(model.names) in UNDAMPED_PARAMETERS and model.structure.elementwise:
        theta, cost = undamped(_residuals(model, x, z), start, model.space, steps, TOLERANCE, goal)
    if len(rows := cost.isnan().nonzero()[:, 0]):
        residuals = _residuals(model, x[rows], z[rows])
        damped = least_squares(
            residuals, start[rows], model.space, steps, tolerance=TOLERANCE, goal=goal[rows]
        )
        theta[rows], cost[rows] = damped.theta, damped.cost
    return theta, cost


def _residuals(model: Model, x: Tensor, z: Tensor) -> Residuals:
    target = model.summarise(x)

    def residuals(theta: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        noise, observed = z, target
        if len(rows) < len(z):
            noise, observed = z.index_select(0, rows), target.index_select(0, rows)
        if not model.summarised:
            simulated, jacobian = linearize(model, noise, theta)
            return simulated - observed, jacobian

        def summary(at: Tensor) -> Tensor:
            return model.summarise(model.run(noise, at))

        return summary(theta) - observed, by_difference(summary, theta, model.space)

    return residuals
