"""Of values that draw one curve, a fit takes the same in every group, and says when the choice matters."""

import numpy as np
import pandas as pd
import pytest

import deepfid
from deepfid.commands.main import main
from deepfid.formula.curve_data import curve_data
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.grouping import parse_terms
from deepfid.formula.starts import Stated
from deepfid.formula.syntax.parser import parse
from deepfid.likelihood.starts.curves import started_curves

TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
BY_LOGS = "y ~ exp(lKe+lKa-lCl)*(exp(-exp(lKe)*t)-exp(-exp(lKa)*t))/(exp(lKa)-exp(lKe))"
BY_VOLUME = "y ~ ka/(V*(ka - ke))*(exp(-ke*t) - exp(-ka*t))"
BY_CLEARANCE = "y ~ ka/(V*ka - CL)*(exp(-CL/V*t) - exp(-ka*t))"
TWO_DECAYS = "y ~ a1*exp(-k1*t) + a2*exp(-k2*t)"
QUICK = {"draws": 400, "calibrate": False}


def absorbed(ka=1.5, ke=0.08, volume=0.1, noise=0.05, seed=0):
    curve = ka / (volume * (ka - ke)) * (np.exp(-ke * TIMES) - np.exp(-ka * TIMES))
    return pd.DataFrame(
        {"t": TIMES, "y": curve + noise * np.random.default_rng(seed).normal(size=len(TIMES))}
    )


def decayed(fast, slow):
    curve = fast * np.exp(-1.5 * TIMES) + slow * np.exp(-0.08 * TIMES)
    return pd.DataFrame({"t": TIMES, "y": curve + 0.01 * np.random.default_rng(0).normal(size=len(TIMES))})


def grouped(tables):
    return pd.concat([table.assign(g=f"g{number}") for number, table in enumerate(tables)], ignore_index=True)


def told(fit):
    return [doubt for doubt in fit.warnings if doubt.code == "other-solution"]


@pytest.mark.parametrize(
    ("formula", "rows", "rate", "clearance"),
    [
        (BY_LOGS, absorbed(), "exp(lKe)", "exp(lCl)"),
        (BY_VOLUME, absorbed(), "ke", "ke*V"),
        (BY_CLEARANCE, absorbed(), "CL/V", "CL"),
        (TWO_DECAYS, decayed(3, 8), "k2", "1/(a1/k1 + a2/k2)"),
    ],
)
def test_a_quantity_that_differs_at_the_twin_is_warned_of(formula, rows, rate, clearance, tmp_path):
    fitted = deepfid.fit_curve(formula, rows, **QUICK)
    for fit in fitted, deepfid.load(fitted.save(tmp_path / "fit.safetensors")):
        assert not told(fit.derive(clearance=clearance))
        derived = fit.derive(rate=rate)
        (doubt,) = told(derived)
        assert derived.samples["rate"].median() == pytest.approx(0.08, rel=0.05)
        assert float(doubt.message.split("rate is ")[1].split(",")[0]) == pytest.approx(1.5, rel=0.05)


@pytest.mark.parametrize(
    ("choice", "rate"),
    [
        ({"start": {"ka": 0.1, "ke": 1.0}}, 1.5),
        ({"start": {"ke": 0.1}}, 0.08),
        ({"start": {"V": 0.01}}, 1.5),
        ({"bounds": {"ka": (0.5, None)}}, 0.08),
        ({"bounds": {"ka": (0, 0.5)}}, 1.5),
    ],
)
def test_a_start_or_a_bound_chooses_in_silence(choice, rate, tmp_path):
    fit = deepfid.fit_curve(BY_VOLUME, absorbed(), **choice, **QUICK)
    assert fit.samples["ke"].median() == pytest.approx(rate, rel=0.05)
    assert not told(deepfid.load(fit.save(tmp_path / "fit.safetensors")).derive(half_life="log(2)/ke"))


@pytest.mark.parametrize("start", [{"lCl": -5}, {"lKa": -1, "lKe": -1}])
def test_a_start_that_suits_both_labellings_chooses_neither(start):
    assert told(deepfid.fit_curve(BY_LOGS, absorbed(), start, **QUICK).derive(rate=lambda lKe: np.exp(lKe)))


def test_an_exchange_that_only_turns_a_sign_is_no_cause_for_doubt():
    fit = deepfid.fit_curve("y ~ A*(exp(-ke*t) - exp(-ka*t))", absorbed(), **QUICK).derive(life="1/ke")
    assert fit.samples["A"].min() > 0 and not told(fit)


def test_twins_are_found_among_levels_and_under_other_noise():
    rows = grouped([absorbed(), absorbed(volume=0.2, seed=1)])
    fit = deepfid.fit_curve(BY_VOLUME.replace("V*", "V[g]*"), rows, noise="lognormal", **QUICK)
    assert "V[g1]=0.01" in told(fit.derive(life="1/ke"))[0]


