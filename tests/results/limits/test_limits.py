"""Bands and limits that have no closed form, against derived values, quadrature and exact laws."""

import doctest
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import deepfid
from deepfid import InputError, Parameter
from deepfid.methods.plan import Plan
from deepfid.results.limits import methods, predictive
from deepfid.results.limits.knots import Knots

T, COUNTS = np.arange(8.0), [21, 12, 11, 4, 5, 1, 2, 1]
HOURS, FAILED = [3, 5, 8, 9, 9, 9, 9, 6, 6], [1, 1, 1, 0, 0, 0, 0, 0, 0]
BATCHES = np.repeat(list("ABCDEF"), [2, 9, 4, 14, 3, 6])


@cache
def decay():
    return deepfid.fit_curve("y ~ a*exp(-k*t)", {"t": T, "y": COUNTS}, noise="poisson", draws=1000)


@cache
def lives():
    return deepfid.fit_family("exponential", HOURS, event=FAILED, calibrate=False)


def codes(table):
    return [warning["code"] for warning in table.attrs["warnings"]]


def test_a_point_of_a_band_is_calibrated_as_a_derived_value_is():
    band, derived = decay().confidence_band([4.0]), decay().derive(at_4="a*exp(-k*4)").summary().iloc[-1]
    assert band["interval"].item() == derived["interval"] == "calibrated" and not codes(band)
    assert band[["lower", "upper"]].iloc[0].tolist() == pytest.approx(
        derived[["lower", "upper"]].tolist(), rel=0.01
    )
    assert np.log(band).shape == (1, 3)  # as released programs expect


def test_a_long_band_interpolates_the_correction():
    grid, fit = np.linspace(0, 9, 100), decay()
    alone, whole = (np.log(fit.confidence_band(at, 0.95)).loc[grid[5::15]] for at in (grid[5::15], grid))
    drawn = np.log(replace(fit, calibrate=False).confidence_band(grid[5::15], 0.95))
    errors = [
        (each - alone)[["lower", "upper"]].div(alone["upper"] - alone["lower"], axis=0)
        for each in (whole, drawn)
    ]
    assert errors[0].abs().max(axis=None) < 0.02 < errors[1].abs().max(axis=None)


def test_a_simultaneous_band_lies_between_the_pointwise_one_and_bonferronis():
    grid = np.linspace(0, 7, 30)
    inner, whole = decay().confidence_band(grid), decay().confidence_band(grid, simultaneous=True)
    outer = decay().confidence_band(grid, 1 - 0.1 / 30)
    assert (outer["lower"] < whole["lower"]).all() and (whole["lower"] < inner["lower"]).all()
    assert (inner["upper"] < whole["upper"]).all() and (whole["upper"] < outer["upper"]).all()


def test_with_one_parameter_a_whole_band_is_that_of_each_point():
    fit = deepfid.fit_curve(
        "y ~ exp(b*t)", {"t": [-2, -1, 1, 2], "y": [0, 1, 3, 8]}, noise="poisson", draws=500
    )
    ends = ["lower", "upper"]
    assert fit.confidence_band([1, 2], simultaneous=True)[ends].equals(fit.confidence_band([1, 2])[ends])
    either_way = fit.confidence_band([-1, 1], simultaneous=True)
    assert either_way["lower"].iloc[0] * either_way["upper"].iloc[1] == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_an_end_that_the_data_do_not_set_is_open():
    fit = deepfid.fit_regression(
        "y ~ g", {"g": list("AAABBB"), "y": [4, 7, 5, 0, 0, 0]}, noise="poisson", draws=1000
    )
    band = fit.confidence_band(["A", "B"])
    assert band["lower"].gt(0).tolist() == [True, False] and codes(band) == ["unbounded"]
    assert not codes(fit.prediction_band(["B"]))  # No count lies below 0 anyway.


