"""The levels of an indexed parameter share one copy. That must give what a copy for each level gives."""

import numpy as np
import pytest
import torch

from deepfid import Parameter
from deepfid.formula.curve import Curve
from deepfid.likelihood.stated.copies import Copies
from deepfid.likelihood.stated.independent import FamilyLikelihood

ROWS = 36
RNG = np.random.default_rng(0)
TABLE = {
    "g": np.arange(ROWS) % 4,
    "h": np.arange(ROWS) % 3,
    "x": RNG.uniform(0.2, 1, ROWS),
    "y": RNG.poisson(5, ROWS) + 1.0,
}


@pytest.mark.parametrize(
    ("formula", "noise", "start", "copies"),
    [
        ("y ~ a[g]", "poisson", {"a": 5}, 1),
        ("y ~ a[g]*exp(b[g]*x)", "gamma", {"a": 5, "b": 0.3}, 3),
        ("y ~ exp(c*x^2 + b[h]*x + a[g])", "negbin", {"a": 1.5, "b": 0.3, "c": 0.1}, 4),
        ("y ~ a[h] + b[g]*x", "student", {"a": 5, "b": 1, "b[0]": Parameter(0.0, fixed=True)}, 5),
    ],
)
def test_the_density_and_the_derivatives_are_the_same(formula, noise, start, copies):
    levels = {f"{name}[{level}]": start[name] for name in "ab" for level in range(4) if name in start}
    count = {name: 3 if f"{name}[h]" in formula else 4 for name in "ab"}
    levels = {name: value for name, value in levels.items() if int(name[2]) < count[name[0]]}
    others = {name: value for name, value in start.items() if name not in ("a", "b")}
    curve = Curve.of(formula, TABLE, levels | others, noise)
    shared, apart = FamilyLikelihood(curve.model), FamilyLikelihood(curve.model)
    apart.copies = Copies(curve.model, ROWS, ())
    assert len(shared.copies.columns) == copies < len(apart.copies.columns)
    factors = np.random.default_rng(1).uniform(0.8, 1.2, (5, len(curve.model.names)))
    theta, data = curve.model.space.start * torch.from_numpy(factors), curve.observed.expand(5, -1)

    def results(likelihood):
        at = likelihood.expand(data, theta, theta)
        return likelihood.log_density(data, theta, RNG), *at[:3], likelihood.hessian(data, theta, theta)

    assert results(shared)[0].isfinite().all()
    torch.testing.assert_close(results(shared), results(apart))