@pytest.mark.parametrize(
    ("formula", "tables", "fast", "slow"),
    [
        (BY_LOGS, [absorbed(ka) for ka in (0.5, 1.5, 4)], "lKa", "lKe"),
        (
            BY_VOLUME,
            [absorbed(ka, volume=v, noise=0.005 / v) for ka in (0.5, 4) for v in (0.1, 20)],
            "ka",
            "ke",
        ),
        (TWO_DECAYS, [decayed(9, 1), decayed(1, 90), decayed(-2, 5)], "k1", "k2"),
    ],
)
def test_all_groups_get_one_labelling(formula, tables, fast, slow):
    fits = deepfid.fit_curve(formula, grouped(tables), by="g", **QUICK)
    assert [fit.least_squares[fast] > fit.least_squares[slow] for fit in fits.values()] == [True] * len(
        tables
    )


def test_peaks_are_labelled_from_left_to_right_whatever_their_heights():
    x, noise = np.linspace(0, 10, 40), 0.01 * np.random.default_rng(0).normal(size=40)
    tables = [
        pd.DataFrame({"x": x, "y": left * np.exp(-((x - 3) ** 2)) + right * np.exp(-((x - 7) ** 2)) + noise})
        for left, right in ((9, 1), (1, 9))
    ]
    formula = "y ~ a1*exp(-((x - m1)/s1)^2) + a2*exp(-((x - m2)/s2)^2)"
    fits = deepfid.fit_curve(formula, grouped(tables), by="g", **QUICK)
    assert [round(fit.least_squares["m1"]) for fit in fits.values()] == [3, 3]


@pytest.mark.parametrize(
    ("formula", "curve"),
    [
        ("y ~ c*(t - a)*(t - b)", (TIMES - 2) * (TIMES - 9)),
        ("y ~ min(a + c*t, b + d*t)", np.minimum(2 + 2 * TIMES, 9 + TIMES / 2)),
    ],
)
def test_linear_factors_and_sides_may_trade_places_too(formula, curve):
    fit = deepfid.fit_curve(formula, {"t": TIMES, "y": curve + 0.01 * np.cos(7 * TIMES)}, **QUICK)
    assert not told(fit.derive(both="a + b")) and "first is 9" in told(fit.derive(first="a"))[0]


@pytest.mark.parametrize(("random", "rate"), [("ka|g", 1.5), ("ke|g", 0.08)])
def test_a_random_effect_goes_to_the_rate_that_varies(random, rate):
    speeds = np.exp(np.linspace(-0.4, 0.4, 6))
    rows = grouped([absorbed(ka=1.5 * speed) for speed in speeds])
    data = curve_data(
        parse("y ~ ka*ke/(CL*(ka - ke))*(exp(-ke*t) - exp(-ka*t))"),
        rows,
        [],
        NoiseSpec(),
        parse_terms(random),
    )
    (curve,) = started_curves([data], Stated.of(None))
    assert curve.parameters["ka"].start == pytest.approx(rate, rel=0.1)


def test_the_command_warns_of_the_twin(tmp_path, capsys):
    absorbed().to_csv(tmp_path / "rows.csv", index=False)
    options = ["--formula", BY_LOGS, "--derive", "half_life=log(2)/exp(lKe)", "--draws", "400"]
    main(["fit", str(tmp_path / "rows.csv"), *options])
    assert "second labelling" in capsys.readouterr().err


@pytest.mark.parametrize(
    "curve",
    [
        "base + logistic_growth(t)",
        "base + capacity/(1 + exp(-k*(t - m)))",
        "base + capacity/(1 + b*exp(-k*t))",
        "base + capacity*pnorm(k*(t - m))",
    ],
)
def test_growth_is_not_fitted_as_its_mirror_image(curve):
    t, rng = np.arange(0.0, 27), np.random.default_rng(0)
    tables = [
        pd.DataFrame({"t": t, "y": base + size / (1 + np.exp(-0.5 * (t - 11))) + 0.01 * rng.normal(size=27)})
        for base in (0.05, 0.0, -4.0)
        for size in (1.0, 5.0)
    ]
    for fit in deepfid.fit_curve(f"y ~ {curve}", grouped(tables), by="g", **QUICK).values():
        assert fit.least_squares["capacity"] > 0 and fit.least_squares["k"] > 0


def test_nor_is_it_in_a_table_so_long_that_the_search_takes_a_sample():
    t, rng = np.linspace(0, 26, 600), np.random.default_rng(0)
    rises = [size / (1 + np.exp(-0.5 * (t - 11))) + 0.01 * rng.normal(size=600) for size in range(1, 13)]
    formula = parse("y ~ base + logistic_growth(t)")
    tables = [curve_data(formula, {"t": t, "y": rise}, [], NoiseSpec()) for rise in rises]
    assert all(curve.parameters["capacity"].start > 0 for curve in started_curves(tables, Stated.of(None)))


def test_a_start_may_still_choose_the_mirror_image():
    t = np.arange(0.0, 27)
    rows = {"t": t, "y": 0.05 + 1 / (1 + np.exp(-0.5 * (t - 11))) + 0.01 * np.cos(7 * t)}
    fit = deepfid.fit_curve("y ~ base + logistic_growth(t)", rows, {"capacity": -1}, **QUICK)
    assert fit.least_squares["k"] == pytest.approx(-0.5, rel=0.05)
