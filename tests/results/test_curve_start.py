"""Fits with no starts, poor starts and named curves, and what is said about each."""

import numpy as np
import pandas as pd
import pytest

import deepfid
from deepfid.base.seeds import stream
from deepfid.checks.missing_codes import missing_codes
from deepfid.commands.main import main
from deepfid.formula.curve_data import curve_data
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.starts import Stated
from deepfid.formula.syntax.named import CURVES
from deepfid.formula.syntax.parser import parse
from deepfid.likelihood.outcomes import raised
from deepfid.likelihood.starts.curves import started_curves
from scripts.start_combinations import draw_combination, shortfall

QUICK = {"draws": 500, "calibrate": False}
T = np.linspace(0, 10, 41)
NOISE = 0.05 * np.random.default_rng(0).normal(size=41)
DECAY = pd.DataFrame({"time": T, "y": 5 * np.exp(-0.3 * T) + NOISE})


def started(formula, frame=DECAY, start=None, noise="normal", bounds=None):
    stated = Stated.of(start, bounds)
    return raised(
        started_curves([curve_data(parse(formula), frame, stated.names, NoiseSpec(noise))], stated)[0]
    )


def starts(curve):
    return {name: parameter.start for name, parameter in curve.parameters.items()}


def test_a_good_start_stays_as_it_was_given():
    curve = started("y ~ a*exp(-k*time)", start={"k": 0.5, "a": 4})
    assert list(starts(curve).items())[:2] == [("k", 0.5), ("a", 4)] and curve.notes == []


def test_a_start_that_leads_to_a_far_worse_fit_is_set_aside_with_a_note():
    wave = DECAY.assign(y=np.cos(2 * T) + NOISE)
    curve = started("y ~ a*cos(b*time + c)", wave, {"a": 1, "b": 3.5, "c": 0})
    assert starts(curve)["b"] == pytest.approx(2, abs=0.02) and "far worse" in curve.notes[0]
    assert starts(started("y ~ a*cos(b*time + c)", wave, bounds={"b": (3, 4)}))["b"] > 3


def test_a_start_that_runs_onto_a_plateau_is_set_aside_even_with_few_rows():
    rows = {"x": [1, 2, 3, 5, 7, 10], "y": [110, 150, 145, 190, 215, 225]}
    curve = started("y ~ a*(1 - exp(-k*x))", rows, {"a": 1, "k": 50})
    assert 0.4 < starts(curve)["k"] < 0.7 and "no solution" in curve.notes[0]


def test_a_start_chooses_among_solutions_and_a_better_one_is_a_warning():
    peaks = DECAY.assign(y=np.exp(-4 * (T - 2) ** 2) + 0.97 * np.exp(-4 * (T - 8) ** 2))
    fit = deepfid.fit_curve("y ~ a*exp(-4*(time - m)^2)", peaks, {"m": 8.2}, **QUICK)
    assert fit.samples.m.median() == pytest.approx(8, abs=0.1)
    assert any(doubt.code == "other-solution" and "m = 2" in doubt for doubt in fit.warnings)


@pytest.mark.parametrize(("second", "warns"), [(29, True), (15, False)])
@pytest.mark.parametrize("censored", [False, True])
def test_counts_and_limits_warn_of_a_peak_that_fits_nearly_as_well(second, warns, censored):
    y = np.round(10 + 30 * np.exp(-4 * (T - 2) ** 2) + second * np.exp(-4 * (T - 8) ** 2))
    table = {"time": T, "y": [f"<{value + 1}" if censored and value == 10 else value for value in y]}
    fit = deepfid.fit_curve(
        "y ~ 10 + a*exp(-4*(time - m)^2)", table, noise="normal" if censored else "poisson", **QUICK
    )
    assert fit.samples.m.median() == pytest.approx(2, abs=0.1)
    others = [doubt for doubt in fit.warnings if doubt.code == "other-solution"]
    assert ["nearly as well" in doubt for doubt in others] == [True] * warns


def test_an_optimum_with_a_negative_mean_or_at_infinity_is_no_rival():
    rows = {"x": [5, 10, 15, 20, 25, 30], "y": [2, 3, 4, 3, 2, 2]}
    curve = started("y ~ Vm*x/(K + x)", pd.DataFrame(rows), noise="poisson")
    assert 1.5 < starts(curve)["Vm"] < 4 and curve.rivals == []


