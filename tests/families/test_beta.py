"""Beta responses through the public calls, against SciPy and quadrature."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special, stats

import deepfid
from deepfid.families.links import NEARLY_ONE, TINY
from deepfid.families.table import NOISES

BETA, LINE = NOISES["beta"], "y ~ logistic(a + b*x)"
X = np.tile(np.linspace(0, 2, 6), 5)
QUICK = {"noise": "beta", "draws": 500, "calibrate": False}


def beta(mean, precision):
    return stats.beta(mean * precision, (1 - mean) * precision)


Y = beta(special.expit(-2 + 1.5 * X), 8).rvs(random_state=1)


def tensors(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


@pytest.mark.parametrize("recording", ["exact", "limits", "rounded"])
def test_the_maximum_is_scipys(recording):
    lower, upper, given, options = Y, Y, Y, {}
    if recording == "limits":
        lower, upper = np.where(Y < 0.1, 0, Y.clip(max=0.7)), np.where(Y > 0.7, 1, Y.clip(min=0.1))
        given = ["<0.1" if y < 0.1 else ">0.7" if y > 0.7 else y for y in Y]
    elif recording == "rounded":
        given, options = Y.round(1), {"resolution": 0.1}
        lower, upper = given - 0.05, given + 0.05
        assert given.min() == 0

    def cost(theta):
        exact, fitted = lower == upper, beta(special.expit(theta[0] + theta[1] * X), np.exp(theta[2]))
        return -np.log(np.where(exact, fitted.pdf(Y), fitted.cdf(upper) - fitted.cdf(lower))).sum()

    best = optimize.minimize(cost, [-2, 1.5, 2])
    fit = deepfid.fit_curve(LINE, {"x": X, "y": given}, **QUICK, **options)
    assert not fit.warnings
    assert deepfid.compare(fit)["log_likelihood"].item() == pytest.approx(-best.fun, abs=1e-4)
    if recording != "exact":
        expected = [*best.x[:2], np.exp(best.x[2])]
        assert list(fit.maximum_likelihood.values()) == pytest.approx(expected, rel=2e-3)


def test_the_draws_follow_the_fiducial_density_and_not_the_likelihood():
    y, step = beta(0.2, 6).rvs(7, random_state=2), 1e-5
    log_odds, log_precision = np.meshgrid(np.linspace(-5, 3, 161), np.linspace(-2, 5, 141), indexing="ij")

    def at(shift=0.0, log_factor=0.0):
        return beta(special.expit(log_odds + shift)[..., None], np.exp(log_precision + log_factor)[..., None])

    density = at().pdf(y)
    changes = [at(step).cdf(y) - at(-step).cdf(y), at(0, step).cdf(y) - at(0, -step).cdf(y)]
    jacobian = np.stack(changes, -1) / density[..., None]
    volume = np.sqrt(np.abs(np.linalg.det(np.nan_to_num(jacobian).swapaxes(2, 3) @ np.nan_to_num(jacobian))))
    fit = deepfid.fit_family("beta", y, draws=8000, calibrate=False)
    draws = special.logit(fit.samples["mean"]), np.log(fit.samples["precision"])

    def distance(weights):
        """The largest gap between the draws' marginal CDFs and those of the grid."""
        gaps = []
        for axis, (grid, drawn) in enumerate(zip((log_odds[:, 0], log_precision[0]), draws, strict=True)):
            masses = weights.sum(1 - axis) / weights.sum()
            gaps.append(np.abs(masses.cumsum() - masses / 2 - stats.ecdf(drawn).cdf.evaluate(grid)).max())
        return max(gaps)

    limit = 2 / np.sqrt(fit.effective_draws)  # Kolmogorov's, at a level below 0.1%
    assert distance(density.prod(2) * volume) < limit
    assert distance(density.prod(2) * np.exp(log_precision)) > 3 * limit


