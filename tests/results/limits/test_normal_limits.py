"""Closed forms against published values and simulation, and the general routes against the closed forms."""

from functools import cache

import numpy as np
import pytest
from scipy import integrate, stats

import deepfid
from deepfid.results.limits.normal import NormalLimits

X = np.arange(8.0)
Y = 1 + 2 * X + np.random.default_rng(0).normal(size=8)


@cache
def sample_of_20(family="normal"):
    """Its mean is 5 and its standard deviation 1, or for a lognormal those of its logarithms."""
    values = 5 + stats.zscore(np.random.default_rng(1).normal(size=20), ddof=1)
    return deepfid.fit_family(family, np.exp(values) if family == "lognormal" else values, calibrate=False)


@cache
def line():
    return deepfid.fit_curve("y ~ a + b*x", {"x": X, "y": Y}, calibrate=False)


def classical(x):
    """The fitted line, its standard error, and the noise's standard deviation."""
    fitted = stats.linregress(X, Y)
    s = np.sqrt(np.sum((Y - fitted.intercept - fitted.slope * X) ** 2) / 6)
    return fitted.intercept + fitted.slope * x, s * np.sqrt(1 / 8 + (x - 3.5) ** 2 / 42), s


def test_tolerance_factors_are_those_of_envstats():
    both = sample_of_20().tolerance_band(content=0.95, level=0.95)
    assert both.iloc[0].tolist() == pytest.approx([5 - 2.760346, 5 + 2.760346, "fiducial"], abs=1e-6)
    upper = sample_of_20("lognormal").tolerance_band(content=0.99, level=0.9, side="upper")
    assert upper.iloc[0, :2].tolist() == pytest.approx([0, np.exp(5 + 3.051543)], rel=1e-6)


def test_a_line_has_students_prediction_interval():
    (centre, error, s), band = classical(X), line().prediction_band(X, 0.95)
    assert np.allclose(band[["lower", "upper"]].T, stats.t.interval(0.95, 6, centre, np.hypot(error, s)))
    lower = line().prediction_band(X, 0.975, side="lower")
    assert np.allclose(lower["lower"], band["lower"]) and np.isposinf(lower["upper"]).all()


def test_a_band_for_the_whole_line_is_working_and_hotellings():
    everywhere = 3.5 + (42 / 8) ** 0.5 * np.tan(np.linspace(-1.56, 1.56, 101))
    (centre, error, _), constant = classical(everywhere), np.sqrt(2 * stats.f.ppf(0.95, 2, 6))
    band = line().confidence_band(everywhere, 0.95, simultaneous=True)
    assert np.allclose((band["upper"] - centre) / error, constant, rtol=1e-3)
    centre, error, _ = classical(X[:2])
    short = (line().confidence_band(X[:2], 0.95, simultaneous=True)["upper"] - centre) / error
    assert (short > stats.t.ppf(0.975, 6)).all() and (short < 0.9 * constant).all()


def test_limits_for_four_new_values_hold_all_four():
    rng, count = np.random.default_rng(2), 200_000
    t = (rng.normal(size=(4, count)) - rng.normal(0, 20**-0.5, count)) / np.sqrt(
        rng.chisquare(19, count) / 19
    )
    error = 4 * np.sqrt(0.09 / count)
    for side, statistic in (("upper", t), ("both", np.abs(t))):
        factor = sample_of_20().prediction_band(future=4, side=side)["upper"].item() - 5
        assert (statistic.max(0) < factor).mean() == pytest.approx(0.9, abs=error)
        assert (statistic[:3].max(0) < factor).mean() > 0.9 + error


def test_interpolated_factors_are_those_of_each_point():
    x = np.linspace(-5, 30, 40)
    centre, error, s = classical(x)
    factors = stats.nct.ppf(0.95, 6, stats.norm.ppf(0.9) * s / error) * error
    assert np.allclose(line().tolerance_band(x, 0.9, side="upper")["upper"] - centre, factors, rtol=1e-3)


def test_a_known_scale_has_its_own_factors():
    fit = deepfid.fit_curve("y ~ mu", {"y": [-1.0, 1, -2, 2]}, scale=2, draws=200, calibrate=False)
    upper = fit.tolerance_band({}, 0.9, 0.95, "upper")["upper"].item()
    assert upper == pytest.approx(2 * stats.norm.ppf(0.9) + stats.norm.ppf(0.95))
    low, high, _ = fit.tolerance_band({}, 0.9, 0.95).iloc[0]
    assert integrate.quad(stats.norm(stats.norm.ppf(0.975), 2).pdf, low, high)[0] == pytest.approx(0.9)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.confidence_band(X, simultaneous=True),
        lambda fit: fit.prediction_band([0, 12], future=4),
        lambda fit: fit.prediction_band([0, 12], future=4, side="lower"),
        lambda fit: fit.tolerance_band([3, 12], 0.9, 0.9),
        lambda fit: fit.tolerance_band([3, 12], 0.999, 0.3, "upper"),
    ],
)
def test_the_draws_agree_with_the_closed_form(ask, monkeypatch):
    exact = ask(line())[["lower", "upper"]]
    monkeypatch.setattr(NormalLimits, "of", lambda *_: None)
    centre = classical(exact.index.to_numpy())[0][:, None]
    # With 4,000 draws, an end of these t laws has a standard error of about 2% of its distance.
    assert np.allclose(ask(line())[["lower", "upper"]] - centre, exact - centre, rtol=0.07)