@pytest.mark.slow
@pytest.mark.long
def test_with_no_failure_a_life_has_only_a_lower_limit():
    fit = deepfid.fit_family("exponential", [5.0] * 4, event=[0] * 4, draws=1000)
    for table in (fit.prediction_band(), fit.tolerance_band(side="upper")):
        assert table["upper"].item() == np.inf and "unbounded" in codes(table)
    assert not codes(lower := fit.tolerance_band(side="lower")) and lower["lower"].item() > 0


def test_a_tolerance_limit_of_counts_is_the_quantile_at_the_limit_of_their_mean():
    fit = deepfid.fit_family("poisson", [31, 25, 22, 34, 27, 21], draws=1000)
    for side in ("lower", "upper"):
        mean, share = fit.summary(0.9)[side].item(), 0.9 if side == "upper" else 0.1
        assert fit.tolerance_band(content=0.9, side=side)[side].item() == stats.poisson.ppf(share, mean)


def test_a_quantile_over_groups_is_that_of_quadrature():
    """All but the scale is known, and the scale nearly so. The law of a new life is then a mixture."""
    rng = np.random.default_rng(3)
    rows = {"g": np.arange(200) // 2, "y": np.exp(rng.normal(size=100) / 2).repeat(2) * rng.weibull(2, 200)}
    start = {
        "a": Parameter(0, -1e-3, 1e-3),
        "sd_a_g": Parameter(0.5, fixed=True),
        "shape": Parameter(2, fixed=True),
    }
    fit = deepfid.fit_curve(
        "y ~ exp(a)", rows, start, noise="weibull", random="a|g", draws=200, calibrate=False
    )
    nodes, weights = special.roots_hermitenorm(60)

    def below(x):
        return weights @ stats.weibull_min.cdf(x, 2, scale=np.exp(nodes / 2)) / weights.sum()

    limit = fit.tolerance_band({}, 0.9, side="lower")["lower"].item()
    assert below(limit) == pytest.approx(0.1, abs=0.002)
    assert below(fit.tolerance_band({}, 0.9, side="lower", group="population")["lower"].item()) > 0.12


@pytest.mark.slow
def test_two_sided_limits_over_batches_hold_their_content_under_the_draws():
    rng = np.random.default_rng(4)
    y = rng.normal(size=6)[pd.factorize(BATCHES)[0]] + rng.normal(size=len(BATCHES))
    cells = [f"<{-0.5}" if value < -0.5 else value for value in y]
    fit = deepfid.fit_curve(
        "y ~ mu", {"batch": BATCHES, "y": cells}, random="mu|batch", draws=2000, calibrate=False
    )
    low, high, _ = fit.tolerance_band(content=0.9, level=0.9).iloc[0]
    law = stats.norm(fit.samples["mu"], np.hypot(fit.samples["sd_mu_batch"], fit.samples["sigma"]))
    assert (law.cdf(high) - law.cdf(low) >= 0.9).mean() == pytest.approx(0.9, abs=0.01)
    known = fit.tolerance_band({"batch": ["D"]}, 0.9, 0.9)
    assert (known["upper"] - known["lower"]).item() < 0.7 * (high - low)


def test_failures_follow_the_binomial_mixed_over_the_draws():
    scale, counts = lives().samples["scale"].to_numpy()[:, None], np.arange(7)
    older, younger = (
        stats.binom.pmf(counts, size, -np.expm1(-gap / scale)) for size, gap in ((4, 11), (2, 14))
    )
    below = np.mean([np.convolve(*pair)[:7] for pair in zip(older, younger, strict=True)], 0).cumsum()
    table = lives().failures_by([8, 20], 0.8)
    assert table["running"].tolist() == [2, 6]
    assert (
        table.loc[20, ["lower", "median", "upper"]].tolist() == below.searchsorted([0.1, 0.5, 0.9]).tolist()
    )
    assert lives().failures_by(20, side="lower")["upper"].item() == 6


def test_a_horizon_is_an_age_whatever_the_left_side():
    rows, options = {"t": HOURS, "failed": FAILED}, {"event": "failed", "draws": 2000, "calibrate": False}
    logged = deepfid.fit_curve("log(t) ~ mu", rows, **options).failures_by(12, 0.5)
    assert logged.equals(
        deepfid.fit_curve("t ~ exp(mu)", rows, noise="lognormal", **options).failures_by(12, 0.5)
    )


def test_calibration_moves_a_limit_to_its_true_quantile_and_leaves_a_right_one():
    rng, score = np.random.default_rng(5), stats.norm.ppf(0.95)
    values = torch.from_numpy(rng.normal(size=(200, predictive.DRAWS + predictive.TRUE_DRAWS)))
    assert abs(predictive._shift(values, score, rng)) < 0.03
    values[:, : predictive.DRAWS] *= 0.8
    assert predictive._shift(values, score, rng) == pytest.approx(score / 0.8 - score, abs=0.05)


@pytest.mark.slow
def test_simulation_mends_predictions_from_draws_that_are_too_tight(monkeypatch):
    """Plug-in limits for the next of five exponential lives, against the exact F law."""
    fit = deepfid.fit_family("exponential", [1.0, 2, 3, 4, 5], calibrate=True, draws=2000)
    sample = Plan.sample

    def plugged_in(plan, model, data, rng):
        return [
            replace(each, values=0 * each.values + row.mean().item())
            for each, row in zip(sample(plan, model, data, rng), data, strict=True)
        ]

    monkeypatch.setattr(Plan, "sample", plugged_in)
    fit = replace(fit, samples=fit.samples.assign(scale=3.0))
    plain, mended = (each.prediction_band(side="upper") for each in (replace(fit, calibrate=False), fit))
    assert stats.f.sf(plain["upper"].item() / 3, 2, 10) > 0.14 and plain["interval"].item() == "fiducial"
    assert stats.f.sf(mended["upper"].item() / 3, 2, 10) == pytest.approx(0.1, abs=0.025)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.permutations(range(12)), st.floats(0.1, 10))
