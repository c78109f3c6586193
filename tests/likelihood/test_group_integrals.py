"""The likelihood of groups with one or two effects, against sums over a fine grid."""

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

import deepfid
from deepfid.likelihood.choice import fiducial_likelihood
from deepfid.likelihood.stated import single_effect
from experiments.hard.designs import by_formula

EVENTS, TRIALS = np.array([0.0, 0, 4, 0, 1, 9, 0]), np.array([30, 22, 55, 45, 70, 75, 16])
RARE = {"study": list("abcdefg"), "n": TRIALS, "y": EVENTS}
GRID = np.linspace(-9, 9, 36_001)


def rare_log(theta):
    odds = theta[0] + theta[1] * GRID[:, None]
    rows = EVENTS * special.log_expit(odds) + (TRIALS - EVENTS) * special.log_expit(-odds)
    return special.logsumexp(rows + stats.norm.logpdf(GRID)[:, None], 0, b=GRID[1] - GRID[0]).sum()


def expanded(model, y, theta):
    theta = torch.tensor([theta], dtype=torch.float64)
    expansion = fiducial_likelihood(model).expand(torch.tensor(y)[None], theta, 0.1 + 0.1 * theta.abs())
    return float(expansion.log), expansion.score[0].numpy()


def gradient(function, theta):
    steps = 1e-5 * np.eye(len(theta))
    return np.array([function(theta + step) - function(theta - step) for step in steps]) / 2e-5


@pytest.mark.parametrize("theta", [(-3.5, 0.01), (-4.5, 1.5), (-8, 5), (-20, 20), (85, 370)])
def test_groups_with_no_event_have_their_likelihood_at_any_spread(theta):
    start = {"mu": -3.0, "sd_mu_study": 1.0}
    model = by_formula("y ~ logistic(mu)", RARE, start, "mu|study", kind="binomial", trials="n")
    log, score = expanded(model, EVENTS, theta)
    assert log == pytest.approx(rare_log(theta), abs=0.005)
    assert score == pytest.approx(gradient(rare_log, theta), abs=0.005)


@pytest.mark.parametrize("theta", [(-3.5, 0.01), (-4.5, 1.5), (-8, 5)])
def test_groups_with_no_event_have_their_hessian(theta):
    start = {"mu": -3.0, "sd_mu_study": 1.0}
    model = by_formula("y ~ logistic(mu)", RARE, start, "mu|study", kind="binomial", trials="n")
    point = torch.tensor([theta], dtype=torch.float64)
    hessian = fiducial_likelihood(model).hessian(torch.tensor(EVENTS)[None], point, 0.1 + 0 * point)[0]
    exact = gradient(lambda near: gradient(rare_log, near), theta)
    np.testing.assert_allclose(hessian, exact, rtol=0.005, atol=0.005)


@pytest.mark.parametrize(
    ("formula", "mean"),
    [
        ("y ~ exp(a + b*x)", lambda a, b, x: np.exp(a + b * x)),
        ("y ~ exp(a)/(1 + exp(b)*x)", lambda a, b, x: np.exp(a) / (1 + np.exp(b) * x)),
    ],
)
def test_two_correlated_effects_have_their_likelihood_in_groups_of_unequal_size(formula, mean):
    groups, x = np.array([0, 0, 0, 1, 1, 2, 2, 2, 3]), np.array([0.0, 1, 2, 0, 1, 0, 1, 2, 1])
    y, axis = np.array([0.0, 0, 0, 5, 1, 1, 0, 2, 0]), np.linspace(-7, 7, 201)
    first, second = (part.reshape(-1, 1) for part in np.meshgrid(axis, axis))

    def exact(theta):
        a, b, spread_a, spread_b, correlation = theta
        mixed = correlation * first + (1 - correlation**2) ** 0.5 * second
        rows = stats.poisson.logpmf(y, mean(a + spread_a * first, b + spread_b * mixed, x))
        by_group = rows @ np.eye(4)[groups] + stats.norm.logpdf(first) + stats.norm.logpdf(second)
        return special.logsumexp(by_group, 0, b=(axis[1] - axis[0]) ** 2).sum()

    start = {"a": 0.0, "b": 0.0, "sd_a_g": 1.0, "sd_b_g": 1.0, "cor_a_b_g": 0.0}
    model = by_formula(formula, {"g": groups, "x": x}, start, "a+b|g", kind="poisson")
    near, far = (0.0, -0.3, 0.5, 0.3, 0.0), (-1.0, -0.5, 2.0, 1.0, 0.6)
    (near_log, _), (far_log, score) = expanded(model, y, near), expanded(model, y, far)
    assert far_log - near_log == pytest.approx(exact(far) - exact(near), abs=0.005)
    assert score == pytest.approx(gradient(exact, far), abs=0.01)


