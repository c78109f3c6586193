"""The solvers and diagnostics against SciPy and against cases with known answers."""

import numpy as np
import pytest
import torch
from scipy import optimize, signal, stats
from support import PROBABILITIES, mismatch
from torch import distributions as td

import deepfid
from deepfid import Model, Parameter
from deepfid.likelihood.locating.pilot import pilot
from deepfid.likelihood.probed.noise_solver import solve_noise
from deepfid.methods.afc.refinement import refine
from deepfid.methods.diagnostics import chain_ess, end_errors, pareto_k, rhat
from deepfid.models import builtin
from deepfid.models.noise import Noise
from deepfid.numerics.linalg import log_volume, made_definite

NORMAL = td.Normal(0.0, 1.0)


@pytest.mark.parametrize(("count", "size"), [(3, 4), (50, 1), (50, 3), (50, 6)])
def test_volumes_stay_accurate_for_nearly_parallel_columns(count, size):
    columns = np.random.default_rng(0).normal(size=(count, size, 9))
    columns[::2, 1:] = columns[::2, :1] + 1e-8 * columns[::2, 1:]
    expected = np.log(np.linalg.svd(columns, compute_uv=False)).sum(1)
    np.testing.assert_allclose(log_volume(torch.tensor(columns)), expected, atol=1e-5)


def test_refinement_finds_scipys_bounded_minimum():
    days = np.array(builtin.BOD_DAYS)
    parameters = {"t1": Parameter(0.7, 0, 0.9), "t2": Parameter(0.2, lower=0)}
    model = Model(builtin.bod().simulator.function, NORMAL.expand([5]), parameters)
    z, x = model.noise.sample(np.random.default_rng(0), 40), torch.tensor(builtin.BOD_OBSERVED).double()
    theta, distance = refine(model, x.expand(40, -1), z, model.space.start.expand(40, -1), 40)
    assert model.space.contains(theta).all() and 5 < (theta[:, 0] > 0.899).sum() < 35
    for aim, reached in zip((x - 0.015 * z).numpy(), distance.tolist(), strict=True):
        best = optimize.least_squares(
            lambda t, aim=aim: t[0] * -np.expm1(-t[1] * days) - aim, [0.7, 0.2], bounds=(0, [0.9, np.inf])
        )
        assert reached == pytest.approx(np.linalg.norm(best.fun), rel=1e-3)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda z, a: a - a * z,
        lambda z, a: torch.exp(a * z),
        lambda z, a: -torch.sinh(z) * a - z**3,
        lambda z, a: torch.sigmoid(a + z),
        lambda z, a: (a * z + 0.3 * z.tanh()).cumsum(-1),
    ],
)
@pytest.mark.parametrize("noise", [NORMAL, td.Exponential(1.0), td.Uniform(0.0, 1.0)])
def test_the_noise_is_recovered(simulate, noise):
    model, rng = Model(simulate, noise.expand([7]), {"a": Parameter(1.0, lower=0)}), np.random.default_rng(0)
    z, theta = model.noise.sample(rng, 100), torch.tensor(rng.uniform(0.5, 2, (100, 1)))
    torch.testing.assert_close(solve_noise(model, model(z, theta), theta), z, atol=1e-6, rtol=1e-6)


def test_data_out_of_reach_have_no_noise():
    model = Model(lambda z, a: torch.exp(a + z), NORMAL.expand([2]), {"a": 0.0})
    z = solve_noise(model, torch.tensor([[1.0, -1.0], [1.0, 2.0]]).double(), torch.zeros(2, 1).double())
    assert z.isnan().any(1).tolist() == [True, False]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (td.Gumbel(0.0, 2.0), stats.gumbel_r(0, 2)),
        (td.StudentT(3.0), stats.t(3)),
        (td.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
        (td.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    ],
)
def test_noise_has_its_distribution(ours, theirs):
    noise = Noise(ours.expand([1]))
    z = noise.sample(np.random.default_rng(0), 4000)
    assert mismatch({"z": z[:, 0]}, {"z": theirs.ppf(PROBABILITIES)}) < 1
    np.testing.assert_allclose(noise.to_normal(z), stats.norm.ppf(theirs.cdf(z)), atol=1e-6)


def test_the_pilot_finds_a_simulator_with_no_density_from_far_away():
    def rounded(z, mu, sigma):
        return (mu + sigma * z).round()

    model = Model(rounded, NORMAL.expand([50]), {"mu": 1.0, "sigma": Parameter(3.0, lower=0)})
    x = np.random.default_rng(0).normal(900, 40, 50).round()
    found = pilot(model, torch.tensor(x)[None], np.random.default_rng(0))
    errors = x.std() / np.sqrt([50, 100])
    assert (np.abs(found.theta[0].numpy() - [x.mean(), x.std()]) < 3 * errors).all()
    assert (np.abs(np.log(found.spread[0].numpy() / errors)) < np.log(2)).all()


def test_afc_on_a_normal_mean_is_exact_at_any_threshold():
    model, x = Model(lambda z, mu: mu + z, NORMAL.expand([4]), {"mu": 0.0}), [0.2, 1.9, -0.4, 1.1]
    for method in ("no_afc", "afc"):
        samples = deepfid.infer(model, x, method).samples
        assert mismatch(samples, {"mu": stats.norm.ppf(PROBABILITIES, 0.7, 0.5)}) < 1
        assert mismatch(samples, {"mu": stats.norm.ppf(PROBABILITIES, 0.7, 0.6)}) > 1


@pytest.mark.slow
def test_afc_nears_the_exact_distribution_as_the_threshold_falls():
    model, x = builtin.nonlinear(), [0.4, 5.1, 2.2]
    quantiles = {"mu": deepfid.infer(model, x, "exact", 40_000).samples.mu.quantile(PROBABILITIES)}
    assert mismatch(deepfid.infer(model, x, "afc", eps=0.2).samples, quantiles) < 1
    assert mismatch(deepfid.infer(model, x, "no_afc").samples, quantiles) > 1


def test_chain_diagnostics_on_an_autoregression():
    chains = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(8, 4000)))
    assert chain_ess(chains) == pytest.approx(32_000 * 0.4 / 1.6, rel=0.15) and rhat(chains) < 1.01
    chains[0] += 2
    assert rhat(chains) > 1.05 and chain_ess(chains) < 200


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(shape):
    weights = stats.genpareto.rvs(shape, size=100_000, random_state=0)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=4 * (1 + shape) / 948**0.5)


def test_the_error_of_an_interval_end_is_that_of_a_quantile():
    errors = end_errors(np.random.default_rng(0).normal(size=(100_000, 1)), 0.9, 4000)
    np.testing.assert_allclose(errors, (0.05 * 0.95 / 4000) ** 0.5 / stats.norm.pdf(1.645), rtol=0.15)


def test_a_matrix_is_made_definite_even_where_its_squares_overflow():
    matrix = torch.tensor([[[0.0, 3.0], [3.0, 1.0]]], dtype=torch.float64)
    torch.testing.assert_close(made_definite(1e200 * matrix) / 1e200, made_definite(matrix))
    assert (torch.linalg.eigvalsh(made_definite(matrix)) > 0).all()
