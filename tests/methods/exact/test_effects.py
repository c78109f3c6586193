"""Random effects and indexed parameters, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special, stats
from torch.distributions import Normal

import deepfid
from deepfid import InputError, Model, Parameter
from tests.support import PROBABILITIES, grid_quantiles, mismatch, tail_error

RNG = np.random.default_rng(0)
GROUP = np.arange(24) // 4
LAYOUT = pd.DataFrame({"g": GROUP, "y": 10 + 2 * RNG.normal(size=6)[GROUP] + RNG.normal(size=24)})
MEANS = LAYOUT.groupby("g")["y"].mean().to_numpy()
QUICK = {"draws": 300, "calibrate": False}


@pytest.fixture(scope="module")
def layout():
    return deepfid.fit_curve("y ~ mu", LAYOUT, random="mu|g", calibrate=False)


def test_a_simulator_with_shared_noise_needs_no_chain_and_agrees_with_the_formula(layout):
    def simulate(z, mu, between, sigma):
        return mu + between * z[..., GROUP] + sigma * z[..., 6:]

    scale = Parameter(1.0, lower=0)
    model = Model(simulate, Normal(0.0, 1.0).expand([30]), {"mu": 9.0, "between": scale, "sigma": scale})
    weighed = deepfid.infer(model, LAYOUT["y"], calibrate=False)
    assert "pareto_k" in weighed.diagnostics and not weighed.warnings
    expected = layout.samples.rename(columns={"sd_mu_g": "between"}).quantile(PROBABILITIES)
    assert mismatch(weighed.samples, dict(expected.items())) < 2**0.5


@pytest.mark.slow
def test_the_mean_of_balanced_groups_is_students_t_on_their_means():
    fit = deepfid.fit_curve("y ~ mu", LAYOUT, random="mu|g", draws=2000, calibrate=True)
    assert tail_error(fit, "mu", stats.t(5, MEANS.mean(), stats.sem(MEANS)).cdf) < 1
    assert tail_error(fit, "mu", stats.t(23, MEANS.mean(), stats.sem(LAYOUT["y"])).cdf) > 1


def test_a_known_spread_gives_normal_effects_and_bands():
    known = {"sd_mu_g": Parameter(2.0, fixed=True)}
    fit = deepfid.fit_curve("y ~ mu", LAYOUT, known, random="mu|g", scale=1.0, calibrate=False)
    variance, shrink = (4 + 1 / 4) / 6, 4 / (4 + 1 / 4)

    def is_normal(band, centre, variance):
        tails = stats.norm(centre, variance**0.5).cdf(band[["lower", "upper"]].iloc[0].to_numpy(float))
        return np.abs(tails - [0.05, 0.95]).max() < 3.5 * (0.05 * 0.95 / fit.effective_draws) ** 0.5

    shift = shrink * (MEANS[0] - MEANS.mean())
    assert is_normal(fit.effects(), shift, shrink / 4 + shrink**2 * variance)
    assert is_normal(fit.confidence_band(), MEANS.mean() + shift, shrink / 4 + (1 - shrink) ** 2 * variance)
    assert is_normal(fit.confidence_band(group="population"), MEANS.mean(), variance)
    assert is_normal(fit.confidence_band(group="new"), MEANS.mean(), variance + 4)
    assert is_normal(fit.prediction_band(group="new"), MEANS.mean(), variance + 5)
    assert not is_normal(fit.prediction_band(group="population"), MEANS.mean(), variance + 5)
    with pytest.raises(InputError, match="not in the data"):
        fit.confidence_band({"g": "other"})


def test_counts_with_an_effect_have_the_likelihood_of_quadrature():
    y, (nodes, weights) = np.array([12, 30, 19, 55, 8, 23]), special.roots_hermitenorm(200)

    def fall(theta):
        return -np.log(stats.poisson.pmf(y[:, None], np.exp(theta[0] + theta[1] * nodes)) @ weights).sum()

    fit = deepfid.fit_curve("y ~ exp(a)", {"y": y, "row": range(6)}, noise="poisson", random="a|row", **QUICK)
    top = optimize.minimize(fall, [3, 0.5], method="Nelder-Mead").x
    np.testing.assert_allclose(list(fit.maximum_likelihood.values()), top, atol=0.01)


def test_correlated_effects_have_the_likelihood_of_their_covariance():
    rng, t = np.random.default_rng(1), np.arange(4.0)
    lines = rng.multivariate_normal([5, 1], [[4, 1.2], [1.2, 1]], 12)
    y = lines[:, :1] + lines[:, 1:] * t + 0.5 * rng.normal(size=(12, 4))
    table = {"y": y.ravel(), "t": np.tile(t, 12), "who": np.arange(48) // 4}
    fit = deepfid.fit_curve("y ~ a + b*t", table, random="a+b|who", **QUICK)

    def fall(theta):
        a, b, first, second, correlation, sigma = theta
        cross = correlation * first * second * (t + t[:, None])
        covariance = first**2 + cross + second**2 * t * t[:, None] + sigma**2 * np.eye(4)
        return -stats.multivariate_normal(a + b * t, covariance).logpdf(y).sum()

    ours = list(fit.maximum_likelihood.values())
    assert fit.names == ("a", "b", "sd_a_who", "sd_b_who", "cor_a_b_who", "sigma")
    assert fall(ours) < optimize.minimize(fall, ours, method="Nelder-Mead").fun + 1e-3


@pytest.mark.slow
def test_groups_that_do_not_differ_get_an_interval_from_zero_and_no_alarm():
    flat = LAYOUT.assign(y=LAYOUT["y"] - MEANS[GROUP])
    fit = deepfid.fit_curve("y ~ mu", flat.assign(y=flat["y"] + 0.3 * (GROUP % 2)), random="mu|g", draws=500)
    assert fit.confidence_set("sd_mu_g")[0][0] == 0 and not fit.warnings


def test_indexed_means_and_their_difference_are_students_t():
    two = LAYOUT[:8].assign(g=["low dose"] * 4 + [2.5] * 4)
    fit = deepfid.fit_curve("y ~ m[g]", two, calibrate=False).derive(d="m[2.5] - m[low dose]")
    spread = ((two["y"] - MEANS[GROUP[:8]]) ** 2).sum() / 6
    exact = stats.t(6, MEANS[1] - MEANS[0], (spread / 2) ** 0.5).ppf(PROBABILITIES)
    assert mismatch(fit.samples, {"d": exact}) < 1


def test_a_scale_for_each_group_and_relative_weights():
    two, n = LAYOUT[:8], np.array([1.0, 4, 9, 2] * 2)
    fit = deepfid.fit_curve("y ~ m[g]", two, scale="s[g]", calibrate=False)
    assert (
        mismatch(fit.samples, {"m[0]": stats.t(3, MEANS[0], stats.sem(two["y"][:4])).ppf(PROBABILITIES)}) < 1
    )
    fit = deepfid.fit_curve("y ~ m", two.assign(n=n), scale="s/sqrt(n)", calibrate=False)
    squares = n @ (two["y"] - np.average(two["y"], weights=n)) ** 2
    assert mismatch(fit.samples, {"s": np.sqrt(squares / stats.chi2(7).isf(PROBABILITIES))}) < 1


def test_a_scale_that_follows_the_curve():
    x, y = np.arange(1.0, 9), np.array([2.1, 3.7, 6.9, 7.2, 11.5, 10.1, 16.0, 13.9])

    def log_density(b, s):
        mean = b[..., None] * x
        slopes = np.stack([x + (y - mean) / (2 * b[..., None]), (y - mean) / s[..., None]], -1)
        volume = np.linalg.slogdet(slopes.swapaxes(-1, -2) @ slopes)[1] / 2
        return stats.norm.logpdf(y, mean, s[..., None] * mean**0.5).sum(-1) + volume

    exact = grid_quantiles(log_density, {"b": np.linspace(1, 3.2, 200), "s": np.geomspace(0.1, 3, 200)})
    fit = deepfid.fit_curve("y ~ b*x", {"x": x, "y": y}, scale="s*sqrt(fitted)", calibrate=False)
    assert mismatch(fit.samples, exact) < 1


@pytest.mark.slow
def test_of_two_rates_the_effect_goes_to_the_one_that_varies():
    rng, t = np.random.default_rng(2), np.tile([0.25, 0.5, 1, 2, 4, 8, 12], 6)
    fast = np.exp(0.5 + 0.6 * rng.normal(size=6)).repeat(7)
    table = {"t": t, "who": np.arange(42) // 7}
    table["y"] = 10 * (np.exp(-0.1 * t) - np.exp(-fast * t)) / (fast - 0.1) + 0.05 * rng.normal(size=42)
    formula = "y ~ 10*(exp(-exp(u)*t) - exp(-exp(v)*t))/(exp(v) - exp(u))"
    for name in "uv":
        assert deepfid.fit_curve(formula, table, random=f"{name}|who", **QUICK).maximum_likelihood[name] > -1


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ mu", {"random": "mu|one"}, "one group"),
        ("y ~ mu", {"random": "mu|row"}, "one row in each group"),
        ("y ~ mu[g]", {"random": "mu|g"}, "both indexes a parameter and has a random effect"),
        ("y ~ mu", {"random": "1|g"}, "is not a parameter"),
        ("y ~ mu", {"random": "mu"}, "not understood"),
        ("y ~ mu", {"random": "mu|" + "g/" * 5000}, "over 500 characters"),
        ("y ~ mu", {"random": "mu|gg"}, "no column 'gg'"),
        ("y ~ mu", {"random": ["mu|g", "mu|g"]}, "two random effects"),
        ("y ~ mu", {"random": ["mu|g", "mu|g:one"]}, "same groups"),
        ("y ~ mu", {"random": "mu|gap"}, "row 3, column 'gap'"),
        ("y ~ mu", {"random": "mu|g", "noise": "laplace"}, "noise student"),
        ("y ~ mu", {"scale": "se"}, "no column 'se'"),
        ("y ~ mu[g]", {"start": {"mu[9]": 1}}, "no parameter 'mu.9.'"),
        ('y ~ a + b*(g == "x")', {}, "no label 'x'"),
    ],
)
def test_groups_that_cannot_be_fitted_are_refused(formula, options, message):
    table = LAYOUT.assign(one="a", row=range(24), gap=LAYOUT["g"].where(LAYOUT.index != 3))
    with pytest.raises(InputError, match=message):
        deepfid.fit_curve(formula, table, **options)


def test_a_fit_with_groups_reloads_whole(tmp_path):
    table = LAYOUT.assign(g=[f"=lab {g}" for g in GROUP], kind=GROUP % 2, cask=np.arange(24) % 2)
    fit = deepfid.fit_curve("y ~ mu[kind]", table, random="mu|g/cask", **QUICK)
    loaded = deepfid.load(fit.save(tmp_path / "fit"))
    assert str(loaded) == str(fit) and "sd_mu_g_cask" in loaded.names
    pd.testing.assert_frame_equal(loaded.effects(), fit.effects())
    assert torch.equal(loaded.curve.observed, fit.curve.observed)


def test_effects_as_large_as_the_noise_are_not_taken_for_censoring():
    known = {"sd_mu_g": Parameter(1.0, fixed=True)}
    assert not deepfid.fit_curve("y ~ mu", LAYOUT, known, random="mu|g", scale=1.0, **QUICK).warnings


def test_trials_with_a_baseline_each_and_a_random_treatment_effect():
    """With no spread between trials, the estimate is that of the same model without the effect."""
    table = {"trial": np.arange(10) // 2, "treated": np.arange(10) % 2, "n": [200] * 10}
    table["y"] = [20, 11, 8, 4, 41, 23, 4, 2, 14, 7]
    formula, counts = "y ~ logistic(a[trial] + b*(treated - 0.5))", {"noise": "binomial", "trials": "n"}
    fit = deepfid.fit_curve(formula, table, random="b|trial", **counts, **QUICK)
    common = deepfid.fit_curve(formula, table, **counts, **QUICK).maximum_likelihood["b"]
    assert fit.maximum_likelihood["b"] == pytest.approx(common, abs=0.01)
    assert fit.samples["b"].quantile(0.05) < common < fit.samples["b"].quantile(0.95)
