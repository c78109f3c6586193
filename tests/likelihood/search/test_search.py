"""The search reaches what a start at the truth reaches, in any units, and respects what it is told."""

import numpy as np
import pytest

import deepfid
from deepfid.base.seeds import stream
from deepfid.formula.syntax.linear import linear_terms
from deepfid.formula.syntax.named import CURVES
from deepfid.formula.syntax.parser import parse, parse_expression
from deepfid.formula.syntax.values import evaluate
from deepfid.likelihood.search.optima import search
from deepfid.likelihood.search.rows import Rows
from scripts.reference_cases import read_nist
from scripts.start_problems import NAMED, NAMED_FORMULAS, draw_problem, excess

X = np.linspace(0.5, 10, 40)
NOISE = 0.02 * np.random.default_rng(0).normal(size=40)


def best(text, y, x=X, weights=None, bounds=None, start=None):
    return search(parse_expression(text), [Rows.of({"x": x}, y, weights)], bounds or {}, start or {})[0]


@pytest.mark.parametrize(
    ("text", "linear"),
    [
        ("a - b*exp(-c*x)/2", "ab"),
        ("a*b*x + c", "ac"),
        ("a + (b - a)/(1 + x/c)", "ab"),
        ("x/a - (b + x)*c", "b"),
        ("ifelse(x > c, a, -b*x + 1)", "ab"),
        ("exp(a + b*x + c)", ""),
    ],
)
def test_linear_terms_add_up_to_the_curve(text, linear):
    tree, values = parse_expression(text), {"a": 1.3, "b": -0.7, "c": 2.1, "x": X}
    terms = linear_terms(tree, "abc")
    assert set(terms) - {None} == set(linear)
    total = sum(values.get(name, 1) * evaluate(term, values) for name, term in terms.items())
    np.testing.assert_allclose(total, evaluate(tree, values), rtol=1e-12)


def test_weights_give_weighted_least_squares():
    y = 1 + 2 * X + X * NOISE
    slope, intercept = np.polyfit(X, y, 1, w=1 / X)
    (found,) = best("a + b*x", y, weights=1 / X**2)
    assert found.values == pytest.approx({"a": intercept, "b": slope}, rel=1e-9)
    assert best("a + b*x", y)[0].values["a"] != pytest.approx(intercept, rel=1e-3)


def test_bounds_hold_for_linear_and_other_parameters():
    y = 3 * np.exp(-0.5 * X) - 0.2 + NOISE
    found = best("a*exp(-k*x) + c", y, bounds={"c": (0, np.inf), "k": (0, 0.4)})[0]
    term = np.exp(-0.4 * X)
    assert found.values == pytest.approx({"a": term @ y / (term @ term), "k": 0.4, "c": 0}, abs=1e-3)
    assert found.start["c"] > 0 and found.start["k"] < 0.4


def test_the_optimum_of_a_start_is_kept_however_poor():
    y = 2 * np.exp(-((X - 3) ** 2)) + np.exp(-((X - 8) ** 2)) + NOISE
    found = best("a*exp(-(x - m)^2)", y, start={"m": 7.5})
    assert [(round(each.values["m"]), each.from_start) for each in found[:2]] == [(3, False), (8, True)]


def test_of_mirror_images_the_plainest_or_the_nearest_is_given():
    y = 2 * np.sin(3 * X - 1) + NOISE
    assert best("a*sin(w*x + p)", y)[0].values == pytest.approx({"a": 2, "w": 3, "p": -1}, abs=0.03)
    assert best("a*sin(w*x + p)", y, start={"a": -1})[0].values["a"] < 0


def test_a_fast_wave_and_a_narrow_peak_in_many_rows():
    rng = np.random.default_rng(1)
    x, noise = rng.uniform(1.7e9, 1.7e9 + 1000, 5000), 0.1 * rng.normal(size=5000)
    wave = best("a*cos(2*pi*(x - 1.7e9)/P + p)", np.cos(x * 2 * np.pi / 3.3) + noise, x)
    assert wave[0].values["P"] == pytest.approx(3.3, rel=1e-4)
    peak = best("a*exp(-((x - m)/s)^2)", np.exp(-((x - 1.7e9 - 640) ** 2)) + noise, x)
    assert peak[0].values["m"] == pytest.approx(1.7e9 + 640, abs=0.2)


def test_a_curve_that_is_never_finite_has_no_optimum():
    assert best("a*log(-x) + exp(b*x)", X) == best("a*log(-x)", X) == []


@pytest.mark.slow
def test_named_curves_in_any_units_reach_the_optimum_of_the_truth():
    assert set(NAMED) == set(CURVES)
    problems = [
        draw_problem(*item, stream(1, item[0], i)) for item in NAMED_FORMULAS.items() for i in range(4)
    ]
    assert np.mean([excess(problem) < 1e-6 for problem in problems]) >= 0.98


@pytest.mark.slow
@pytest.mark.reference
def test_nist_problems_need_no_start(shared_data):
    paths = sorted(shared_data.glob("nist/*.dat"))
    assert len(paths) == 27
    for problem in map(read_nist, paths):
        formula, columns = parse(problem.formula), dict(problem.frame.items())
        (found,) = search(formula.curve, [Rows.of(columns, evaluate(formula.response, columns))], {}, {})
        assert found[0].cost == pytest.approx(problem.squares, rel=1e-6, abs=1e-26), problem.formula


def test_steps_made_by_rounding_are_not_taken_for_a_fit():
    """At tau = 5e15 the curve is a staircase, which happens to suit these values better than any curve."""
    y = ["<3.49", "<3.49", 16.91, 8.03, 10.53, 32.69, 8.83, 42.77, 37.31]
    table = {"x": np.round(np.arange(1, 10) / 3, 4), "y": y}
    fit = deepfid.fit_curve("y ~ top*(1 - exp(-x/tau))", table, noise="weibull", draws=500, calibrate=False)
    assert abs(fit.samples["tau"].median()) < 100
