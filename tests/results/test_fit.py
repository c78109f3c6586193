"""A straight line with normal noise has the classical t answers, so each result has a closed form."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import deepfid
from deepfid import Doubt, InputError, Parameter
from deepfid.base.quantiles import quantiles
from deepfid.report.contents import Contents
from deepfid.results.family_fit import fit_family
from tests.fitted import (
    VALUES,
    line_fit,
    line_frame,
    line_quantiles,
    line_t,
    location_fit,
    location_model,
    tolerance,
)
from tests.support import PROBABILITIES, codes, mismatch


def test_summary_has_the_columns_of_its_file_and_the_t_interval():
    summary = line_fit().summary(0.8)
    assert list(summary) == ["method", "parameter", "level", "mean", "median", "lower", "upper", "interval"]
    assert list(summary["parameter"]) == ["a", "b", "sigma"]
    slope = summary.iloc[1]
    for end, p in (("lower", 0.1), ("median", 0.5), ("upper", 0.9)):
        assert line_t([0, 1]).cdf(slope[end]) == pytest.approx(p, abs=tolerance(p))
    assert line_fit().warnings == []
    assert line_fit().least_squares["b"] == pytest.approx(line_t([0, 1]).median())


def test_the_monte_carlo_error_is_the_spread_of_the_ends_over_fresh_draws():
    rng = np.random.default_rng(0)
    fits = [
        replace(
            location_fit(),
            samples=pd.DataFrame({"mu": rng.exponential(size=2000)}),
            diagnostics={"ess": 2000},
        )
        for _ in range(100)
    ]
    spread = np.std([fit.summary()[["lower", "upper"]].to_numpy()[0] for fit in fits], axis=0)
    stated = np.mean([fit.monte_carlo_error().to_numpy()[0] for fit in fits], axis=0)
    assert stated == pytest.approx(spread, rel=3.5 / np.sqrt(200))


def test_the_confidence_curve_is_that_of_the_t_distribution():
    curve = line_fit().confidence_curve("b")
    exact = np.abs(2 * line_t([0, 1]).cdf(curve["value"]) - 1)
    assert np.abs(curve["level"] - exact).max() < 2 * tolerance(0.5)


@pytest.mark.parametrize(("alternative", "exact"), [("two-sided", 0.2), ("greater", 0.1), ("less", 0.9)])
def test_p_values_are_those_of_the_t_test(alternative, exact):
    p = line_fit().p_value("b", line_t([0, 1]).ppf(0.1), alternative)
    assert p.resolved
    assert p.error < 0.012
    assert exact - 3.8 * p.error < p < exact + 3.8 * p.error


def test_a_p_value_beyond_the_draws_is_a_bound_and_never_zero():
    p = line_fit().p_value("b", -1000)
    assert not p.resolved
    assert float(p) == pytest.approx(6 / line_fit().effective_draws)
    assert str(p).startswith("p < ")


def test_a_level_beyond_the_draws_is_doubted_wherever_it_is_shown(caplog):
    fit = location_fit()
    assert fit.warnings_at(0.95) == []
    assert codes(fit.warnings_at(0.9999)) == {"level-too-high"}
    assert "level-too-high" in fit.describe(0.9999)
    assert codes(Contents.of(fit, 0.9999).warnings) == {"level-too-high"}
    fit.summary(0.9999)
    assert caplog.text.count("level-too-high") == 1


@given(st.integers(0, 1000), st.integers(1, 40))
def test_quantiles_are_numpys(seed, draws):
    rng = np.random.default_rng(seed)
    values, shares = rng.exponential(size=(draws, 3)), [0, *rng.random(4), 1]
    values[0, 1] = np.nan
    np.testing.assert_allclose(quantiles(values, shares), np.quantile(values, shares, axis=0))


def test_derived_quantities_keep_the_correlation_of_the_parameters():
    fit = line_fit().derive(text="a + 5*b", function=lambda a, b: a + 5 * b, chained="text - a")
    assert np.allclose(fit.samples["text"], fit.samples["function"])
    assert mismatch(fit.samples, {"text": line_quantiles([1, 5]), "chained": line_quantiles([0, 5])}) <= 1
    shuffled = fit.samples["a"].to_numpy() + 5 * np.random.default_rng(0).permutation(fit.samples["b"])
    assert mismatch({"text": shuffled}, {"text": line_quantiles([1, 5])}) > 1
    assert list(line_fit().samples) == ["a", "b", "sigma"]


def test_a_function_of_plain_numbers_is_called_for_each_draw():
    fit = location_fit().derive(root=lambda mu: optimize.brentq(lambda t: t**3 - mu, 0, 10))
    assert np.allclose(fit.samples["root"], np.cbrt(fit.samples["mu"]))


def test_two_fits_with_one_seed_can_be_subtracted():
    first, second = (deepfid.infer(location_model(), VALUES + shift).samples["mu"] for shift in (0, 1))
    exact = stats.norm(1, np.sqrt(2 / len(VALUES)))
    assert mismatch({"gap": second - first}, {"gap": exact.ppf(PROBABILITIES)}) <= 1


def test_a_derived_quantity_can_use_a_fixed_parameter():
    fit = deepfid.fit_curve(
        "y ~ a + b*x", line_frame(), {"a": Parameter(1.5, fixed=True), "b": 1}, draws=1000
    )
    assert np.array_equal(fit.derive(c="a*b").samples["c"], 1.5 * fit.samples["b"])


def test_draws_at_which_a_quantity_is_not_finite_are_counted(caplog):
    cut = line_fit().samples["b"].quantile(0.25)
    fit = line_fit().derive(root=lambda b: np.sqrt(b - cut), time=lambda b: 1 / np.maximum(b - cut, 0))
    count = f"{(fit.samples['b'] < cut).sum():,} of {len(fit.samples):,}"
    assert codes(fit.warnings) == {"not-finite", "unbounded"}
    assert f"root is undefined (NaN) at {count}" in caplog.text
    assert "time is infinite at" in str(fit)
    summary = fit.summary().set_index("parameter")
    assert np.isfinite(summary.loc["root", "upper"])
    assert summary.loc["time", "upper"] == np.inf
    assert np.isfinite(summary.loc["time", "lower"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.summary(90), "0.9 for 90%"),
        (lambda fit: fit.p_value("sigm"), "Did you mean 'sigma'"),
        (lambda fit: fit.p_value("b", 0, "bigger"), "greater"),
        (lambda fit: fit.p_value("b", float("nan")), "finite"),
        (lambda fit: fit.p_value("sigma", 0), "no data could support it"),
        (lambda fit: fit.monte_carlo_error(90), "0.9 for 90%"),
        (lambda fit: fit.plot_curves(90), "0.9 for 90%"),
        (lambda fit: fit.plot_curves(truth={"sigm": 1}), "Did you mean 'sigma'"),
        (lambda fit: Contents.of(fit, 0.9, coverage=True), "check_coverage"),
        (lambda fit: fit.derive(c=3), "a formula such as"),
        (lambda fit: fit_family("normal", line_frame()), "2 columns"),
        (lambda fit: deepfid.fit_curve("y ~ a", line_frame(), {"a": 1}, nose="laplace"), "mean 'noise'"),
        (lambda fit: deepfid.infer(location_model(), VALUES, level=0.95), "every level"),
        (lambda fit: fit.derive(a="2*b"), "already has"),
        (lambda fit: fit.derive(c="sigm^2"), "Did you mean 'sigma'"),
        (lambda fit: fit.derive(c=lambda sigm: sigm), "Did you mean 'sigma'"),
        (lambda fit: fit.derive(c=lambda b: b.mean()), "one value per draw"),
        (lambda fit: fit.derive(c=lambda b: b * 1j), "real numbers"),
        (lambda fit: fit.derive(c="log(-sigma)"), "not finite at any"),
        (lambda fit: fit.confidence_band({"t": [1]}), "no column 'x'"),
        (lambda fit: deepfid.infer(lambda z, mu: mu + z, VALUES), "deepfid.Model"),
        (lambda fit: deepfid.infer(location_model(), VALUES, seed=-1), "seed"),
    ],
)
def test_bad_requests_name_their_cause(call, message):
    with pytest.raises(InputError, match=message):
        call(line_fit())


def test_displays_put_warnings_first():
    fit = line_fit().with_warnings([Doubt("test", "Something is off.", "Look at it.")])
    for text in (str(fit), fit._repr_html_()):
        assert 0 < text.index("Something is off.") < text.index("median")
    assert "Something" not in fit.describe(warnings=False)
    assert "99% upper" in fit.describe(0.99)


def test_a_family_fit_of_normal_values_is_the_t_interval():
    fit = fit_family("normal", pd.DataFrame({"length": VALUES}))
    exact = stats.t(5, VALUES.mean(), stats.sem(VALUES))
    assert mismatch(fit.samples, {"mu": exact.ppf(PROBABILITIES)}) <= 1


def test_coverage_of_an_exact_method_is_nominal_at_all_levels():
    check = location_fit().check_coverage(datasets=200, draws=500)
    table = check.calibration()
    assert check.table()["truth"].item() == location_fit().samples["mu"].median()
    assert (np.abs(table["achieved"] - table["nominal"]) < 2 * table["band"]).all()
    assert "achieved" in str(check)
    assert len(check.plot().axes) == 1


def test_the_coverage_check_uses_the_settings_of_the_fit():
    fit = deepfid.infer(location_model(), VALUES, method="afc", draws=200, eps=50.0)
    diagnostics = fit.check_coverage(datasets=4, draws=200).study.diagnostics
    assert diagnostics["afc"]["eps"] == 50.0


def test_arviz_gets_the_draws_and_the_data():
    pytest.importorskip("arviz_base")
    tree = line_fit().to_arviz()
    assert np.array_equal(tree["posterior"]["b"].to_numpy(), line_fit().samples["b"].to_numpy()[None])
    assert np.array_equal(tree["observed_data"]["x"], line_frame()["y"])
    with pytest.raises(InputError, match="reserves"):
        line_fit().derive(draw="2*b").to_arviz()
