"""The short cuts for a simulator with a long loop: slopes from one batch, and noise from few calls."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Exponential, Normal

from deepfid import Model, Parameter
from deepfid.likelihood.probed.density import log_density
from deepfid.likelihood.probed.noise_solver import solve_noise
from deepfid.likelihood.probed.separate import SeparateNoise
from deepfid.models.derivatives import linearize, linearize_both
from deepfid.models.differentiate import by_column

DAYS, STEPS = 6, 20
TIMES = torch.arange(1.0, DAYS + 1, dtype=torch.float64)
NORMAL = Normal(0.0, 1.0).expand([DAYS])
ERRORS = {
    "added": (lambda level, e: level + e, NORMAL),
    "lognormal": (lambda level, e: level * e.exp(), NORMAL),
    "falling": (lambda level, e: level * (-e).exp(), NORMAL),
    "heavy": (lambda level, e: level + e.sinh(), NORMAL),
    "kinked": (lambda level, e: level + e + 2 * (e - 0.5).clamp_min(0), NORMAL),
    "rippled": (lambda level, e: level + e + 0.1 * (2 * torch.pi * e).sin(), NORMAL),
    "one-sided": (lambda level, e: level + e.sqrt(), Exponential(1.0).expand([DAYS])),
}


def decay(error, looped=True):
    """Euler's steps, or the power that they come to."""
    measure, noise = ERRORS[error]

    def simulate(z, first, rate, sigma):
        if not looped:
            return measure(first * (1 - rate / STEPS) ** (STEPS * TIMES), sigma * z)
        levels = [first]
        for _ in range(DAYS * STEPS):
            levels.append(levels[-1] - rate * levels[-1] / STEPS)
        return measure(torch.cat(levels[STEPS::STEPS], -1), sigma * z)

    starts = {"first": 5.0, "rate": 0.3, "sigma": 0.3}
    return Model(simulate, noise, {name: Parameter(start, lower=0) for name, start in starts.items()})


def scattered(model, count=40):
    rng = np.random.default_rng(1)
    theta = model.space.start * torch.from_numpy(rng.normal(0, 0.5, (count, 3))).exp()
    return model.noise.from_normal(torch.from_numpy(rng.normal(0, 2, (count, DAYS)))), theta


@pytest.mark.parametrize("error", ERRORS)
def test_a_loop_has_the_density_and_likelihood_of_its_closed_form(error):
    loop, closed = decay(error), decay(error, looped=False)
    assert loop.structure.stepwise and not closed.structure.stepwise
    z, theta = scattered(closed)
    x = closed(z, theta)
    assert torch.allclose(solve_noise(loop, x, theta), z, atol=1e-7)
    found, expected = (log_density(model, x, theta) for model in (loop, closed))
    assert expected.isfinite().all() and torch.allclose(found, expected, atol=1e-5)
    found, expected = (SeparateNoise(model, theta).expand(x, theta, theta) for model in (loop, closed))
    assert torch.allclose(found.log, expected.log, atol=1e-5)
    assert (found.score / expected.score - 1).abs().median() < 1e-3


def test_data_that_no_noise_gives_have_no_density():
    model = decay("lognormal")
    z, theta = scattered(model, 2)
    x = model(z, theta)
    x[0, 2] *= -1
    assert log_density(model, x, theta).isfinite().tolist() == [False, True]


@pytest.mark.parametrize("error", ["added", "lognormal"])
def test_a_density_takes_two_runs_of_the_loop(error):
    model, runs = decay(error), []
    z, theta = scattered(model)
    x, simulate = model(z.clamp(-4, 4), theta), model.simulator.function
    model.simulator.function = lambda z, **theta: runs.append(1) or simulate(z, **theta)
    log_density(model, x, theta)
    assert len(runs) == 2


LOGNORMAL = decay("lognormal")


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-20, 20), st.floats(-4, 1), st.floats(-8, 8))
def test_the_noise_is_recovered_in_any_units(log_first, log_sigma, score):
    theta = torch.tensor([[log_first, -1.0, log_sigma]], dtype=torch.float64).exp()
    z = score * TIMES[None] / DAYS
    assert torch.allclose(solve_noise(LOGNORMAL, LOGNORMAL(z, theta), theta), z, atol=1e-7)


def test_autograd_takes_the_rows_that_have_turned_chaotic():
    def logistic(z, rate, sigma):
        levels = [0 * rate + 0.3]
        for _ in range(DAYS * STEPS):
            levels.append(rate * levels[-1] * (1 - levels[-1]))
        return torch.cat(levels[STEPS::STEPS], -1) + sigma * z

    model = Model(
        logistic, NORMAL, {"rate": Parameter(2, lower=1, upper=4), "sigma": Parameter(0.1, lower=0)}
    )
    assert model.structure.stepwise
    z, theta = scattered(decay("added"), 2)[0], torch.tensor([[2.5, 0.1], [3.9, 0.1]], dtype=torch.float64)
    expected = by_column(model.at_noise(z), theta)[1]
    assert expected[1].abs().max() > 1e10, "far more than a difference could show"
    assert torch.allclose(linearize(model, z, theta)[1], expected, rtol=1e-6)


def test_a_scale_that_is_tiny_beside_the_data_keeps_its_slope():
    model = decay("added")
    z, theta = scattered(model, 1)[0], torch.tensor([[1e12, 0.1, 0.3]], dtype=torch.float64)
    assert torch.allclose(linearize_both(model, z, theta)[1][:, 2], z)
