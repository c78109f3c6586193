"""States and their derivatives, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from deepfid.formula.dynamics import stretch, system
from deepfid.formula.dynamics.mean import Mean
from deepfid.formula.syntax.named import CURVES
from deepfid.formula.syntax.parser import parse, parse_expression
from deepfid.formula.syntax.program import Program
from deepfid.formula.syntax.values import evaluate
from deepfid.numerics.ode import steps

T = np.array([0, 0.25, 1, 2, 2, 5, 12, 24.0])
ORAL = {"ode": {"A": "-ka*A", "C": "ka*A - ke*C"}, "initial": {"A": "D", "C": 0}}
BATEMAN = "D*ka/(ka - ke)*(exp(-ke*t) - exp(-ka*t))"
CLOSE = 2e-5  # of the largest value: twenty steps, each within the tolerance of 1e-6


@pytest.fixture(autouse=True, params=["exact where linear", "by steps"])
def route(request, monkeypatch):
    if request.param == "by steps":
        monkeypatch.setattr(stretch, "linear_flow", lambda _: None)
    monkeypatch.setattr(system, "_stretch", stretch.Stretch)
    return request.param


def tree(curve, **options):
    return Mean.of(options, ["t", "id"]).formula(f"y ~ {curve}").curve


def derivatives(curve, values, t=T):
    """The curve, and the gradient and the Hessian of its sum."""

    def at(point):
        return evaluate(curve, {"t": t, **dict(zip(values, point, strict=True))})

    point = torch.tensor(list(values.values()), dtype=torch.float64)
    gradient = torch.autograd.functional.jacobian(lambda p: at(p).sum(), point)
    return at(point), gradient, torch.autograd.functional.hessian(lambda p: at(p).sum(), point)


def agree(found, expected, tolerance=CLOSE):
    found, expected = np.asarray(found), np.asarray(expected)
    return np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


CLOSED = {
    "oral": ("C", ORAL, BATEMAN, {"ka": 1.5, "ke": 0.1, "D": 4.0}),
    "equal rates": (
        "C",
        {"ode": {"A": "-(k + 0*D)*A", "C": "k*A - k*C"}, "initial": {"A": "D", "C": 0}},
        "D*k*t*exp(-k*t)",
        {"k": 0.4, "D": 4.0},
    ),
    "exchange": (
        "A",
        {"ode": {"A": "q*B - p*A", "B": "p*A - q*B"}, "initial": {"A": 1, "B": 0}},
        "(q + p*exp(-(p + q)*t))/(p + q)",
        {"p": 0.4, "q": 0.1},
    ),
    "logistic": (
        "N",
        {"ode": {"N": "r*N*(1 - N/K)"}, "initial": {"N": "N0"}},
        "K/(1 + (K/N0 - 1)*exp(-r*t))",
        {"r": 0.6, "K": 3e9, "N0": 2e6},
    ),
    "forced": (
        "X",
        {"ode": {"X": "a*cos(w*t)"}, "initial": {"X": 0}},
        "a/w*sin(w*t)",
        {"a": 2e-9, "w": 0.7},
    ),
    "at rest": (
        "R",
        {"ode": {"R": "kin - kout*R"}, "initial": {"R": "R0"}},
        "kin/kout + (R0 - kin/kout)*exp(-kout*t)",
        {"kin": 4.0, "kout": 2.0, "R0": 2.0},
    ),
    "a power of 0": (
        "X",
        {"ode": {"U": "1", "X": "a*U^h"}, "initial": {"U": 0, "X": 1}},
        "1 + a*t^(h + 1)/(h + 1)",
        {"a": 0.5, "h": 2.5},
    ),
}


@pytest.mark.parametrize(("curve", "equations", "closed", "values"), CLOSED.values(), ids=CLOSED)
def test_a_solution_and_two_orders_of_its_derivatives_match_the_closed_form(curve, equations, closed, values):
    found, expected = (
        derivatives(tree(curve, **equations), values),
        derivatives(parse_expression(closed), values),
    )
    sizes = torch.tensor(list(values.values()))
    assert agree(found[0], expected[0])
    assert agree(found[1] * sizes, expected[1] * sizes, 100 * CLOSE)
    assert agree(found[2] * sizes * sizes[:, None], expected[2] * sizes * sizes[:, None], 100 * CLOSE)
    other = {name: 1.001 * value for name, value in values.items()}
    assert not agree(evaluate(tree(curve, **equations), {"t": T, **other}), expected[0])


def test_the_program_has_the_derivatives_of_autograd():
    curve, values = tree("log(1 + C)*ke", **ORAL), {"ka": 1.5, "ke": 0.1, "D": 4.0}
    program = Program(values)
    wanted = tuple(program.derivative(program.add(curve), name) for name in values)
    given_values = {program.places[name]: torch.tensor(value).double() for name, value in values.items()}
    found = program.run(program.prepared({"t": torch.tensor(T)}) | given_values, wanted)
    assert agree([part.sum() for part in found], derivatives(curve, values)[1])


def test_only_the_stiff_trajectories_get_the_stiff_method(monkeypatch, route):
    sizes, begin = [], steps.Stiff.__init__

    def counted(self, field, t, *rest):
        sizes.append(len(set(np.ravel(field.inputs[1]))))
        begin(self, field, t, *rest)

    monkeypatch.setattr(steps.Stiff, "__init__", counted)
    values = {"t": T, "ka": np.array([[0.5], [2.0], [1e6]]), "ke": 0.1, "D": 4.0}
    assert agree(evaluate(tree("C", **ORAL), values), evaluate(parse_expression(BATEMAN), values))
    assert set(sizes) == ({1} if route == "by steps" else set())


def test_robertsons_stiff_reactions_match_lsoda():
    ode = {"A": "-a*A + c*B*C", "B": "a*A - c*B*C - b*B^2", "C": "b*B^2"}
    curve, t = tree("B", ode=ode, initial={"A": 1, "B": 0, "C": 0}), np.geomspace(0.01, 1e4, 6)

    def rates(_, y):
        made, lost = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-made, made - lost, lost]

    expected = solve_ivp(rates, (0, 1e4), [1, 0, 0], "LSODA", t, rtol=1e-10, atol=1e-16).y[1]
    assert np.allclose(evaluate(curve, {"t": t, "a": 0.04, "b": 3e7, "c": 1e4}), expected, CLOSE, 0)


def test_a_solution_that_blows_up_is_undefined_from_there_and_leaves_the_others_alone():
    curve = tree("X", ode={"X": "a*X^2"}, initial={"X": 1})
    found = evaluate(curve, {"t": T, "a": np.array([[0.3], [-0.3], [np.nan]])}).numpy()
    assert np.isnan(found[0]).tolist() == (T > 1 / 0.3).tolist() and np.isnan(found[2]).all()
    assert agree(found[0, :5], 1 / (1 - 0.3 * T[:5])) and agree(found[1], 1 / (1 + 0.3 * T))


def test_a_solution_past_its_budget_is_undefined():
    curve = tree("X", ode={"X": "w*Y", "Y": "-w*X"}, initial={"X": 0, "Y": 1})
    curve.external.control = curve.external.control._replace(evaluations=1500)
    found = evaluate(curve, {"t": T, "w": np.array([[1.0], [100.0]])}).numpy()
    assert agree(found[0], np.sin(T)) and np.isnan(found[1, -1])


def test_boluses_and_infusions_add_up_for_each_subject():
    doses = pd.DataFrame(
        {"id": [1, 1, 1, 2], "time": [0, 2, 3, 1], "amount": [10, 5, 8, 6], "duration": [0, None, 4, 0]}
    )
    curve = tree("C", ode={"C": "-k*C"}, initial={"C": 0}, doses=doses)

    def bolus(time):
        return np.exp(-0.2 * (T - time)) * (time <= T)

    infused = 2 / 0.2 * (np.exp(-0.2 * (T - 7).clip(0)) - np.exp(-0.2 * (T - 3).clip(0)))
    rows = {
        "t": T,
        "k": 0.2,
        "id == '1'": np.array([[1.0], [0], [0]]),
        "id == '2'": np.array([[0.0], [1], [0]]),
    }
    first, second, unknown = evaluate(curve, rows).numpy()
    assert agree(first, 10 * bolus(0) + 5 * bolus(2) + infused) and agree(second, 6 * bolus(1))
    assert np.isnan(unknown).all()


def test_a_short_pulse_in_a_system_at_rest_is_not_stepped_over():
    curve = tree("X", ode={"X": "ifelse(7 < t < 7.001, 1000, 0) - k*X"}, initial={"X": 0})
    expected = 1000 / 0.1 * (np.exp(-0.1 * (T - 7.001)) - np.exp(-0.1 * (T - 7))) * (T > 7)
    assert agree(evaluate(curve, {"t": T, "k": 0.1}), expected)


def test_a_lag_time_has_the_derivative_of_its_jump():
    curve, values = tree("X", ode={"X": "-k*X*(t > lag)"}, initial={"X": 1}), {"k": 0.2, "lag": 1.5}
    expected = derivatives(parse_expression("exp(-k*max(t - lag, 0))"), values)
    assert all(agree(*pair, 1e-3) for pair in zip(derivatives(curve, values), expected, strict=True))


@settings(max_examples=5)
@given(st.integers(-9, 9), st.integers(-6, 6), st.permutations(range(len(T))))
def test_units_and_the_order_of_rows_change_nothing(amount, time, order):
    values = {"t": T[order] * 10.0**time, "ka": 1.5 / 10.0**time, "ke": 0.1 / 10.0**time, "D": 10.0**amount}
    usual = evaluate(tree("C", **ORAL), {"t": T, "ka": 1.5, "ke": 0.1, "D": 1.0})
    assert agree(evaluate(tree("C", **ORAL), values) / 10.0**amount, usual[order], 1e-9)


@pytest.mark.parametrize("name", [name for name in CURVES if "compartment" in name])
def test_a_compartment_curve_solves_its_equations(name):
    is_oral, has_two = name.endswith("oral"), name.startswith("two")
    ode = {"G": "-ka*G", "A": "ka*G - (ke + k12)*A + k21*P", "P": "k12*A - k21*P"}
    initial = {"G": 100 * is_oral, "A": 100 * (not is_oral), "P": 0}
    values = {"t": T, "V": 7.0, "ka": 3.0, "ke": 0.2, "k12": 0.5 * has_two, "k21": 0.3}
    curve = parse(f"y ~ {name}(t, dose=100)").curve
    assert agree(evaluate(curve, values), evaluate(tree("A/V", ode=ode, initial=initial), values))
    assert evaluate(curve, values | {"ka": 0.01}).isnan().all() == is_oral
