"""Fits of equations and of requirements, against those of closed forms."""

import numpy as np
import pandas as pd
import pytest
from fit_command import fit as command
from scipy import stats

import deepfid

TIMES = np.array([0.25, 0.5, 1, 2, 3, 5, 8, 12, 18, 24])
NOISE = np.random.default_rng(0).standard_normal(len(TIMES))
CONC = 100 / 8 * 1.5 / 1.4 * (np.exp(-0.1 * TIMES) - np.exp(-1.5 * TIMES))
DRUG = pd.DataFrame({"t": TIMES, "Dose": 100, "Wt": 70, "y": CONC + 0.2 * NOISE})
ORAL = {"ode": {"A": "-ka*A", "C": "ka*A - ke*C"}, "initial": {"A": "Dose", "C": 0}}
DECAY = {"ode": {"C": "-k*C"}, "initial": {"C": "C0"}}
FALLING = pd.DataFrame({"t": TIMES, "y": 10 * np.exp(-0.1 * TIMES) + 0.2 * NOISE})


def have_the_same_ends(fit, other):
    """Within four Monte Carlo errors, or a fiftieth of the length where r* leaves none."""
    one, two = (each.summary().set_index("parameter")[["lower", "upper"]] for each in (fit, other))
    errors = np.hypot(fit.monte_carlo_error(), other.monte_carlo_error())
    allowed = (4 * errors).add((one["upper"] - one["lower"]) / 50, axis=0)
    return bool(((one - two).abs().loc[one.index] <= allowed.loc[one.index]).all(axis=None))


@pytest.fixture(scope="module")
def decay():
    return deepfid.fit_curve("y ~ C", FALLING, draws=1000, **DECAY)


def test_a_decay_has_the_intervals_of_its_closed_form(decay):
    assert not decay.warnings
    assert have_the_same_ends(decay, deepfid.fit_curve("y ~ C0*exp(-k*t)", FALLING, draws=1000))
    assert not have_the_same_ends(decay, deepfid.fit_curve("y ~ C0*exp(-1.1*k*t)", FALLING, draws=1000))


def test_a_rate_that_the_data_put_far_above_0_can_still_be_tested_against_it(decay):
    assert decay.parameters["k"].lower == 0 and decay.p_value("k", 0) < 0.01 and decay.p_value("k", -1) < 0.01


def test_a_state_at_a_time_is_derived_and_saved(decay, tmp_path):
    fit = deepfid.load(decay.derive(later="C(30)").save(tmp_path / "fit")).derive(share="later/C(0)")
    assert np.allclose(fit.samples["share"], np.exp(-30 * fit.samples["k"]), rtol=1e-5)
    assert fit.residuals.equals(decay.residuals)
    with pytest.raises(deepfid.InputError, match="takes a time"):
        decay.derive(bare="2*C")


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["normal", "lognormal"])
def test_an_oral_dose_has_the_intervals_of_the_named_curve(noise):
    fit = deepfid.fit_curve("y ~ C/V", DRUG, noise=noise, require="ka > ke", draws=2000, **ORAL)
    named = deepfid.fit_curve("y ~ one_compartment_oral(t, dose=Dose)", DRUG, noise=noise, draws=2000)
    derived = {"half_life": "log(2)/ke", "per_kg": "Dose/V/Wt"}
    assert have_the_same_ends(fit.derive(**derived), named.derive(**derived))
    assert not {"other-solution", "invalid-proposals", "solver"} & {doubt.code for doubt in fit.warnings}


@pytest.mark.slow
def test_a_stiff_system_has_the_intervals_of_its_closed_form():
    """It is not linear, so it is solved by steps. B follows A with a lag of 1e-5."""
    stiff = {"ode": {"A": "-k*A^2", "B": "1e5*(A - B)"}, "initial": {"A": "A0", "B": 0}}
    rows = FALLING.assign(y=10 / (1 + 0.2 * TIMES) + 0.2 * NOISE)
    closed = deepfid.fit_curve("y ~ A0/(1 + k*A0*t)", rows, draws=1000)
    assert have_the_same_ends(deepfid.fit_curve("y ~ B", rows, draws=1000, **stiff), closed)


@pytest.mark.slow
def test_two_rates_that_can_trade_places_are_warned_of():
    fit = deepfid.fit_curve("y ~ C/V", DRUG, draws=500, calibrate=False, **ORAL).derive(half_life="log(2)/ke")
    assert fit.least_squares["ka"] > fit.least_squares["ke"]
    assert [doubt.code for doubt in fit.warnings] == ["other-solution"]


def test_a_requirement_chooses_between_twins():
    formula = "y ~ Dose/V*ka/(ka - ke)*(exp(-ke*t) - exp(-ka*t))"
    fit = deepfid.fit_curve(formula, DRUG, require=["ka < ke"], draws=500, calibrate=False).derive(h="1/ke")
    assert (fit.samples["ka"] < fit.samples["ke"]).all() and not fit.warnings
    assert fit.least_squares["ke"] == pytest.approx(1.5, rel=0.1)


