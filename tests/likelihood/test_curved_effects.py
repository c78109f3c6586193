from functools import partial

import numpy as np
import pytest
import torch
from likelihood_cases import as_simulator, formula

from deepfid.base.seeds import stream
from deepfid.formula.curve import Curve
from deepfid.formula.curve_data import curve_data
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.grouping import parse_terms
from deepfid.formula.syntax.parser import parse
from deepfid.likelihood.choice import fiducial_likelihood, likelihood_of
from deepfid.likelihood.stated.effects import Effects


def test_the_score_is_the_slope_of_the_likelihood_where_effects_bend_the_curve():
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(48), 6)
    y = 5 * np.exp(-np.exp(rng.normal(-0.5, 0.6, 8))[g] * t) + rng.normal(0, 0.4, 48)
    start = {"a": 5.0, "k": -0.5, "sd_k_g": 0.6, "sigma": 0.4}
    data = curve_data(
        parse("y ~ a*exp(-exp(k)*t)"), {"g": g, "t": t, "y": y}, start, NoiseSpec(), parse_terms("k|g")
    )
    model = Curve(data, start).model
    steps = 0.002 * torch.eye(4, dtype=torch.float64)
    theta = model.space.start + torch.cat([0 * steps[:1], steps, -steps])
    found = fiducial_likelihood(model).expand(
        torch.tensor(y).expand(9, -1), theta, torch.full_like(theta, 0.1)
    )
    torch.testing.assert_close(
        found.score[0], (found.log[1:5] - found.log[5:]) / 0.004, rtol=0.002, atol=0.01
    )


@pytest.mark.parametrize(
    ("kind", "curve", "effects", "linear"),
    [
        ("normal", "a + b*x", "ab", True),
        ("normal", "a*exp(b*x)", "a", True),
        ("normal", "a*exp(b*x)", "b", False),
        ("normal", "a*(1 + b*x)", "ab", False),
        ("normal", "max(a, -20) + b*x", "a", False),  # whose kink lies too far out for a probe to find
        ("proportional", "a + b*x", "a", False),
        ("lognormal", "a*exp(b*x)/2^(b - x)", "b", True),
        ("lognormal", "a*exp(b*x)", "a", False),
        ("poisson", "exp(a + b*x) + 1", "a", False),
        ("binomial", "1/(1 + exp(-a - b*x))", "ab", True),
        ("binomial", "pnorm(a + b*x)", "a", False),
    ],
)
def test_a_formula_says_whether_it_is_linear_in_its_effects(kind, curve, effects, linear):
    model = formula(kind, curve, [(effects, "g")])
    structure = Effects.stated(model).structure(model.space.start[None])
    assert structure.linear == linear
    assert structure.spreads.tolist() == [name.startswith(("sd_", "cor_")) for name in model.names]


def test_a_curve_that_overflows_for_some_effects_has_the_derivatives_of_its_simulator():
    build = partial(formula, "normal", "a + 1/(1 + exp(exp(b*x)))", [("b", "g")])
    model, theta = build(), torch.tensor([[1.2, 0.5, 3.0, 0.6]], dtype=torch.float64)
    assert model.names[2] == "sd_b_g"
    point = theta.clone().requires_grad_()
    model.arguments(point.split(1, 1), theta.new_full((6,), 3.0))[0].sum().backward()
    assert point.grad.isnan().any()
    stated, simulated = (likelihood_of(each, theta) for each in (model, as_simulator(build)))
    given = stated.simulate(theta, 1, stream(0, "data"))[0], theta, 0.1 + 0 * theta
    assert_close = partial(torch.testing.assert_close, rtol=1e-3, atol=1e-3)
    assert_close(stated.expand(*given).score, simulated.expand(*given).score)
    assert_close(stated.hessian(*given), simulated.hessian(*given))
