"""Calibrated intervals for counts and lifetimes: closed forms, and data that limit one side only."""

import math

import numpy as np
import pytest
from scipy import stats
from torch.distributions import Uniform

import deepfid
from deepfid import Model, Parameter
from tests.support import codes, tail_error


def mid_p(law, count):
    return lambda value: law(value).sf(count) + law(value).pmf(count) / 2


def test_single_counts_get_the_mid_p_intervals():
    fit = deepfid.fit_family("binomial", [3], trials=20)
    assert tail_error(fit, "p", mid_p(lambda p: stats.binom(20, p), 3)) < 1 and not fit.warnings
    assert tail_error(fit, "p", lambda p: stats.binom(20, p).sf(3)) > 1
    assert tail_error(deepfid.fit_family("poisson", [4]), "mean", mid_p(stats.poisson, 4)) < 1


def test_no_success_from_a_bare_simulator():
    model = Model(lambda z, p: 1.0 * (z < p), Uniform(0.0, 1.0).expand([20]), {"p": Parameter(0.3, 0, 1)})
    fit = deepfid.infer(model, np.zeros(20))
    ((low, high),) = fit.confidence_set("p")
    assert low == 0 and codes(fit.warnings) == {"unbounded"}
    assert (1 - high) ** 20 / 2 == pytest.approx(0.05, abs=3.5 * (0.05 * 0.95 / 2000) ** 0.5)


@pytest.mark.parametrize("curve", ["logistic(a + b*x)", "pnorm(a + b*x)"])
def test_separated_outcomes_leave_both_far_ends_open(curve):
    fit = deepfid.fit_curve(
        f"y ~ {curve}", {"x": range(1, 9), "y": [0] * 4 + [1] * 4}, noise="binomial", draws=500
    )
    (a,), (b,) = fit.confidence_set("a"), fit.confidence_set("b")
    assert a[0] == -math.inf and 0 < b[0] < 2 and b[1] == math.inf and codes(fit.warnings) == {"unbounded"}


@pytest.mark.parametrize("failures", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("family", "name"), [("lognormal", "mu"), pytest.param("weibull", "scale", marks=pytest.mark.slow)]
)
def test_one_failure_or_none_gives_a_lower_end_only(family, name, failures):
    hours, event = [300] * failures + [1000] * 9, [1] * failures + [0] * 9
    fit = deepfid.fit_family(family, hours, event=event, draws=500)
    ((low, high),) = fit.confidence_set(name)
    assert 800 < (math.exp(low) if name == "mu" else low) < 5000 and high == math.inf
    assert "unbounded" in codes(fit.warnings)


def test_no_exponential_failure_has_the_mid_p_bound():
    ((low, high),) = deepfid.fit_family("exponential", [100, 200, 700], event=[0, 0, 0]).confidence_set(
        "scale"
    )
    assert (
        math.exp(-1000 / low) / 2 == pytest.approx(0.05, abs=3.5 * (0.05 * 0.95 / 2000) ** 0.5)
        and high == math.inf
    )


def test_a_censored_fit_reloads_derives_and_checks_its_coverage(tmp_path):
    values = ["<0.5", 0.8, 1.9, 1.2, 3.0, 0.6, "<0.5", 2.2]
    fit = deepfid.fit_family("exponential", values, limit=0.5, draws=400)
    loaded = deepfid.load(fit.save(tmp_path / "fit"))
    assert str(loaded) == str(fit) and loaded.model.fingerprint() == fit.model.fingerprint()
    derived = loaded.derive(median="scale*log(2)")
    expected = np.log(2) * np.array(fit.confidence_set("scale"))
    np.testing.assert_allclose(derived.confidence_set("median"), expected, rtol=0.03)
    table = derived.check_coverage(3, draws=200, only=["median"]).table()
    assert table["calibrated"].tolist() == [1] and table["short"].tolist() == [0]


def test_a_predictor_far_from_zero_is_not_calibrated_into_a_wrong_interval():
    t = np.arange(10.0)
    y = 2 + 0.5 * t + 0.08 * np.random.default_rng(0).normal(size=10)
    line, table = stats.linregress(t, y), {"t": t + 1.7e9, "y": y}
    ends = deepfid.fit_curve("y ~ a + b*t", table).confidence_set("b")[0]
    np.testing.assert_allclose(stats.t(8, line.slope, line.stderr).cdf(ends), [0.05, 0.95], atol=0.013)
    with pytest.raises(deepfid.ModelError, match="Centre the predictor"):
        deepfid.fit_curve("y ~ a + b*t", table, calibrate=True)


def test_a_slope_that_is_zero_by_symmetry_keeps_its_width():
    """By symmetry the search ends at about 1e-16, which must not be taken for the slope's size."""
    table = {"x": [-1, 1] * 4, "y": [7] * 8}
    fit = deepfid.fit_curve("y ~ exp(a + b*x)", table, noise="poisson", calibrate=False, draws=1000)
    assert fit.samples["b"].std() == pytest.approx(56**-0.5, rel=0.1)


def test_survivors_alone_have_no_estimate_and_say_that_their_draws_are_a_choice():
    fit = deepfid.fit_family("weibull", [100, 200, 300, 300, 400], event=[0] * 5, calibrate=False, draws=300)
    assert codes(fit.warnings) == {"open-draws"} and not fit.maximum_likelihood


def test_an_end_that_only_the_start_would_set_is_left_open(tmp_path):
    """No unit failed, so the data limit the scale from below alone."""
    fit = deepfid.fit_family("weibull", [300] * 4, event=[0] * 4, calibrate=False).derive(twice="2*scale")
    ends = fit.summary().set_index("parameter")
    assert codes(fit.warnings) == {"open-draws"}
    assert ends.upper["scale"] == ends.upper["twice"] == math.inf and 100 < ends.lower["scale"] < 1000
    assert fit.p_value("scale", 1e9, "less") >= 0.5 > 0.01 > fit.p_value("scale", 1, "greater")
    assert deepfid.load(fit.save(tmp_path / "fit.safetensors")).summary().equals(fit.summary())