def test_a_requirement_cuts_off_the_draws():
    """With known noise and a mean for each group, their difference is a truncated normal."""
    rows = {"x": [1, 1, 0, 0], "y": [1.2, 0.8, 0.6, 0.4]}
    fit = deepfid.fit_curve("y ~ a*x + b*(1 - x)", rows, scale=1.0, require="a > b", calibrate=False)
    gap, law = fit.samples["a"] - fit.samples["b"], stats.truncnorm(-0.5, np.inf, loc=0.5)
    assert abs(gap.mean() - law.mean()) < 4 * law.std() / np.sqrt(fit.effective_draws) < law.mean() - 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "noise"), [([1.2, 0.8, 1.1, 0.9, 1.3, 1.05], "normal"), ([5, 7, 6, 4, 6, 5], "poisson")]
)
def test_a_requirement_that_binds_is_calibrated_as_a_bound_is(y, noise):
    rows, options = {"x": [1, 1, 1, 0, 0, 0], "y": y}, {"noise": noise, "calibrate": True, "draws": 2000}
    required = deepfid.fit_curve("y ~ a*x + b*(1 - x)", rows, require="a > b", **options).derive(gap="a - b")
    bounded = deepfid.fit_curve("y ~ b + gap*x", rows, bounds={"gap": (0, None)}, **options).derive(
        a="b + gap"
    )
    for name in bounded.maximum_likelihood.keys() - {"gap"}:
        assert required.maximum_likelihood[name] == pytest.approx(bounded.maximum_likelihood[name], rel=1e-3)
    assert have_the_same_ends(required, bounded)


def test_a_loose_tolerance_is_warned_of_with_precise_data():
    precise = FALLING.assign(y=10 / (1 + 2 * TIMES) + 1e-8 * NOISE)
    system = {"ode": {"C": "-k*C^2"}, "initial": {"C": 10}, "tolerance": 1e-4}
    fit = deepfid.fit_curve("y ~ C", precise, draws=300, calibrate=False, **system)
    assert any(doubt.code == "solver" and "tolerance=1e-07" in doubt for doubt in fit.warnings)


def test_parameters_that_the_observed_states_cannot_separate_are_named():
    with pytest.raises(deepfid.ModelError, match="C0, V are not identifiable"):
        deepfid.fit_curve("y ~ C/V", FALLING, **DECAY)


DOSES = {"time": [0], "amount": [10]}
MISTAKES = [
    ({"initial": {}}, "'C' has no initial value"),
    ({"initial": {"C": 1, "D": 0}}, "'D' has an initial value but no equation"),
    ({"initial": {"C": "2*t"}}, "uses 't', which changes"),
    ({"ode": {"C": "-k*C +"}}, "The equation of C"),
    ({"ode": {"B": "-k*B"}, "initial": {"B": 1}}, "uses none of the states B"),
    ({"ode": {"C": lambda y: y}}, "functions="),
    ({"ode": {"C": "-k*time*C"}}, "the time is called 't'"),
    ({"ode": None}, "applies only to equations"),
    ({"time": "hours"}, "no column 'hours'"),
    ({"origin": 1}, "row 0, the time t is before the start"),
    ({"tolerance": 1}, "tolerance is 1"),
    ({"doses": {"time": [0]}}, "no column 'amount'"),
    ({"doses": DOSES | {"state": ["gut"]}}, "no state 'gut'"),
    ({"doses": DOSES | {"route": ["iv"]}}, "'route' is not one of the data's"),
    ({"doses": DOSES | {"time": [-1]}}, "origin=-1"),
    ({"doses": DOSES | {"duration": [-1]}}, "below 0"),
    ({"doses": DOSES | {"id": ["B"]}}, "no row for its id"),
    ({"require": "k > q"}, "uses 'q'"),
    ({"require": "k == 1"}, "not an inequality"),
    ({"functions": {"unused": np.exp}}, "does not call"),
]


@pytest.mark.parametrize(("options", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_is_named(options, message):
    with pytest.raises(deepfid.InputError, match=message):
        deepfid.fit_curve("y ~ C", FALLING.assign(id="A"), **DECAY | options)


def test_years_need_an_origin():
    with pytest.raises(deepfid.InputError, match="origin=1990"):
        deepfid.fit_curve("y ~ C", FALLING.assign(t=range(1990, 2000)), **DECAY)


@pytest.mark.slow
def test_the_command_takes_doses_groups_and_a_rival(tmp_path):
    (tmp_path / "doses.csv").write_text("id;time;amount;duration\n01;0;80,0;\n02;0;40,0;0\n03;0;1;2,5\n")
    rows = pd.concat([FALLING.assign(id="01"), FALLING.assign(id="02", y=FALLING["y"] / 2)])
    model = "--formula", "y ~ A/V", "--ode", "A=-k*A", "--initial", "A=0", "--doses", "doses.csv"
    asked = "--by", "id", "--derive", "left=A(6)", "--compare", "y ~ a + b*t"
    summary = command(tmp_path, rows, *model, *asked, draws=500).table("summary")
    assert "changes at the rate -k*A, from 0 at t = 0" in (tmp_path / "out" / "report.html").read_text()
    medians = summary.pivot(index="group", columns="parameter", values="median")
    assert np.allclose(medians["V"], 8, rtol=0.03)
    assert np.allclose(medians["left"], np.array([80, 40]) * np.exp(-0.6), rtol=0.03)