@pytest.mark.parametrize("few_groups", [0, single_effect.FEW_GROUPS])
def test_the_searches_along_lines_change_only_the_cost(few_groups, monkeypatch):
    monkeypatch.setattr(single_effect, "FEW_GROUPS", few_groups)
    table = {"g": [2, 0, 1, 0, 2, 2], "x": [1.0, 2, 0.5, 1, 3, 0]}
    start = {"a": 0.0, "b": 0.0, "sd_b_g": 1.0, "dispersion": 0.5}
    likelihood = fiducial_likelihood(by_formula("y ~ exp(a + b*x)", table, start, "b|g", kind="negbin"))
    theta = torch.tensor([[0.5, -0.2, 0.3, 0.4], [1.0, 0.5, 4.0, 0.1], [-2.0, 0.0, 1.0, 2.0]]).double()
    data = torch.tensor([0.0, 7, 2, 3, 0, 1]).double().expand(3, -1)
    assert likelihood.laplace.is_single
    along_lines = likelihood.expand(data, theta, 0.1 + 0 * theta)
    likelihood.laplace.is_single = False
    for ours, general in zip(along_lines, likelihood.expand(data, theta, 0.1 + 0 * theta), strict=True):
        torch.testing.assert_close(ours, general, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("theta", [(-4.5, 1.5), (-8, 5)])
def test_the_estimate_by_importance_sampling_is_unbiased(theta):
    start = {"mu": -3.0, "sd_mu_study": 1.0}
    model = by_formula("y ~ logistic(mu)", RARE, start, "mu|study", kind="binomial", trials="n")
    data, points = (torch.tensor(part).double().expand(4000, -1) for part in (EVENTS, theta))
    logs = fiducial_likelihood(model).log_estimate(data, points, np.random.default_rng(0)).numpy()
    ratios = np.exp(logs - rare_log(theta) - np.log(special.comb(TRIALS, EVENTS)).sum())
    error = ratios.std() / len(ratios) ** 0.5
    assert abs(ratios.mean() - 1) < 4 * error < 0.1
    # The mean of the logs is biased, which so small an error shows.
    assert np.log(ratios).mean() < -4 * error


def test_the_maximum_for_rare_events_is_that_of_the_integral():
    options = {"noise": "binomial", "trials": "n", "random": "mu|study", "calibrate": False, "draws": 300}
    fit = deepfid.fit_curve("y ~ logistic(mu)", RARE, **options)
    exact = optimize.minimize(lambda theta: -rare_log(theta), [-4, 1], method="Nelder-Mead")
    assert rare_log(list(fit.maximum_likelihood.values())) > -exact.fun - 2e-4


def test_three_effects_have_no_false_peak_at_a_vast_spread():
    """Laplace's approximation once counted the gain of a step that was still to be taken."""
    table = {key: np.tile(value, 2) for key, value in RARE.items()} | {"arm": np.arange(14) // 7}
    start = {"mu": -3.0, "sd_mu_study": 1.0, "sd_mu_study_arm": 0.1}
    model = by_formula("y ~ logistic(mu)", table, start, "mu|study/arm", kind="binomial", trials="n")
    rng = np.random.default_rng(0)
    theta = torch.from_numpy(rng.uniform([-100, 20, 1e-3], [100, 600, 1], (2000, 3)))
    data = torch.tensor(table["y"]).expand(len(theta), -1)
    assert fiducial_likelihood(model).expand(data, theta, 0.1 * theta.abs()).log.max() < 0


@pytest.mark.slow
@pytest.mark.long
def test_rare_events_get_an_interval_that_holds_that_of_the_profile():
    options = {"noise": "binomial", "trials": "n", "random": "mu|study", "draws": 1000}
    # The budget of "auto" has room for mu alone.
    fit = deepfid.fit_curve("y ~ logistic(mu)", RARE, calibrate=["sd_mu_study"], **options)
    peak = rare_log(list(fit.maximum_likelihood.values()))
    for end in fit.confidence_set("mu")[0]:
        held = optimize.minimize_scalar(lambda s, mu=end: -rare_log((mu, s)), bounds=(0, 20))
        # Seven groups make r wider than normal, but less so than Student's t on three degrees of freedom.
        assert 1.3 < np.sqrt(2 * (peak + held.fun)) < stats.t(3).ppf(0.95)
    assert "mu" in fit.calibrated and not fit.warnings
