"""The steps for a GPU, and the undamped ones for a CPU, find the minima of Levenberg-Marquardt."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal
from trainees import decay, simulated

from deepfid import Model, Parameter
from deepfid.methods.afc.gauss_newton import undamped
from deepfid.methods.afc.refinement import _residuals, refine
from deepfid.models.builtin import bod, nonlinear
from deepfid.numerics.least_squares import in_lockstep, least_squares

TIMES = torch.linspace(0, 1, 6, dtype=torch.float64)


def cubic():
    """Four parameters of very different sizes, two of which often end at a bound."""
    parameters = {"a": 1e6, "b": Parameter(1e-6, lower=0), "c": Parameter(0.5, lower=0, upper=1), "d": 1.0}
    return Model(
        lambda z, a, b, c, d: a / 1e6 + 1e6 * b * TIMES + c * TIMES**2 + d * TIMES**3 + 0.1 * z,
        Normal(0.0, 1.0).expand([6]),
        parameters,
    )


def with_holes():
    """Not finite for a negative mean, which no bound states."""
    return Model(lambda z, mean: mean.sqrt() + 0.2 * z, Normal(0.0, 1.0).expand([3]), {"mean": 1.0})


@pytest.mark.parametrize("build", [bod, nonlinear, decay, cubic, with_holes])
@torch.no_grad()
def test_lockstep_reaches_the_distances_of_least_squares(build):
    model, count = build(), 300
    x, z = model.arrange(simulated(model, count)), model.draw_noise(np.random.default_rng(1), count)
    start, bounds = (
        1.5 * model.space.start.expand(count, -1),
        torch.stack([model.space.lower, model.space.upper]),
    )

    def excess(steps):
        theta = in_lockstep(_residuals(model, x, z), start, model.space, steps)
        assert ((theta >= bounds[0]) & (theta <= bounds[1])).all()
        return float((refine(model, x, z, theta, 0)[1] / best - 1).quantile(0.99))

    best = refine(model, x, z, start, 40)[1]
    assert excess(40) < 1e-3 and excess(0) > 0.1


@pytest.mark.parametrize("build", [bod, decay, cubic])
@torch.no_grad()
def test_undamped_steps_reach_them_too_and_give_up_none_within_its_goal(build):
    model, count = build(), 1000
    x, z = simulated(model, count), model.draw_noise(np.random.default_rng(1), count)
    start, residuals = 1.2 * model.space.start.expand(count, -1), _residuals(model, x, z)
    least = least_squares(residuals, start, model.space, 40, tolerance=1e-4).cost.sqrt()
    goal = least.quantile(0.2).expand(count)
    theta, distance = refine(model, x, z, start, 40, goal)
    assert (undamped(residuals, start, model.space, 40, 1e-4, goal)[1].isfinite()).sum() > 50
    assert torch.allclose(distance, model.gap(model(z, theta), x))
    assert ((theta >= model.space.lower) & (theta <= model.space.upper)).all()
    assert (distance / least)[least <= goal].max() < 1.001
    assert (refine(model, x, z, start, 0)[1] / least)[least <= goal].max() > 1.1