def test_interpolation_ignores_the_order_and_the_scale_of_the_points(order, scale):
    angles = np.sqrt(np.arange(12)) / 2
    drawn = np.random.default_rng(6).normal(size=(200, 2)) @ [np.cos(angles), np.sin(angles)]
    knots = Knots(np.exp(scale * drawn[:, order]), 5)
    assert np.allclose(knots.interpolated(angles[order][knots.index, None])[:, 0], angles[order], atol=0.05)


def test_a_loaded_fit_gives_the_same_limits(tmp_path):
    loaded = deepfid.load(lives().save(tmp_path / "fit"))
    assert loaded.failures_by(20).equals(lives().failures_by(20))
    assert loaded.tolerance_band().equals(lives().tolerance_band())


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: lives().tolerance_band(content=95), "content is 95"),
        (lambda: lives().prediction_band(level=1), "level is 1"),
        (lambda: lives().prediction_band(0.95), "no predictors"),
        (lambda: lives().prediction_band(future=0), "future is 0"),
        (lambda: lives().prediction_band(side="uper"), "Did you mean"),
        (lambda: lives().failures_by(6), "has reached the horizon, 6"),
        (lambda: lives().failures_by(np.inf), "The horizon is inf"),
        (lambda: lives().failures_by("soon"), "The horizon is 'soon'"),
        (lambda: decay().failures_by(9), "No unit is still running"),
        (lambda: replace(lives(), model=None).confidence_band(), "a formula or a family"),
        (lambda: lives().plot(at=3), "no curve to draw out"),
    ],
)
def test_a_question_out_of_range_is_refused(ask, message):
    with pytest.raises(InputError, match=message):
        ask()


def test_a_figure_shows_the_calibrated_band_out_to_a_condition_of_use():
    figure = decay().plot(at={"t": 12})
    x, y = figure.axes[0].collections[1].get_paths()[0].vertices.T
    assert "90% calibrated: the curve" in [text.get_text() for text in figure.legends[0].get_texts()]
    assert x.max() == 12 and y[x == 12].max() == pytest.approx(
        decay().confidence_band([12])["upper"].item(), rel=0.05
    )


def test_the_examples_of_the_methods_hold():
    result = doctest.testmod(methods, extraglobs={"deepfid": deepfid})
    assert result.attempted and not result.failed
