"""A formula's derivatives from its tree, against automatic ones."""

import pytest
import torch
from scipy.special import zeta

from deepfid.formula.syntax.operations import COMPARISONS, OPERATIONS
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.program import Program
from deepfid.formula.syntax.values import evaluate

X = torch.tensor([0.11, 0.35, 0.62, 0.9], dtype=torch.float64)
AT = {"a": 0.83, "b": 0.47}
WRITTEN = {
    **{sign: f"(a*x) {sign} (b + x*a^2)" for sign in "+-*/"},
    **{name: f"{name}(a*x, b + a/9)" for name in ("min", "max", "atan2")},
    "negative": "-(a*b*x)",
    "pow": "(a + x)^(b*x) + (a*b)^2 + 2^(a*x)",
    "ifelse": "ifelse(x > b, a*x*b, a/b)",
    "abs": "abs(a*x - b)",
    "polygamma": "polygamma(1, a*x*b + b/9)",
    "acosh": "acosh(1 + a*x + b)",
}
SMOOTH = [name for name, operation in OPERATIONS.items() if any(operation.rules)]


def derivatives_of(text, x=X):
    program = Program(AT)
    curve = program.add(parse_expression(text, OPERATIONS))
    steps = (curve, *(program.derivative(curve, name) for name in AT))
    values = program.prepared({"x": x})
    values |= {program.places[name]: x.new_tensor([value]) for name, value in AT.items()}
    return torch.stack([value.expand_as(x) for value in program.run(values, steps)])


def test_every_smooth_operation_has_a_rule():
    assert set(OPERATIONS) - set(SMOOTH) == {*COMPARISONS, "!", "&", "|", "pi", "required"}


@pytest.mark.parametrize("operation", SMOOTH)
def test_derivatives_are_the_automatic_ones(operation):
    text = WRITTEN.get(operation, f"{operation}(a*x*b + b/9)")

    def curve(theta):
        return evaluate(parse_expression(text, OPERATIONS), {"x": X, **dict(zip(AT, theta, strict=True))})

    theta = X.new_tensor(list(AT.values()))
    expected = torch.cat([curve(theta)[None], torch.autograd.functional.jacobian(curve, theta).T])
    torch.testing.assert_close(derivatives_of(text), expected, rtol=1e-11, atol=1e-13)
    assert expected[1:].abs().sum(1).min() > 0


@pytest.mark.parametrize("operation", SMOOTH)
def test_second_derivatives_are_the_automatic_ones(operation):
    tree = parse_expression(
        "a*exp(a*x)*(" + WRITTEN.get(operation, f"{operation}(a*x*b + b/9)") + ")", OPERATIONS
    )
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


def test_a_third_derivative_is_right():
    program = Program(AT)
    step = program.add(parse_expression("lgamma(a)"))
    for _ in range(3):
        step = program.derivative(step, "a")
    values = program.prepared({}) | {program.places["a"]: X.new_ones(())}
    assert program.run(values, (step,))[0] == pytest.approx(-2 * zeta(3))


def test_a_dose_of_zero_lies_on_a_flat_stretch():
    found = derivatives_of("a/(1 + (x/a)^b)", X.new_tensor([0.0])).nan_to_num(0)
    assert found.flatten().tolist() == [AT["a"], 1, 0]
