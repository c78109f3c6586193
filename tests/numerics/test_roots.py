import math

import numpy as np
import pytest
import torch

from deepfid.numerics.roots import EVERY, Equations

LIMIT = torch.tensor(1e4, dtype=torch.float64)
ROOTS = torch.from_numpy(np.random.default_rng(0).uniform(-3, 3, (30, 4)))
CURVES = {
    "line": lambda u: 2 - 3 * u,
    "exponential": torch.exp,
    "steep": lambda u: (20 * u).exp(),
    "sigmoid": lambda u: (3 * u).atan(),
    "kink": lambda u: u + 5 * (u - 0.5).clamp_min(0),
    "cusp": lambda u: (u - 0.3).sign() * (u - 0.3).abs() ** 0.2,
    "edge of a domain": lambda u: -(u + 3.001).log(),
}


def by_secants(curve, target):
    equations, start = Equations(lambda _, u: curve(u), target, -LIMIT, LIMIT), torch.zeros_like(target)
    value = equations.function(EVERY, start)
    return equations.by_secants(start, value, curve(start + 1) - value, 1e-5)


@pytest.mark.parametrize("name", CURVES)
def test_secants_find_every_root(name):
    roots = by_secants(CURVES[name], CURVES[name](ROOTS))
    assert roots.found.all()
    torch.testing.assert_close(roots.point, ROOTS, rtol=0, atol=1e-5)
    assert (roots.point - ROOTS).abs().median() < 1e-9


@pytest.mark.parametrize(
    ("curve", "beyond"),
    [(torch.exp, -1.0), (torch.tanh, 1.5), (lambda u: (u + 1).sqrt(), -1.0), (abs, math.nan)],
)
def test_a_target_out_of_reach_has_no_root(curve, beyond):
    roots = by_secants(curve, torch.tensor([[0.5, beyond]], dtype=torch.float64))
    assert roots.found.tolist() == [[True, False]]


@pytest.mark.parametrize("name", ["line", "exponential", "kink"])
def test_the_three_searches_agree(name):
    sign = -1 if name == "line" else 1
    equations = Equations(
        lambda _, u: sign * CURVES[name](u), sign * CURVES[name](ROOTS), -LIMIT / 1e3, LIMIT / 1e3
    )
    by_exponentials, unsettled = equations.by_exponentials()
    assert not len(unsettled)
    for roots in (by_exponentials, equations.by_bisection(30)[0]):
        torch.testing.assert_close(roots, by_secants(CURVES[name], CURVES[name](ROOTS)).point)


def test_bisection_finds_a_step():
    counts = torch.arange(-3.0, 4.0, dtype=torch.float64)[None]
    steps, before, after = Equations(lambda _, u: (2 * u).floor(), counts, -LIMIT, LIMIT).by_bisection(40)
    torch.testing.assert_close(steps, counts / 2)
    assert (after - before == 1).all()