# Simulated at beta = 16.6 and gamma = 4.6. Least squares prefers negative rates, and the likelihood does not.
OUTBREAK = {
    "formula": "y ~ I",
    "frame": {
        "t": np.arange(1, 15) / 14,
        "y": [18, 58, 15, 177, 202, 79, 377, 477, 128, 98, 316, 196, 141, 5],
    },
    "ode": {"S": "-beta*S*I/1000", "I": "beta*S*I/1000 - gamma*I"},
    "initial": {"S": 995, "I": 5},
    "noise": "negbin",
}


@pytest.mark.slow
def test_the_likelihood_ranks_the_optima_of_counts():
    fit = deepfid.fit_curve(**OUTBREAK, **QUICK)
    assert fit.maximum_likelihood["gamma"] == pytest.approx(5.25, abs=0.01) and not fit.warnings


@pytest.mark.slow
def test_an_interval_that_leaves_the_draws_for_a_higher_peak_says_so():
    fit = deepfid.fit_curve(**OUTBREAK, start={"beta": -7, "gamma": -15})
    assert fit.samples.beta.max() < 0 < fit.summary().set_index("parameter").lower["beta"]
    assert any("The interval of beta describes that one" in doubt for doubt in fit.warnings)


def test_an_outlier_does_not_draw_a_robust_fit_from_its_peak():
    frame = DECAY.assign(y=np.exp(-((T - 3) ** 2)) + NOISE + 4 * (T == 8))
    curve = started("y ~ gaussian_peak(time)", frame, {"centre": 3.2, "width": 1}, "student")
    assert starts(curve)["centre"] == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("noise", ["normal", "student", "laplace"])
def test_an_estimate_is_alone_unless_another_optimum_fits_about_as_well(noise):
    def estimate(second_height):
        y = np.exp(-4 * (T - 2) ** 2) + second_height * np.exp(-4 * (T - 8) ** 2) + NOISE / 5
        return started("y ~ a*exp(-4*(time - m)^2)", DECAY.assign(y=y), noise=noise).model.estimate

    assert estimate(0).alone and estimate(0).values == pytest.approx({"a": 1, "m": 2}, abs=0.02)
    assert not estimate(0.97).alone


def test_under_heavy_tails_an_optimum_at_an_outlier_is_not_alone():
    frame = DECAY.assign(y=np.exp(-4 * (T - 3) ** 2) + NOISE / 5 + 20 * (T == 8))
    assert not started("y ~ a*exp(-4*(time - m)^2)", frame, noise="student").model.estimate.alone


def test_sigma_units_and_notes_survive_saving(tmp_path):
    frame = pd.DataFrame({"Time (s)": T, "Y": np.exp(-((T - 5) ** 2) / 2) + NOISE})
    frame.attrs["units"] = {"Y": "mV"}
    fit = deepfid.fit_curve("y ~ gaussian_peak(time, width=sigma)", frame, where="`Time (s)` > 1", **QUICK)
    assert fit.samples[["sigma", "noise_sigma"]].median().tolist() == pytest.approx([1, 0.05], rel=0.3)
    assert fit.parameters["sigma"].lower == 0 and not fit.warnings
    loaded = deepfid.load(fit.save(tmp_path / "fit"))
    assert loaded.notes == fit.notes and "called noise_sigma" in str(loaded) and len(loaded.observed) == 36
    assert loaded.prediction_band([5.0]).equals(fit.prediction_band([5.0]))
    assert loaded.plot().axes[0].get_ylabel() == "y (mV)"


def test_doses_get_a_logarithmic_axis_that_shows_zero():
    dose = np.repeat([0, 0.01, 0.1, 1, 10, 100, 1000], 3)
    fit = deepfid.fit_curve("y ~ logistic4(x)", {"x": dose, "y": 2 / (1 + dose) + NOISE[:21]}, **QUICK)
    axes = fit.plot().axes[0]
    places = axes.transData.transform([(x, 0) for x in np.unique(dose)])[:, 0]
    assert np.ptp(np.diff(places)) < 0.2 * np.diff(places).mean() and axes.get_xlim()[0] <= 0
    assert not fit.warnings


