"""Curves and families: what they simulate, what they refuse, and how they are rebuilt."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from deepfid.base.errors import DeepfidError, InputError
from deepfid.families.table import COLUMN_FAMILIES
from deepfid.formula.column_model import ColumnModel, family
from deepfid.formula.curve import Curve
from deepfid.models.derivatives import linearize
from deepfid.models.parameter import Parameter

DECAY = "y ~ a*exp(-k*t)"
START = {"a": 5, "k": 0.3}
T = np.arange(6.0)
FRAME = pd.DataFrame({"t": T, "y": [5.1, 3.6, 2.8, 2.0, 1.6, 1.1], "sd": 0.1 + T / 10, "note": "text"})
MEAN = 5 * np.exp(-0.3 * T)
VALUES = [3.1, 4.0, 3.6, 5.2, 3.3, 0.4]
# The Kolmogorov-Smirnov distance that 20,000 true draws pass 999 times in 1,000.
DRAWS, DISTANCE = 20_000, 1.95 / 20_000**0.5


def simulated(model, theta):
    return model(
        model.noise.sample(np.random.default_rng(0), DRAWS), torch.tensor(theta, dtype=torch.float64)
    )


@pytest.mark.parametrize(
    ("options", "theta", "law"),
    [
        ({}, [5, 0.3, 0.2], stats.norm(MEAN[3], 0.2)),
        ({"scale": 0.5}, [5, 0.3], stats.norm(MEAN[3], 0.5)),
        ({"scale": "sd"}, [5, 0.3], stats.norm(MEAN[3], 0.4)),
        ({"noise": "proportional"}, [5, 0.3, 0.2], stats.norm(MEAN[3], 0.2 * MEAN[3])),
        ({"noise": "laplace"}, [5, 0.3, 0.2], stats.laplace(MEAN[3], 0.2)),
        ({"noise": "student", "df": 2}, [5, 0.3, 0.2], stats.t(2, MEAN[3], 0.2)),
    ],
)
def test_each_noise_has_its_law(options, theta, law):
    curve = Curve.of(DECAY, FRAME, START, **options)
    fresh = curve.simulate(np.tile(theta, (DRAWS, 1)), FRAME.iloc[[3]], np.random.default_rng(1))[:, 0]
    for draws in (simulated(curve.model, theta)[:, 3], fresh):
        assert stats.kstest(draws, law.cdf).statistic < DISTANCE
        assert stats.kstest(draws, stats.norm(MEAN[3], 0.25).cdf).statistic > DISTANCE
    assert curve.model.structure.affine
    assert curve.model.structure.elementwise


def test_transformed_response_fixed_parameter_and_awkward_names():
    frame = FRAME.rename(columns={"t": "durée (s)"})
    start = {"self": Parameter(2, fixed=True), "z": 1, "k": Parameter(0.3, lower=0)}
    curve = Curve.of("log(y) ~ z - k*`durée (s)` + self*sd", frame, start)
    assert (curve.response, curve.predictors) == ("log(y)", ["durée (s)", "sd"])
    assert curve.model.names == ("z", "k", "sigma")
    np.testing.assert_allclose(curve.observed, np.log(frame.y))
    np.testing.assert_array_equal(curve.model.design, frame[curve.predictors])
    np.testing.assert_allclose(curve.mean([[1, 0.5, 9]], {"durée (s)": [4], "sd": [10]}), [[19]])


def test_a_constant_curve_needs_no_predictor():
    curve = Curve.of("y ~ mu", FRAME, {"mu": 1})
    assert curve.mean([[2.0, 1.0]], FRAME).tolist() == [[2.0] * 6]
    assert curve.model.size == 6


def test_sigma_starts_in_the_units_of_the_data():
    small = Curve.of(DECAY, FRAME.assign(y=FRAME.y * 1e-20), {"a": 5e-20, "k": 0.3}).parameters["sigma"]
    assert small.start * 1e20 == pytest.approx(np.sqrt(np.mean((FRAME.y - MEAN) ** 2)))
    assert small.lower == 0


def test_a_dose_of_zero_keeps_derivatives_finite():
    model = Curve.of("y ~ a/(1 + (c/t)^h)", FRAME, {"a": 5, "c": 2, "h": 0.7}).model
    assert model.structure.gradients == "automatic"
    assert linearize(model, model.noise.median[None], model.space.start[None])[1].isfinite().all()


@pytest.mark.parametrize(
    ("formula", "start", "options", "message"),
    [
        ("y ~ a*exp(-k*tt)", START, {}, "'tt'.*Did you mean 't'"),
        ("y ~ a*exp(-K*t)", START, {}, "'k' has a start.*Did you mean 'K'"),
        ("yy ~ a*exp(-k*t)", START, {}, "no column 'yy'.*'y'"),
        (DECAY, {"a": 5}, {}, "'k'.*Give each parameter a start"),
        (DECAY, {**START, "c": 1}, {}, "'c' has a start"),
        (DECAY, {**START, "t": 1}, {}, "both a column and a parameter"),
        (DECAY, {"a": "5", "k": 1}, {}, "start of 'a'"),
        (DECAY, [5, 0.3], {}, "Give a dict"),
        ("y ~ a[note]*exp(-k*t) + a", START, {}, "indexed in one way here"),
        ("y ~ exponential_decay(t)", {"initial": 5, "k": -1}, {}, "keeps k above 0"),
        ("y ~ pi*t", {"pi": 1}, {}, "both the constant"),
        ("y/a ~ exp(-k*t)", START, {}, "response holds the parameter"),
        ("y ~ a*y + k", START, {}, "left of ~ only"),
        ("log(y - 2) ~ a - k*t", START, {}, "In row 3, the response"),
        ("y ~ a*log(t) + k", START, {}, "In row 0, the curve is not finite"),
        ("y ~ a*t^k", START, {"noise": "proportional"}, "In row 0.*vanishes"),
        (DECAY, {**START, "sigma": 1}, {"scale": 0.1}, "given as known"),
        (DECAY, {**START, "sigma": -1}, {}, "positive"),
        (DECAY, START, {"scale": 0}, "above 0"),
        (DECAY, START, {"scale": "t"}, "In row 0, the scale"),
        (DECAY, START, {"noise": "studnet"}, "Did you mean 'student'"),
        (DECAY, START, {"df": 3}, "does not apply"),
    ],
)
def test_mistakes_are_named(formula, start, options, message):
    with pytest.raises(DeepfidError, match=message):
        Curve.of(formula, FRAME, start, **options)


@pytest.mark.parametrize("bad", [np.nan, np.inf, None, pd.NA, "", "<low"])
def test_a_bad_value_is_an_error_or_a_counted_drop(bad):
    frame = FRAME.assign(y=[5.1, 3.6, bad, 2.0, 1.6, 1.1]).set_axis(list("abcdef"))
    with pytest.raises(InputError, match="row c, column 'y'"):
        Curve.of(DECAY, frame, START)
    curve = Curve.of(DECAY, frame, START, drop_invalid=True)
    assert curve.frame.t.tolist() == [0, 1, 3, 4, 5]
    assert [doubt.code for doubt in curve.doubts] == ["dropped-rows"]
    assert "1 of 6" in curve.doubts[0]


def test_dates_and_too_few_rows_are_refused():
    with pytest.raises(InputError, match="datetime"):
        Curve.of(DECAY, FRAME.assign(t=pd.date_range("2020-01-01", periods=6)), START)
    with pytest.raises(InputError, match=r"2 row.*3 parameters \(a, k, sigma\)"):
        Curve.of(DECAY, FRAME[:2], START)


def through_json(spec):
    return json.loads(json.dumps(spec, allow_nan=False, sort_keys=True))


def test_a_curve_is_rebuilt_from_json():
    start = {"k": Parameter(0.3, 0, np.inf), "a": 5}
    curve = Curve.of(DECAY, FRAME, start, "student", scale="sd", df=3)
    again = Curve.from_spec(through_json(curve.spec()))
    assert again.model.fingerprint() == curve.model.fingerprint()
    assert again.observed.equal(curve.observed)


@pytest.mark.parametrize(
    ("name", "theta", "law"),
    [
        ("normal", {"mu": 1, "sigma": 2}, stats.norm(1, 2)),
        ("laplace", {"theta": 1, "sigma": 2}, stats.laplace(1, 2)),
        ("lognormal", {"mu": 1, "sigma": 0.5}, stats.lognorm(0.5, scale=np.e)),
        ("weibull", {"shape": 2, "scale": 3}, stats.weibull_min(2, scale=3)),
        ("gev", {"mu": 1, "sigma": 2, "xi": 0.3}, stats.genextreme(-0.3, 1, 2)),
        ("gev", {"mu": 1, "sigma": 2, "xi": 0}, stats.gumbel_r(1, 2)),
    ],
)
def test_each_family_has_its_law(name, theta, law):
    model = family(name, VALUES)
    assert model.names == tuple(theta)
    draws = simulated(model, list(theta.values()))[:, 0]
    assert stats.kstest(draws, law.cdf).statistic < DISTANCE
    assert stats.kstest(1.1 * draws, law.cdf).statistic > DISTANCE
    assert ColumnModel.from_spec(through_json(model.spec())).fingerprint() == model.fingerprint()


@pytest.mark.parametrize("xi", [0.0, 1e-12, -0.005, 0.0051])
def test_gev_is_smooth_through_shape_zero(xi):
    z, zero, one = torch.tensor([2.0, 0.0, 1.0], dtype=torch.float64)
    shape = torch.tensor(xi, dtype=torch.float64, requires_grad=True)

    def gev(shape):
        return COLUMN_FAMILIES["gev"].generate(z, zero, one, shape)

    assert gev(shape).item() == pytest.approx(np.expm1(2 * xi) / xi if xi else 2, rel=1e-14)
    assert torch.autograd.gradcheck(gev, [shape])
    assert torch.autograd.gradgradcheck(gev, [shape])


@pytest.mark.parametrize("xi", [-0.9, 0.9])
def test_gev_starts_with_the_data_inside_its_support(xi):
    mu, sigma = family("gev", VALUES, {"xi": Parameter(xi, fixed=True)}).space.start.tolist()
    assert np.isfinite(stats.genextreme(-xi, mu, sigma).logpdf(VALUES)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("weibul", VALUES), "Did you mean 'weibull'"),
        (("lognormal", [1, 0, 2]), "In row 1.*above 0"),
        (("normal", [1, np.nan, 2]), "In row 1"),
        (("gev", [1, 2]), "3 parameters"),
        (("normal", VALUES, {"sigm": 1}), "Did you mean 'sigma'"),
    ],
)
def test_family_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        family(*arguments)
