"""Refinement of AFC's proposals: Gauss-Newton steps in theta on |x - f(z, theta)|^2, with z held fixed."""

import math

from torch import Tensor

from deepfid.models.derivatives import linearize
from deepfid.models.differentiate import by_difference
from deepfid.models.model import Model
from deepfid.numerics.least_squares import Residuals, in_lockstep, least_squares

# With no encoder the solver starts further away. Proposals that converge sooner stop sooner.
SOLVER_STEPS = 40
# AFC only compares a distance with its threshold, so four digits of the cost are enough.
TOLERANCE = 1e-4


def refine(
    model: Model, x: Tensor, z: Tensor, theta: Tensor, steps: int, goal: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Move each theta (N, p) so that f(z, theta) nears x (N, m). Returns theta and AFC's distance.

    With a `goal` (N,), proposals that cannot come that close may be left unfinished.
    """
    if steps and model.structure.gradients is not None:
        problem = _residuals(model, x, z), theta, model.space, steps
        if x.device.type != "cpu":
            theta = in_lockstep(*problem)
        elif model.distance is not None:  # The solver's cost is not this distance, so no goal applies.
            theta = least_squares(*problem, tolerance=TOLERANCE).theta
        else:
            solution = least_squares(*problem, tolerance=TOLERANCE, goal=goal)
            return solution.theta, solution.cost.sqrt()
    return theta, model.gap(model.run(z, theta), x).nan_to_num(math.inf, math.inf)


def _residuals(model: Model, x: Tensor, z: Tensor) -> Residuals:
    target = model.summarise(x)

    def residuals(theta: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        noise, observed = (z, target) if len(rows) == len(z) else (z[rows], target[rows])
        if not model.summarised:
            simulated, jacobian = linearize(model, noise, theta)
            return simulated - observed, jacobian

        def summary(at: Tensor) -> Tensor:
            return model.summarise(model.run(noise, at))

        return summary(theta) - observed, by_difference(summary, theta, model.space)

    return residuals