@pytest.mark.parametrize(
    ("formula", "extra", "message"),
    [
        ("y ~ a*exp(-k*tiem)", {}, "'tiem'.*Did you mean 'time'"),
        ("y ~ a*exp(-k*time) + b*dos", {"dose": T}, "'dos'.*Did you mean 'dose'"),
        ("y ~ a*exp(-k*x)", {}, "uses no column.*time"),
        ("y ~ a*exp(-k*time)", {"K": T}, "'k'.*Did you mean 'K'"),
        ("y ~ exponential_decay(time)", {"k": T}, "k=k_fit"),
        ("y ~ ifelse(time > k, a, b)", {}, "'k' appears only in a comparison"),
        ("y ~ a*log(time) + b", {}, "no values of a, b"),
    ],
)
def test_what_cannot_be_meant_is_refused(formula, extra, message):
    with pytest.raises(deepfid.DeepfidError, match=message):
        started(formula, DECAY.assign(**extra))


def test_a_bound_settles_that_a_name_is_a_parameter():
    curve = started("y ~ a*exp(-k*time)", DECAY.assign(K=T), bounds={"k": (0, None), "sigma": (1, 2)})
    assert starts(curve) == pytest.approx({"a": 5, "k": 0.3, "sigma": 1.5}, rel=0.03)


@pytest.mark.parametrize(
    ("values", "flagged"),
    [
        ([5, 3, -999, 1], True),
        ([5, 3, 9999, 1], True),
        ([120, 480, 999, 30], False),
        ([-80, -99, -60, -95], False),
    ],
)
def test_a_missing_value_code_stands_apart(values, flagged):
    assert bool(missing_codes(pd.DataFrame({"y": values}))) == flagged


def test_the_command_lists_every_curve(capsys):
    main(["curves"])
    listed = capsys.readouterr().out
    for name, curve in CURVES.items():
        assert (
            f"{name}(x, dose=...) = dose/V*" in listed
            if curve.known
            else f"{name}(x) = {curve.formula}" in listed
        )


@pytest.mark.parametrize(
    "case",
    [
        ("gaussian_peak", "binomial", "none"),
        ("sine", "poisson", "none"),
        ("michaelis_menten", "weibull", "indexed"),
        ("exponential_decay", "proportional", "random"),  # The effect moves the scale too.
        pytest.param(("logistic4", "proportional", "indexed"), marks=pytest.mark.slow),
        pytest.param(("lorentzian_peak", "scale formula", "random"), marks=pytest.mark.slow),
        pytest.param(("logistic5", "negbin", "none"), marks=pytest.mark.slow),
    ],
    ids="-".join,
)
def test_a_named_curve_needs_no_start_with_other_noise_and_groups(case):
    assert shortfall(draw_combination(*case, stream(0, *case)))[0] < 1


def test_a_best_fit_at_infinity_gives_a_start_short_of_it():
    case = "logistic4", "proportional", "indexed"  # Its doses begin halfway up, so left can run away.
    rows = draw_combination(*case, stream(0, *case)).rows
    assert abs(starts(started("y ~ logistic4(x)", rows, noise="proportional"))["left"]) < 1e6


def test_a_frames_dates_are_days_since_the_first_in_every_group_and_band(tmp_path):
    days = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(T, "D")
    rows = pd.DataFrame({"Day": days, "y": 1 + 2 * T + NOISE, "late": T > 5})
    late = deepfid.fit_curve("y ~ a + b*day", rows, by="late", **QUICK)[True]
    assert late.samples[["a", "b"]].median().tolist() == pytest.approx([1, 2], abs=0.15)
    assert late.notes[0] == "The column 'Day' was read as days since 2024-03-01."
    band = deepfid.load(late.save(tmp_path / "fit")).confidence_band(pd.to_datetime(["2024-03-09 12:00"]))
    assert band["median"].to_dict() == pytest.approx({8.5: 18}, abs=0.05)
    with pytest.raises(deepfid.InputError, match="was not fitted as"):
        late.confidence_band(pd.to_timedelta([8], "D"))
