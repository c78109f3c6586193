"""Misfit that must be seen, what is said of it, and tables that only look like it."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.interpolate import BSpline
from support import codes

import deepfid
from deepfid import Model, Parameter, fit_curve, fit_family

QUICK = {"calibrate": False, "draws": 1000}


def only(fit, code):
    (doubt,) = fit.warnings
    assert doubt.code == code
    return doubt


def even(distribution, size):
    return distribution.ppf((np.arange(size) + 0.5) / size)


def two_waves():
    """Of 150 units watched for 50 hours, 12 fail near 15 hours and 12 near 45."""
    hours = np.r_[np.linspace(14, 16, 12), np.linspace(44, 46, 12), np.full(126, 50.0)]
    return hours, hours < 50


def test_failures_in_two_waves_among_many_survivors():
    hours, failed = two_waves()
    doubt = only(fit_family("weibull", hours, event=failed, **QUICK), "misfit")
    assert "8 windows that expect 3 each" in doubt.message


def test_detected_values_in_two_clumps_above_a_limit():
    hours, failed = two_waves()
    values = [100 / hour if seen else "<2" for hour, seen in zip(hours, failed, strict=True)]
    assert "detected values do not fall" in only(fit_family("lognormal", values, **QUICK), "misfit")


def test_waves_in_a_regression_with_staggered_limits():
    rng, (hours, failed) = np.random.default_rng(0), two_waves()
    table = {
        "hours": np.where(failed, hours, rng.uniform(40, 60, 150)),
        "failed": failed,
        "x": rng.random(150),
    }
    fit = fit_curve(
        "hours ~ exp(a + 0.05*b*x)",
        table,
        {"b": Parameter(1, fixed=True)},
        noise="weibull",
        event="failed",
        **QUICK,
    )
    assert "failures do not fall" in only(fit, "misfit")


@pytest.mark.parametrize("step", [0.001, 10])
def test_sound_lifetimes_are_quiet_even_if_rounded(step):
    lives = np.ceil(even(stats.weibull_min(2.5, scale=100), 600) / step) * step - step / 2
    assert not fit_family("weibull", np.minimum(lives, 60), event=lives < 60, **QUICK).warnings


def test_lifetimes_that_are_filed_by_status():
    rng = np.random.default_rng(1)
    x = rng.random(80)
    lives, limits = np.exp(x) * rng.exponential(size=80), rng.uniform(1, 2, 80)
    order = np.argsort(lives > limits, kind="stable")
    x, lives, limits = torch.tensor(x[order]), lives[order], limits[order]
    noise = torch.distributions.Exponential(1.0).expand([80])
    model = Model(lambda z, b: torch.exp(b * x) * z, noise, {"b": 0.5})
    data = deepfid.Censored(np.minimum(lives, limits), np.where(lives > limits, np.inf, lives))
    assert not deepfid.infer(model, data, calibrate=False, draws=200).warnings


def spline_fit(spread):
    x = np.linspace(0, 1, 140)
    basis = BSpline.design_matrix(x, np.r_[0, 0, 0, np.linspace(0, 1, 7), 1, 1, 1], 3).toarray()
    y = 5 * np.sin(7 * x + 3) * (x > 0.2) * (x - 0.2) + spread(x) * np.random.default_rng(2).normal(size=140)
    table = pd.DataFrame(basis).add_prefix("B").assign(y=y)
    return fit_curve("y ~ " + " + ".join(f"c{i}*B{i}" for i in range(9)), table, **QUICK)


def test_scatter_that_changes_along_a_spline():
    doubt = only(spline_fit(lambda x: np.where(x < 0.25, 0.25, 1)), "misfit")
    assert "the scatter changes with" in doubt.message and 'scale="exp(' in doubt.remedy
    assert not spline_fit(np.ones_like).warnings


def test_scatter_that_differs_by_label_and_the_remedy_that_is_named():
    noise = np.random.default_rng(3).normal(size=75) * np.repeat([1, 4, 1], 25)
    table = {"lab": np.repeat(["A", "B", "C"], 25), "y": np.repeat([0, 10, 20], 25) + noise}
    scale = re.search('scale="(.*?)"', only(fit_curve("y ~ m[lab]", table, **QUICK), "misfit").remedy)[1]
    assert scale == "s[lab]" and not fit_curve("y ~ m[lab]", table, scale=scale, **QUICK).warnings


def test_one_outlier_is_named_with_the_interval_without_it():
    x = np.linspace(0, 1, 40)
    y = 1 + 2 * x + np.random.default_rng(4).normal(size=40) + 9 * (np.arange(40) == 30)
    doubt = only(fit_curve("y ~ a + b*x", {"x": x, "y": y}, calibrate=False), "misfit")
    assert "observation 31 (row 30)" in doubt.message and "do not rely" not in doubt
    squares = np.polyfit(np.delete(x, 30), np.delete(y, 30), 1, full=True)[1][0]
    stated = re.search(r"sigma is (\S+) to (\S+) in place", doubt.message).groups()
    # The ends have two decimals, and a Monte Carlo error near 0.007.
    assert np.array(stated, float) == pytest.approx(
        np.sqrt(squares / stats.chi2.ppf([0.95, 0.05], 37)), abs=0.03
    )


def test_an_outlier_in_a_simulator_of_ones_own_is_weighed_out():
    y = np.r_[np.random.default_rng(5).permutation(even(stats.norm, 29)), 5.5]
    model = Model(lambda z, mu: mu + z, torch.distributions.Normal(0.0, 1.0).expand([30]), {"mu": 1.0})
    doubt = only(deepfid.infer(model, y, calibrate=False), "misfit")
    stated = re.search(r"mu is (\S+) to (\S+) in place", doubt.message).groups()
    assert np.array(stated, float) == pytest.approx(stats.norm.ppf([0.05, 0.95], 0, 29**-0.5), abs=0.06)


def test_an_outlier_among_other_faults_is_a_plain_misfit():
    x = np.linspace(0, 1, 60)
    y = 12 * (x - 0.5) ** 2 + 0.3 * np.random.default_rng(6).normal(size=60) + 9 * (np.arange(60) == 30)
    assert "do not rely" in only(fit_curve("y ~ a + b*x", {"x": x, "y": y}, **QUICK), "misfit")


@pytest.mark.parametrize("cuts", [[0], [-1.3], [-0.5, 0.5]])
def test_a_column_that_is_the_response_cut_into_classes(cuts):
    x, noise = np.random.default_rng(7).normal(size=(2, 120))
    table = {"x": x, "y": 0.3 * x + noise, "grade": np.digitize(0.3 * x + noise, cuts)}
    assert not fit_curve("y ~ a + b*x", table, **QUICK).warnings


def test_batches_that_lie_far_apart_are_still_groups():
    x, noise = np.random.default_rng(7).normal(size=(2, 60))
    table = {"x": x, "y": 0.3 * x + noise + 8 * (np.arange(60) % 2), "batch": np.arange(60) % 2}
    assert "grouped-residuals" in codes(fit_curve("y ~ a + b*x", table, **QUICK).warnings)


def test_a_column_that_repeats_the_status():
    rng = np.random.default_rng(8)
    lives, limits = rng.exponential(size=100), rng.uniform(0, 2, 100)
    table = {"t": np.minimum(lives, limits), "died": lives < limits}
    table["outcome"] = np.where(table["died"], "dead", "alive")
    assert not fit_curve("t ~ exp(a)", table, noise="weibull", event="died", **QUICK).warnings


def test_a_correlation_that_the_data_do_not_limit_gets_one_remark():
    rng, subject, t = np.random.default_rng(9), np.repeat(np.arange(12), 4), np.tile(np.arange(4.0) - 1.5, 12)
    y = t + rng.normal(size=12)[subject] + rng.normal(size=48)
    fit = fit_curve("y ~ a + b*t", {"t": t, "y": y, "subject": subject}, random="a+b|subject", **QUICK)
    doubt = only(fit, "at-bound")
    assert "the data do not limit this correlation" in doubt.message and "widen" not in doubt
