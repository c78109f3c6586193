"""Functions of the user's own, in each form that they may take."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import odeint

import deepfid
from deepfid.formula.dynamics.mean import Mean
from deepfid.formula.syntax.values import evaluate

T = np.array([4, 1, 2, 2, 8.0])
ROWS = {"t": np.arange(1.0, 9), "y": [3.73, 2.69, 2.07, 1.46, 1.16, 0.79, 0.63, 0.48]}


def decay(t, a, k):
    return a * np.exp(-k * t)


def solver(t, a, k):
    return odeint(lambda y, _: -float(k) * y, float(a), np.r_[0, t], rtol=1e-10, atol=1e-12)[1:, 0]


FORMS = {
    "column": decay,
    "torch": lambda t, a, k: a * torch.exp(-k * t),
    "number": solver,
    "vector": lambda t, a, k: a[:, None] * np.exp(-np.outer(k, t)),
    "value": lambda t, a, k: a * math.exp(-k * t),
    "elements": lambda t, a, k: np.array([x * math.exp(-y * z) for x, y, z in zip(a, k, t, strict=True)]),
    "mixes a batch": lambda t, a, k: np.mean(a) * np.exp(-k * t),
}


def call(function, text="f(t, a, k)"):
    return Mean.of({"functions": {"f": function}}, ["t"]).formula(f"y ~ {text}").curve


@pytest.mark.parametrize("function", FORMS.values(), ids=FORMS)
def test_each_form_gives_the_values_and_derivatives_of_every_row(function):
    curve = call(function)
    evaluate(curve, {"t": T, "a": 5.0, "k": 0.3})
    a = torch.tensor([[5.0], [2.0]], dtype=torch.float64)
    k = torch.tensor([0.3, 0.3, 0.1, 0.3, 0.1], dtype=torch.float64).repeat(2, 1).requires_grad_()
    found, expected = evaluate(curve, {"t": T, "a": a, "k": k}), decay(T, a.numpy(), k.detach().numpy())
    assert np.allclose(found.detach(), expected, 1e-7, 0)
    assert np.allclose(torch.autograd.grad(found.sum(), k)[0], -T * expected, 1e-4, 0)


def test_the_time_need_not_come_first():
    found = evaluate(call(lambda k, t: solver(t, 1, k), "f(k, t)"), {"t": T, "k": np.array([[0.3], [0.1]])})
    assert np.allclose(found, np.exp(-np.outer([0.3, 0.1], T)))


def test_a_solver_that_starts_at_its_first_time_keeps_the_first_of_the_data():
    curve = call(lambda t, a, k: odeint(lambda y, _: -k * y, a, t, rtol=1e-10)[:, 0])
    evaluate(curve, {"t": T, "a": 5.0, "k": 0.3})
    later, before = evaluate(curve, {"t": np.array([6.0, 0.5]), "a": 5.0, "k": 0.3})
    assert later == pytest.approx(decay(5, 5, 0.3)) and before.isnan()


def test_only_the_arguments_at_which_a_function_fails_are_undefined():
    def picky(t, a, k):
        if np.any(k < 0):
            raise RuntimeError("negative")
        return decay(t, a, k)

    found = evaluate(call(picky), {"t": T, "a": 5.0, "k": np.array([[0.3], [-1], [0.1]])})
    assert found.isnan().any(1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, a, k: a * np.exp(-k * np.arange(len(t))), "depends on which other rows"),
        (lambda t, a: a, "failed .TypeError"),
        (lambda t, a, k: np.ones((3, 2)), "returned the shape"),
    ],
)
def test_a_function_that_cannot_serve_is_refused(function, message):
    with pytest.raises(deepfid.ModelError, match=message):
        deepfid.fit_curve("y ~ f(t, a, k)", ROWS, functions={"f": function})


def test_a_fit_is_that_of_the_formula_and_loads_only_with_its_function(tmp_path):
    fit = deepfid.fit_curve("y ~ f(t, a, k)", ROWS, functions={"f": decay}, draws=500).derive(
        at2="f(2, a, k)"
    )
    plain = deepfid.fit_curve("y ~ a*exp(-k*t)", ROWS, draws=500)
    assert fit.least_squares == pytest.approx(plain.least_squares, rel=1e-6) and not fit.warnings
    assert np.allclose(fit.samples["at2"], decay(2, fit.samples["a"], fit.samples["k"]))
    path = fit.save(tmp_path / "fit")
    with pytest.raises(deepfid.InputError, match="functions="):
        deepfid.load(path)
    with pytest.raises(deepfid.StorageError, match="another curve"):
        deepfid.load(path, functions={"f": lambda t, a, k: decay(t, a, 2 * k)})
    assert deepfid.load(path, functions={"f": decay}).residuals.equals(fit.residuals)


def test_a_coarse_solver_is_warned_of():
    rounded = {"f": lambda t, a, k: decay(t, a, k).round(3)}
    fit = deepfid.fit_curve(
        "y ~ f(t, a, k)", ROWS, {"a": 5, "k": 0.3}, 300, functions=rounded, calibrate=False
    )
    assert "solver" in [doubt.code for doubt in fit.warnings]
