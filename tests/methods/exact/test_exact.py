"""The exact method against closed forms and quadrature. Each test has a wrong answer that must fail."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import PROBABILITIES, codes, grid_quantiles, mismatch
from torch.distributions import Cauchy, Exponential, MultivariateNormal, Normal, Uniform

import deepfid
from deepfid import Model, Parameter
from deepfid.models import builtin

P = PROBABILITIES
STANDARD = Normal(0.0, 1.0)


def location_scale(noise, size):
    parameters = {"mu": Parameter(0.0), "sigma": Parameter(1.0, lower=0)}
    return Model(lambda z, mu, sigma: mu + sigma * z, noise.expand([size]), parameters)


def exact(model, x, **options):
    return deepfid.infer(model, x, "exact", **options).samples


def linear_quantiles(design, y, freedom=None):
    """Student t for the coefficients and chi-squared for the scale."""
    rows, size = design.shape
    freedom = freedom or rows - size
    estimate, (squares,), *_ = np.linalg.lstsq(design, y, rcond=None)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / freedom)
    ends = [centre + error * stats.t.ppf(P, freedom) for centre, error in zip(estimate, errors, strict=True)]
    return [*ends, np.sqrt(squares / stats.chi2.ppf(1 - P, freedom))]


def linear_model(design):
    columns, names = torch.tensor(design), [f"b{index}" for index in range(design.shape[1])]

    def line(z, sigma, **slopes):
        return torch.cat([slopes[name] for name in names], -1) @ columns.T + sigma * z

    parameters = dict.fromkeys(names, 0.0) | {"sigma": Parameter(1.0, lower=0)}
    return Model(line, STANDARD.expand([len(design)]), parameters)


@pytest.mark.parametrize("size", [2, 3, 5, 40])
def test_a_normal_sample_gives_student_t_and_chi_squared(size):
    x = np.random.default_rng(size).normal(50, 4, size)
    samples, ones = exact(location_scale(STANDARD, size), x), np.ones((size, 1))
    assert mismatch(samples, dict(zip(samples, linear_quantiles(ones, x), strict=True))) < 1
    # A flat prior on sigma would lose one degree of freedom, and ignoring the mean would gain one.
    assert size > 5 or mismatch(samples, dict(zip(samples, linear_quantiles(ones, x, size), strict=True))) > 1


@pytest.mark.parametrize(("rows", "size"), [(7, 3), pytest.param(60, 29, marks=pytest.mark.slow)])
def test_linear_regression(rows, size):
    rng = np.random.default_rng(1)
    design = rng.normal(size=(rows, size)) + 1
    y = design @ rng.normal(size=size) + 0.3 * rng.normal(size=rows)
    samples = exact(linear_model(design), y)
    assert mismatch(samples, dict(zip(samples, linear_quantiles(design, y), strict=True))) < 1
    assert mismatch(samples, dict(zip(samples, linear_quantiles(design, y, rows), strict=True))) > 1


@pytest.mark.parametrize("size", [1, 6])
def test_exponential_noise_gives_the_gamma_pivot(size):
    x = np.random.default_rng(2).exponential(300, size)
    model = Model(
        lambda z, scale: scale * z, Exponential(1.0).expand([size]), {"scale": Parameter(1.0, lower=0)}
    )
    samples = exact(model, x)
    assert mismatch(samples, {"scale": x.sum() / stats.gamma.ppf(1 - P, size)}) < 1
    assert mismatch(samples, {"scale": x.sum() / stats.gamma.ppf(1 - P, size + 1)}) > 1


@pytest.mark.parametrize("size", [4, 500])
def test_support_that_depends_on_the_parameter(size):
    x = np.random.default_rng(3).uniform(0, 70, size)
    model = Model(lambda z, top: top * z, Uniform(0.0, 1.0).expand([size]), {"top": Parameter(1.0, lower=0)})
    samples = exact(model, x)
    assert samples.top.min() >= x.max()
    assert mismatch(samples, {"top": x.max() * (1 - P) ** (-1 / size)}) < 1
    assert mismatch(samples, {"top": x.max() * (1 - P) ** (-0.75 / size)}) > 1


@pytest.mark.parametrize("size", [5, 300])
def test_a_shifted_exponential_has_its_known_pivots(size):
    x = 20 + np.random.default_rng(4).exponential(3, size)
    samples, excess = exact(location_scale(Exponential(1.0), size), x), (x - x.min()).sum()
    mu = x.min() - excess / (size * (size - 1)) * stats.f.ppf(1 - P, 2, 2 * size - 2)
    assert mismatch(samples, {"mu": mu, "sigma": excess / stats.gamma.ppf(1 - P, size - 1)}) < 1
    assert mismatch(samples, {"mu": mu - 0.2 * excess / size**2}) > 1


def test_uniform_noise_of_known_width_gives_a_uniform():
    x = 1000 + np.random.default_rng(5).uniform(-1, 1, 400)
    samples = exact(Model(lambda z, mu: mu + z, Uniform(-1.0, 1.0).expand([400]), {"mu": 0.0}), x)
    low, high = x.max() - 1, x.min() + 1
    assert mismatch(samples, {"mu": low + (high - low) * P}) < 1
    assert mismatch(samples, {"mu": low + (high - low) * stats.beta.ppf(P, 2, 2)}) > 1


def test_cauchy_noise_with_a_wild_value():
    x = np.append(np.random.default_rng(6).standard_cauchy(11), 1e6)
    grid = {"mu": np.linspace(-12, 12, 400), "sigma": np.geomspace(0.02, 20, 200)}

    def log_density(mu, sigma, power=1):
        return stats.cauchy.logpdf(x, mu[..., None], sigma[..., None]).sum(-1) - power * np.log(sigma)

    samples = exact(location_scale(Cauchy(0.0, 1.0), 12), x)
    assert mismatch(samples, grid_quantiles(log_density, grid)) < 1
    assert mismatch(samples, grid_quantiles(lambda *point: log_density(*point, power=0), grid)) > 1


def test_the_nonlinear_model_needs_its_jacobian():
    x, grid = np.array([0.4, 5.1, 2.2]), {"mu": np.geomspace(0.05, 3000, 20_000)}

    def likelihood(mu):
        return stats.norm.logpdf(x, mu[:, None], mu[:, None] ** 1.5).sum(1)

    def fiducial(mu):
        return likelihood(mu) + np.log(np.linalg.norm(1 + 1.5 * (x - mu[:, None]) / mu[:, None], axis=1))

    samples = exact(builtin.nonlinear(), x)
    assert mismatch(samples, grid_quantiles(fiducial, grid)) < 1
    assert mismatch(samples, grid_quantiles(likelihood, grid)) > 1


@pytest.mark.parametrize("library", [torch, np])
def test_noise_that_enters_through_a_curve(library):
    x = np.random.default_rng(7).lognormal(6, 0.8, 8)
    parameters = {"mu": 0.0, "sigma": Parameter(1.0, lower=0)}
    model = Model(lambda z, mu, sigma: library.exp(mu + sigma * z), STANDARD.expand([8]), parameters)
    # The Jacobian is that of a normal sample times a constant, so the logs' pivots hold.
    samples, ones = exact(model, x), np.ones((8, 1))
    assert mismatch(samples, dict(zip(samples, linear_quantiles(ones, np.log(x)), strict=True))) < 1
    assert mismatch(samples, dict(zip(samples, linear_quantiles(ones, np.log(x), 8), strict=True))) > 1


@pytest.mark.parametrize("coupled_in", ["simulator", "noise"])
def test_correlated_observations_give_generalized_least_squares(coupled_in):
    root = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(range(9), range(9))))
    x, mixing = 3 + root @ np.random.default_rng(8).normal(size=9), torch.tensor(root)
    parameters = {"mu": 0.0, "sigma": Parameter(1.0, lower=0)}
    if coupled_in == "noise":
        noise = MultivariateNormal(torch.zeros(9).double(), scale_tril=mixing)
        model = Model(lambda z, mu, sigma: mu + sigma * z, noise, parameters)
    else:
        model = Model(lambda z, mu, sigma: mu + sigma * z @ mixing.T, STANDARD.expand([9]), parameters)
    samples, white = exact(model, x), np.linalg.solve(root, np.column_stack([np.ones(9), x]))
    assert mismatch(samples, dict(zip(samples, linear_quantiles(white[:, :1], white[:, 1]), strict=True))) < 1
    assert mismatch(samples, dict(zip(samples, linear_quantiles(np.ones((9, 1)), x), strict=True))) > 1


def test_draws_are_distinct_and_their_errors_are_honest():
    model, x = builtin.bod(), builtin.BOD_OBSERVED
    fits = [deepfid.infer(model, x, draws=1000, seed=seed) for seed in range(20)]
    assert {fit.method for fit in fits} == {"exact"} and not any(fit.warnings for fit in fits)
    assert min(fit.samples.t1.nunique() for fit in fits) > 900
    seen = np.std([fit.samples.t1.quantile(0.95) for fit in fits], ddof=1)
    stated = np.mean([fit.diagnostics["end_errors_90"]["t1"][1] for fit in fits])
    # The 99.9% range of the standard deviation of 20 values.
    assert 0.5 < seen / stated < 1.56


def test_too_small_a_budget_is_reported():
    fit = deepfid.infer(builtin.bod(), builtin.BOD_OBSERVED, "exact", max_proposals=500)
    assert "few-draws" in codes(fit.warnings) and fit.diagnostics["ess"] < 500


@pytest.mark.slow
def test_noise_with_two_roots_is_left_to_afc():
    model = Model(lambda z, mu: mu + z**2, STANDARD.expand([3]), {"mu": 0.0})
    with pytest.raises(deepfid.ModelError, match="rise or fall steadily"):
        exact(model, [1.0, 2.0, 1.4])
    assert deepfid.infer(model, [1.0, 2.0, 1.4], draws=200, calibrate=False).method == "afc"


@pytest.mark.slow
def test_a_regression_on_100_000_rows():
    rng = np.random.default_rng(9)
    design = np.column_stack([np.ones(100_000), rng.normal(size=100_000)])
    y = design @ [40.0, -3.0] + rng.normal(size=100_000)
    fit = deepfid.fit_curve("y ~ b0 + b1*x", {"x": design[:, 1], "y": y}, {"b0": 0, "b1": 1})
    assert mismatch(fit.samples, dict(zip(fit.samples, linear_quantiles(design, y), strict=True))) < 1
    assert not fit.warnings


def test_a_mean_of_centred_data_is_not_taken_for_a_mirror_image():
    y = np.random.default_rng(1).normal(size=20)
    fit = deepfid.fit_family("normal", y - y.mean() + 1e-12, draws=1000, calibrate=False)
    assert abs((fit.samples["mu"] > 0).mean() - 0.5) < 4 * 0.5 / np.sqrt(fit.effective_draws)
