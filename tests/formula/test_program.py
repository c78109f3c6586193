"""A formula's derivatives from its tree, against automatic ones."""

import pytest
import torch

from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.program import _DERIVATIVES, Program
from deepfid.formula.syntax.values import COMPARISONS, OPERATIONS, evaluate

X = torch.tensor([0.11, 0.35, 0.62, 0.9], dtype=torch.float64)
AT = {"a": 0.83, "b": 0.47}
WRITTEN = {
    **{sign: f"(a*x) {sign} (b + x*a^2)" for sign in "+-*/"},
    **{name: f"{name}(a*x, b + a/9)" for name in ("min", "max", "atan2")},
    "negative": "-(a*b*x)",
    "pow": "(a + x)^(b*x) + (a*b)^2 + 2^(a*x)",
    "ifelse": "ifelse(x > b, a*x*b, a/b)",
    "abs": "abs(a*x - b)",
    "acosh": "acosh(1 + a*x + b)",
}


def slopes_of(text, x=X):
    program = Program(AT)
    curve = program.add(parse_expression(text))
    steps = (curve, *(program.derivative(curve, name) for name in AT))
    values = program.prepared({"x": x})
    values |= {program.places[name]: x.new_tensor([value]) for name, value in AT.items()}
    return torch.stack([value.expand_as(x) for value in program.run(values, steps)])


def test_every_smooth_operation_has_a_rule():
    assert set(OPERATIONS) - set(_DERIVATIVES) <= {
        *COMPARISONS,
        "!",
        "&",
        "|",
        "pi",
        "sign",
        "floor",
        "ceil",
        "round",
    }


@pytest.mark.parametrize("operation", _DERIVATIVES)
def test_slopes_are_the_automatic_ones(operation):
    text = WRITTEN.get(operation, f"{operation}(a*x*b + b/9)")

    def curve(theta):
        return evaluate(parse_expression(text), {"x": X, **dict(zip(AT, theta, strict=True))})

    theta = X.new_tensor(list(AT.values()))
    expected = torch.cat([curve(theta)[None], torch.autograd.functional.jacobian(curve, theta).T])
    torch.testing.assert_close(slopes_of(text), expected, rtol=1e-11, atol=1e-13)
    assert expected[1:].abs().sum(1).min() > 0


@pytest.mark.parametrize("operation", _DERIVATIVES)
def test_second_derivatives_are_the_automatic_ones(operation):
    tree = parse_expression("a*exp(a*x)*(" + WRITTEN.get(operation, f"{operation}(a*x*b + b/9)") + ")")
    program = Program(AT)
    curve = program.add(tree)
    steps = tuple(
        program.derivative(program.derivative(curve, first), second) for first in AT for second in AT
    )
    values = program.prepared({"x": X}) | {program.places[name]: X.new_tensor([AT[name]]) for name in AT}
    hessian = torch.stack([entry.sum() for entry in program.run(values, steps)]).view(2, 2)
    expected = torch.autograd.functional.hessian(
        lambda theta: evaluate(tree, {"x": X, **dict(zip(AT, theta, strict=True))}).sum(),
        X.new_tensor(list(AT.values())),
    )
    torch.testing.assert_close(hessian, expected, rtol=1e-8, atol=1e-10)


def test_a_derivative_with_no_rule_is_an_error():
    program = Program(AT)
    second = program.derivative(program.derivative(program.add(parse_expression("lgamma(a)")), "a"), "a")
    with pytest.raises(NotImplementedError, match="trigamma"):
        program.derivative(second, "a")


def test_a_dose_of_zero_lies_on_a_flat_stretch():
    found = slopes_of("a/(1 + (x/a)^b)", X.new_tensor([0.0])).nan_to_num(0)
    assert found.flatten().tolist() == [AT["a"], 1, 0]
