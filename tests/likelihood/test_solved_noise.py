"""Simulators whose data fix their noise: the density, the likelihood, and the test of linearity."""

import numpy as np
import pytest
import torch
from likelihood_cases import POSITIVE, likelihood
from scipy import stats
from torch.distributions import Exponential, Laplace, Normal

from deepfid import Model
from deepfid.base.seeds import stream
from deepfid.likelihood.probed.density import log_density, terms
from deepfid.likelihood.probed.shared import SharedNoise
from deepfid.models.probing.split import dependence
from deepfid.models.probing.traces import is_linear


def around_start(model):
    theta = model.space.perturb(model.space.start, torch.from_numpy(stream(0, "near").normal(0, 0.3, (5, 1))))
    return model.draw(stream(0, "data"), theta.flip(0)), theta


@pytest.mark.parametrize(
    "name",
    [
        "laplace line, as a simulator",
        "curved in its noise",
        "laplace autoregression",
        "gumbel autoregression, bent",
        "accumulating",
    ],
)
def test_the_density_is_the_likelihood_times_its_jacobian(name):
    subject = likelihood(name)
    x, theta = around_start(subject.model)
    arguments = x, theta, torch.full_like(theta, 0.1)
    expected = subject.expand(*arguments).log + subject.log_jacobian(*arguments)
    for differentiable in (False, True):
        density = log_density(subject.model, x, theta, differentiable)
        torch.testing.assert_close(density, expected, rtol=0, atol=1e-4)


def test_blocks_of_unequal_size_give_the_closed_form():
    def wear(z, rate, power):
        return torch.cat([part.cumsum(-1) for part in (rate * z**power).split([4, 1, 2], -1)], -1)

    model = Model(wear, Exponential(1.0).expand([7]), {"rate": POSITIVE(1.0), "power": POSITIVE(0.5)})
    x, theta = around_start(model)
    steps = np.hstack([np.diff(part, prepend=0) for part in x.split([4, 1, 2], -1)])
    expected = stats.weibull_min.logpdf(steps, 1 / theta[:, 1:], scale=theta[:, :1]).sum(1)
    blocks = SharedNoise(model, dependence(model, theta, stream(0, "pattern")), theta)
    assert blocks.solver.blocks.rows.shape == (3, 4)
    np.testing.assert_allclose(blocks.expand(x, theta, 0.1 * theta).log, expected, atol=1e-4)
    np.testing.assert_allclose(terms(model, x, theta).log_likelihood, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("effect", "noise", "in_noise", "in_scores"),
    [
        (lambda z: z, Normal(1.0, 2.0), True, True),
        (lambda z: z.cumsum(-1), Laplace(0.0, 1.0), True, False),
        (lambda z: z + 1e-6 * z**3, Normal(0.0, 1.0), False, False),
        (lambda z: z.clamp(max=3.5), Normal(0.0, 1.0), False, False),
        (lambda z: z + z.roll(1, -1) * z.roll(2, -1), Normal(0.0, 1.0), False, False),
    ],
)
def test_linearity_in_the_noise(effect, noise, in_noise, in_scores):
    model = Model(lambda z, mu: mu + effect(z), noise.expand([6]), {"mu": 1.0})
    theta = model.space.start[None]
    assert (is_linear(model, theta), is_linear(model, theta, in_scores=True)) == (in_noise, in_scores)
