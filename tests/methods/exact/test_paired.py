"""Observations with two noise values each: against SciPy's densities, a grid and plain rejection."""

import numpy as np
import pytest
import torch
from rejection import Linear, errors
from scipy import stats
from support import grid_quantiles, mismatch
from torch.distributions import Exponential, Normal

import deepfid
from deepfid import Model, Parameter
from deepfid.likelihood.probed.paired import PairedNoise
from deepfid.methods.exact import paired
from deepfid.methods.settings import Settings
from experiments.alpha_stable import stable

DELAYS = Linear(
    lambda z: [z[..., :5], z[..., 5:]],
    ("sigma", "tau"),
    [Normal(0.0, 1.0).expand([5]), Exponential(1.0).expand([5])],
    lambda rng, count: np.hstack([rng.standard_normal((count, 5)), rng.exponential(size=(count, 5))]),
    (0, 0.3, 1, 1.4, 3),
)
SAMPLE = np.array([-2.1, -0.4, 0.1, 0.3, 0.9, 1.2, 1.9, 7.5])


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


def student(size):
    """Two degrees of freedom, with the noise values interleaved and the one that can be solved for second."""
    return Model(
        lambda z, mu, sigma: mu + sigma * z[..., 1::2] / z[..., ::2].sqrt(),
        [Exponential(1.0).expand([1]), Normal(0.0, 1.0).expand([1])] * size,
        {"mu": 0.0, "sigma": Parameter(1.0, lower=0)},
    )


def served(model, *data, draws=500):
    with torch.no_grad():
        outcomes = paired.sample(model, doubles(*data), Settings(draws=draws), np.random.default_rng(0))
    return {row: outcome for row, outcome in enumerate(outcomes) if not outcome.provisional}


@pytest.mark.parametrize(("alpha", "beta"), [(1.2, -0.5), (1.6, 0.95), (1.98, 0.3)])
def test_the_stable_likelihood_is_scipys_up_to_a_constant(alpha, beta):
    model, theta = stable(len(SAMPLE)), doubles([alpha, beta, 1.3, 0.2])
    found = PairedNoise.detect(model, theta, np.random.default_rng(0))
    logs = found.row_logs(torch.tensor(SAMPLE)[None], torch.tensor([0]), theta, 18)[0].numpy()
    # SciPy's location is S1, which lies this far below S0.
    location = 0.2 - 1.3 * beta * np.tan(np.pi * alpha / 2)
    right, wrong = (stats.levy_stable.logpdf(SAMPLE, alpha, beta, location + off, 1.3) for off in (0, 0.1))
    assert np.ptp(logs - right) < 0.005 < 0.05 < np.ptp(logs - wrong)


def test_the_density_is_unbiased_even_with_two_lines():
    model, rng, count = student(3), np.random.default_rng(0), 4000
    x, theta = doubles([-1.0, 0.5, 4.0]), doubles([0.0, 1.0], [1.0, 2.0])
    found, owners = PairedNoise.detect(model, theta, rng), torch.zeros(2 * count, dtype=torch.long)
    estimates = found.log_density(x, owners, theta.repeat(count, 1), 2, rng).exp().view(count, 2).numpy()
    exact = np.array([stats.t.pdf(x[0], 2, mu, sigma).prod() / sigma for mu, sigma in theta.tolist()])
    error = np.linalg.norm(estimates.std(0) / estimates.mean(0)) / np.sqrt(count)
    assert abs(np.diff(np.log(estimates.mean(0) / exact))) < 4 * error < 0.1


@pytest.mark.slow
def test_a_student_sample_matches_its_closed_form_and_each_data_set_gets_its_own_answer():
    def quantiles(power):
        return grid_quantiles(
            lambda mu, sigma: sum(stats.t.logpdf(x, 2, mu, sigma) for x in SAMPLE) - power * np.log(sigma),
            {"mu": np.linspace(-8, 9, 400), "sigma": np.geomspace(0.05, 30, 300)},
        )

    model = student(len(SAMPLE))
    outcomes = served(model, SAMPLE.tolist(), (100 * SAMPLE).tolist(), draws=4000)
    for row, unit in enumerate((1, 100)):
        drawn = dict(zip(model.names, outcomes[row].values.T / unit, strict=True))
        assert mismatch(drawn, quantiles(1)) <= 1 < mismatch(drawn, quantiles(0))


@pytest.mark.slow
def test_two_scales_that_may_each_vanish_agree_with_plain_rejection():
    fit = deepfid.infer(DELAYS.model(), DELAYS.observed, draws=2000, calibrate=False)
    assert fit.diagnostics["sampler"] == "quadrature"
    assert errors(fit, DELAYS.quantiles(0.3)) <= 4 < errors(fit, DELAYS.quantiles(np.inf))


def test_an_estimate_that_is_too_noisy_gets_more_lines_or_is_handed_back(monkeypatch):
    model = stable(len(SAMPLE))
    monkeypatch.setattr(paired, "LINES", (1,))
    assert not served(model, SAMPLE.tolist())
    monkeypatch.setattr(paired, "LINES", (1, 6))
    assert served(model, SAMPLE.tolist())[0].diagnostics["lines"] == 6


@pytest.mark.parametrize(
    "simulate",
    [
        lambda z, mu: mu + (z[..., :3] + 1) * z[..., 3:],
        lambda z, mu: mu + z[..., :3] + z[..., 3:].abs(),
        lambda z, mu: mu + z[..., :3] + z[..., 3:].cumsum(-1) ** 3,
    ],
    ids=["two branches", "not monotone", "shared"],
)
def test_other_structures_are_left_alone(simulate):
    model = Model(simulate, Normal(0.0, 1.0).expand([6]), {"mu": 1.0})
    assert PairedNoise.detect(model, model.space.start[None], np.random.default_rng(0)) is None


def test_a_structure_that_holds_only_near_the_start_is_not_trusted():
    def simulate(z, mu):
        return mu + z[..., :3] + z[..., 3:] ** 3 + 2 * (mu - 20).sigmoid() * (3 * z[..., :3]).sin()

    model = Model(simulate, Normal(0.0, 1.0).expand([6]), {"mu": 1.0})
    found = PairedNoise.detect(model, doubles([1.0]), np.random.default_rng(0))
    assert [found.holds_at(doubles([mu]), np.random.default_rng(0)) for mu in (2, 30)] == [True, False]


@pytest.mark.slow
@pytest.mark.long
def test_a_stable_sample_agrees_with_the_surface_sampler():
    model = stable(30)
    x = model.draw(np.random.default_rng(0), doubles([1.5, 0.3, 1.0, 0.0]))[0]
    fit, chains = (deepfid.infer(model, x, method, 1000, calibrate=False) for method in ("auto", "surface"))
    assert fit.diagnostics["sampler"] == "quadrature"
    assert stats.ks_2samp(fit.theta, chains.theta).pvalue.min() > 1e-3
    assert stats.ks_2samp(fit.theta + 0.3 * fit.theta.std(0), chains.theta).pvalue.max() < 1e-3
