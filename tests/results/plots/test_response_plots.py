"""The figures and residuals of grades, late entry and series."""

import numpy as np
import pytest
from scipy import stats

import deepfid
from deepfid.figures.empirical import empirical

RNG, QUICK = np.random.default_rng(0), {"draws": 300, "calibrate": False}


def test_kaplan_meier_and_turnbull_count_a_unit_only_after_its_entry():
    rows = np.array([[1, 1, 0], [2, np.inf, 0], [3, 3, 0], [4, 4, 2.5], [5, 5, 3.5]])
    expected = [1 / 3, 2 / 3, 5 / 6, 1]  # 3, 2, 2 and 1 are at risk.
    assert empirical(rows)[1][1::2] == pytest.approx(expected)
    rows[0, 0] = 0.9  # A range takes Turnbull's iteration.
    assert empirical(rows)[1][1::2] == pytest.approx(expected, abs=1e-4)
    assert empirical(rows[:, :2])[1][1] == pytest.approx(1 / 5, abs=1e-4)


def test_the_figure_of_grades_shows_each_share():
    table = {"arm": list("aaabbb"), "y": [1, 2, 3] * 2, "n": [10, 6, 4, 4, 6, 10]}
    fit = deepfid.fit_regression("y ~ arm", table, noise="ordinal", count="n", **QUICK)
    shares = np.array([line.get_ydata() for line in fit.plot().axes[0].lines])
    np.testing.assert_allclose(shares[1::2], [[0.5, 0.2], [0.3, 0.3], [0.2, 0.5]])
    np.testing.assert_allclose(shares[::2], shares[1::2], atol=0.03)
    with pytest.raises(deepfid.InputError, match="from grades"):
        fit.read_off([2])


def test_late_lifetimes_have_normal_residuals_and_steps_that_follow_their_curve():
    entry = RNG.uniform(0, 1.5, 400)
    table = {"entry": entry, "exit": np.sqrt(entry**2 + RNG.exponential(size=400))}
    fit = deepfid.fit_regression("exit ~ 1", table, noise="weibull", entry="entry", **QUICK)
    assert stats.kstest(fit.quantile_residuals, "norm").pvalue > 0.01
    for each in (fit, deepfid.fit_family("weibull", table["exit"], entry=entry, **QUICK)):
        curve, steps = (line.get_xydata().T for line in each.plot_distribution().axes[0].lines)
        assert np.abs(np.interp(steps[0], *curve) - steps[1]).max() < 0.1  # 0.3 if entries are ignored