def test_random_effects_are_integrated_out_as_by_quadrature():
    groups, shifts = np.arange(len(X)) // 6, np.array([-1.0, 0.3, 0.9, -0.2, 0.1])
    y = beta(special.expit(-1 + X + shifts[groups]), 20).rvs(random_state=4)
    fit = deepfid.fit_curve(LINE, {"x": X, "y": y, "g": groups}, random=["a|g"], **QUICK)
    u = np.linspace(-7, 7, 281)

    def log_likelihood(a, b, sd_a_g, precision):
        logs = beta(special.expit(a + b * X + sd_a_g * u[:, None]), precision).logpdf(y)
        by_group = logs.reshape(len(u), -1, 6).sum(2) + stats.norm.logpdf(u)[:, None]
        return (special.logsumexp(by_group, 0) + np.log(u[1] - u[0])).sum()

    best = optimize.minimize(lambda theta: -log_likelihood(*theta), [-1, 1, 0.6, 20], method="Nelder-Mead")
    assert log_likelihood(**fit.maximum_likelihood) == pytest.approx(-best.fun, abs=0.01)
    assert deepfid.compare(fit)["log_likelihood"].item() == pytest.approx(-best.fun, abs=0.01)
    assert log_likelihood(**fit.maximum_likelihood | {"sd_a_g": 0.0}) < -best.fun - 5


def test_a_value_that_would_round_to_an_end_counts_as_all_beyond_it():
    z, *values = tensors([-3.0, 3.0], [0.5], [0.004])
    x, arguments = BETA.generate(z, *values), BETA.link(*values)
    assert x.tolist() == [TINY, NEARLY_ONE]
    masses = BETA.log_density(x, *arguments) + tensors([TINY, 1 - NEARLY_ONE])[0].log()
    exact = beta(0.5, 0.004)
    np.testing.assert_allclose(masses, [exact.logcdf(TINY), exact.logsf(NEARLY_ONE)], rtol=1e-6)


def test_a_huge_precision_gives_the_same_quantiles_by_the_normal_limit():
    z, mean, precision = tensors([-3.0, 0.5, 3.0], [0.3], [1e10])
    scores = special.ndtri(beta(0.3, 1e10).cdf(BETA.generate(z, mean, precision)))
    np.testing.assert_allclose(scores, z, atol=1e-3)


def test_values_that_are_all_alike_start_at_a_modest_precision():
    curve, shown = tensors([0.617 + 1e-16] * 3, [0.617] * 3)
    assert BETA.parameter_start(curve, shown) == 1


def test_refits_survive_simulated_values_at_the_ends():
    y = beta(0.8, 0.5).rvs(15, random_state=3).clip(max=NEARLY_ONE)
    fit = deepfid.fit_family("beta", y, draws=500, calibrate=True)
    table = fit.summary()
    assert (table["interval"] == "calibrated").all() and not fit.warnings
    assert ((table["lower"] < [0.8, 0.5]) & (table["upper"] > [0.8, 0.5])).all()


@pytest.mark.parametrize(
    ("value", "remedy"),
    [
        (0, "resolution.*<0.01"),
        (1, "resolution.*>0.99"),
        (37, "percentages"),
        (-0.2, "Correct it"),
        ("<0", "between 0 and 1"),
        (">1", "between 0 and 1"),
        ("<5", "percentages"),
    ],
)
def test_a_response_outside_the_support_is_refused_by_its_row(value, remedy):
    y = [0.2, 0.5, value, 0.4]
    with pytest.raises(deepfid.InputError, match=f"row 2.*{remedy}"):
        deepfid.fit_family("beta", y)
    with pytest.raises(deepfid.InputError, match=f"row 2.*{remedy}"):
        deepfid.fit_curve(LINE, {"x": [0, 1, 2, 3], "y": y}, noise="beta")


def test_a_transformed_response_is_checked_too():
    with pytest.raises(deepfid.InputError, match=r"row 1.*strictly between 0 and 1"):
        deepfid.fit_curve("y/100 ~ p", {"y": [20, 100, 40, 30]}, noise="beta")


def test_a_mean_for_each_group_is_bounded_and_the_fit_is_saved(tmp_path):
    table = pd.DataFrame({"arm": np.where(X < 1, "low", "high"), "y": Y})
    fit = deepfid.fit_curve("y ~ p[arm]", table, **QUICK)
    assert fit.model.parameters["p[low]"].interval == (0, 1)
    band = fit.prediction_band()
    assert band["lower"].min() > 0 and band["upper"].max() < 1
    fit.save(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(deepfid.load(tmp_path / "fit.npz").prediction_band(), band)
