"""The formula language: its values, its derivatives, and what it refuses."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from deepfid.base import limits
from deepfid.base.errors import InputError
from deepfid.formula.syntax.operations import FUNCTIONS
from deepfid.formula.syntax.parser import parse, parse_expression
from deepfid.formula.syntax.tree import Indexed, Name, indexed, names, nodes, pooled
from deepfid.formula.syntax.values import evaluate, fold
from scripts.fuzz_formula import PIECES, exercise

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
X = torch.tensor([0.0, 0.5, 2.0], dtype=torch.float64)


def value(text, **values):
    return evaluate(parse_expression(text), values).item()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3", 7),
        ("8 - 3 - 2", 3),
        ("8 / 4 / 2", 1),
        ("-2^2", -4),
        ("(-2)^2", 4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("2^-1*4", 2),
        ("0^0", 1),
        ("(1 < 2) + (2 <= 2) + (1 > 2) + (1 == 1) + (1 != 1) + (3 ≥ 4)", 3),
        ("1 + 1 > 1 + 0", 1),
        ("3 > 2 > 1", 1),
        ("1 > 2 & 1 > 2 | 2 > 1", 1),
        ("!1 > 2 and 2 > 1", 1),
        ("ifelse(1 > 2, log(-1), 7)", 7),
        ("michaelis_menten(3, Vmax=8, Km=1)^2", 36),
        ("1 - -1", 2),
        ("1.5e2 + .5 + 2.", 152.5),
        ("cos(pi)", -1),
        ("min(1, 2) + 10*max(1, 2) + pow(10, 2)", 121),
        ("atan2(1, 0)", math.pi / 2),
        ("3 \N{MINUS SIGN} 2\N{MULTIPLICATION SIGN}4", -5),
        ("100000000.1 - 100000000", 100000000.1 - 100000000),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize("function", [name for name in FUNCTIONS if len(FUNCTIONS[name].rules) == 1])
def test_functions_agree_with_an_independent_library(function):
    others = {
        "ln": math.log,
        "logistic": special.expit,
        "logit": special.logit,
        "qnorm": special.ndtri,
        "pnorm": special.ndtr,
    }
    reference = others.get(function) or getattr(math, function, None) or getattr(np, function)
    x = 1.3 if function == "acosh" else 0.3
    assert value(f"{function}(x)", x=x) == pytest.approx(reference(x), rel=1e-13)


def test_sides_and_names():
    formula = parse("log(`dose ~ (µg)`) ~ a*Sepal.Length + e\N{COMBINING ACUTE ACCENT}/a + pi + `pi`")
    assert formula.label == "log(dose ~ (µg))"
    assert names(formula.response) == ["dose ~ (µg)"]
    assert names(formula.curve) == ["a", "Sepal.Length", "é", "pi"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y = a*x", "with ~"),
        ("a*x", "no ~"),
        ("y ~ a ~ b", "2 ~"),
        ("~ a", "at its start"),
        ("y ~ a*", "lacks a number"),
        ("y ~ 2x", "lacks an operator before 'x'"),
        ("y ~ (a", r"lacks '\)'"),
        ("y ~ a)", r"unexpected '\)'"),
        ("y ~ 0,5*x", "decimal with a point"),
        ("y ~ exp[x]", "round brackets"),
        ("y ~ a + (1|g)", "not a condition"),
        ("y ~ a[ ]", "column of groups"),
        ("y ~ ifelse(x = 1, a, b)", "=="),
        ("y ~ power(x, a, b)", "any of coefficient, exponent"),
        ("y ~ power(x) + power(z)", "second curve"),
        pytest.param(
            "y ~ " + "broken_stick(" * 30 + "x" + ", level=a, slope1=a, slope2=a, knot=a)" * 30,
            "too long",
            id="doubling",
        ),
        ("y ~ epx(x)", "Did you mean 'exp'"),
        ("y ~ np.exp(x)", "Did you mean 'exp'"),
        ("y ~ polygamma(0, x)", "unknown function"),
        ("y ~ log(x, 10)", "It takes 1"),
        ("y ~ `a b", "two backticks"),
        ("y ~ 1e999", "above 1e308"),
        ("y ~ __import__(os)", "unknown function"),
        ("y ~ (a).real", "unexpected '.'"),
        pytest.param("y ~ " + "(" * 4000 + "x" + ")" * 4000, "nested", id="brackets"),
        pytest.param("y ~ " + "-" * 9000 + "x", "nested", id="signs"),
        pytest.param("y ~ " + "x^" * 4000 + "x", "nested", id="powers"),
        pytest.param("y ~ " + "x" * limits.FORMULA_CHARACTERS, "the limit is", id="length"),
        (None, "not text"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


def test_an_indexed_parameter_takes_a_value_for_each_row():
    formula = parse("y ~ michaelis_menten(x, Km=K[`cell line`]) + b[g]*b[g]")
    assert indexed(formula.curve) == [Indexed("K", "cell line"), Indexed("b", "g")]
    assert (formula.implied, formula.positive) == (("Vmax",), ("K",))
    assert pooled(formula.curve) == parse_expression("(Vmax*x/(K + x)) + b*b")
    values = {"Vmax": 6, "K[cell line]": [1, 1, 4], "b[g]": [1, 2, 3]}
    assert evaluate(fold(formula.curve, {"x": X}), values).tolist() == [1, 6, 11]


def test_an_undefined_comparison_stays_undefined():
    assert math.isnan(value("ifelse(log(-1) > 0, 1, 2)"))
    assert value("log(-1) > 0 & 1 > 2") == 0


def test_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'rate'"):
        value("log(2)/rat", rate=1.0)


def test_longest_sum_and_deepest_nesting():
    assert value("+".join(["x"] * 4999), x=1.0) == 4999
    depth = limits.FORMULA_DEPTH
    tree = parse_expression("abs(1+1*" * depth + "x" + ")" * depth)
    assert evaluate(fold(tree, {}), {"x": 0.0}).item() == depth


def test_folding_leaves_only_parameters():
    folded = fold(parse_expression("2*pi*x/a + b*log(x + 1)^2"), {"x": X})
    assert [node.name for node in nodes(folded) if isinstance(node, Name)] == ["a", "b"]
    assert len(list(nodes(folded))) == 7


@pytest.mark.parametrize(
    ("text", "through_infinity"),
    [
        ("a*x^b", False),
        ("1/(1 + (x/a)^b)", False),
        ("sqrt(a*x)*b", False),
        ("1/(1 + (a/x)^b)", True),
        ("a/(1 + exp(b*(log(x) - log(a))))", True),
        ("min(a, b/x)", True),
        ("ifelse(x > b, a*(x - b)^1.5, b)", True),
    ],
)
def test_two_derivatives_are_right_at_a_dose_of_zero(text, through_infinity):
    tree = fold(parse_expression(text), {"x": X})

    def curve(a, b):
        return evaluate(tree, {"a": a, "b": b}, through_infinity=through_infinity)

    point = [torch.full((2, 1), start, dtype=torch.float64, requires_grad=True) for start in (1.7, 0.6)]
    assert torch.autograd.gradcheck(curve, point)
    assert torch.autograd.gradgradcheck(curve, point)


def joined(parts):
    """Pairs of a text and its value, worked out without the parser."""
    operations = {"+": np.add, "-": np.subtract, "*": np.multiply}
    binary = st.builds(
        lambda left, sign, right: (f"({left[0]}){sign}({right[0]})", operations[sign](left[1], right[1])),
        parts,
        st.sampled_from(list(operations)),
        parts,
    )
    return binary | parts.map(lambda part: (f"-abs({part[0]}) ", -np.abs(part[1])))


leaves = st.sampled_from([("x", X.numpy()), ("a", 0.7)]) | st.floats(-9, 9).map(lambda v: (repr(v), v))


@seeded
@given(st.recursive(leaves, joined, max_leaves=12))
def test_values_are_numpys_whether_folded_or_not(pair):
    tree = parse_expression(pair[0])
    np.testing.assert_array_equal(evaluate(tree, {"x": X, "a": 0.7}), pair[1])
    np.testing.assert_array_equal(evaluate(fold(tree, {"x": X}), {"a": 0.7}), pair[1])


@seeded
@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=12))
def test_any_text_is_parsed_or_refused(pieces):
    assert exercise("y ~ " + "".join(pieces)) in ("parsed", "refused")
