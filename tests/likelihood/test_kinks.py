"""Maxima that lie on kinks, against linear programming and other exact answers."""

import numpy as np
import pandas as pd
import pytest
import torch
from likelihood_cases import X, likelihood
from scipy import optimize, stats

import deepfid
from deepfid.base.seeds import stream
from deepfid.intervals.quantities import Quantities
from deepfid.likelihood.maximum import Constraint, maximise

DATASETS = 40
SHORTFALL = 5e-3  # in log likelihood: a tenth of a standard error
DESIGN = np.column_stack([np.ones_like(X), X])


def refits(name, constraint=None, count=DATASETS):
    subject = likelihood(name)
    truth = subject.model.space.start.expand(count, -1)
    data = subject.simulate(truth[:1], count, stream(0, "kinks"))[0]
    with torch.no_grad():
        mle = maximise(subject, data, truth, 0.2 + 0 * truth, constraint)
    assert mle.finished.all()
    return data.numpy(), mle.theta.numpy()


def least_absolute_sum(design, y):
    """By the dual linear programme."""
    return -optimize.linprog(-y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(-1, 1)).fun


@pytest.mark.parametrize("held", [False, True], ids=["free", "held"])
@pytest.mark.parametrize("name", ["laplace line", "laplace line, censored nowhere"])
def test_a_laplace_line_reaches_the_least_absolute_deviations(name, held):
    which = torch.full((DATASETS,), 3)
    quantities = Quantities(likelihood(name).model, {"held": "exp(a + b)"})
    constraint = Constraint(quantities, which, (0 * which.double() + 1.7).exp())
    data, estimates = refits(name, constraint if held else None)
    for y, (a, b, sigma) in zip(data.reshape(DATASETS, len(X), -1)[..., 0], estimates, strict=True):
        least = least_absolute_sum(X[:, None] - 1, y - 1.7) if held else least_absolute_sum(DESIGN, y)
        highest = -len(y) * (np.log(2 * least / len(y)) + 1)
        assert -1e-4 < highest - stats.laplace(a + b * X, sigma).logpdf(y).sum() < SHORTFALL


def test_a_censored_laplace_line_reaches_its_maximum():
    """The log likelihood is concave in the coefficients over sigma and 1 / sigma, so a local search tells."""

    def loss(theta, upper, below):
        z = (upper - DESIGN @ theta[:2]) / abs(theta[2])
        log_cdf = np.where(z < 0, z, np.log(2 - np.exp(-abs(z))))
        return -np.where(below, log_cdf, -abs(z) - np.log(abs(theta[2]))).sum()

    data, estimates = refits("laplace line, censored below")
    assert np.isinf(data).any((1, 2)).all()
    for ends, estimate in zip(data, estimates, strict=True):
        rows = ends[:, 1], np.isinf(ends[:, 0])
        best = optimize.minimize(loss, estimate, rows, method="Nelder-Mead")
        assert loss(estimate, *rows) - best.fun < SHORTFALL


def test_a_broken_stick_reaches_its_maximum_with_the_knot_on_a_data_point():
    def deviance(knot, y):
        design = np.column_stack([np.ones_like(X), np.maximum(X - knot, 0)])
        return len(y) * np.log(np.linalg.lstsq(design, y, rcond=None)[1][0]) / 2

    data, estimates = refits("normal broken stick", count=300)
    assert (abs(estimates[:, 2] - 0.8) < 1e-3).sum() >= 3
    for y, (a, b, knot, sigma) in zip(data, estimates, strict=True):
        reached = -stats.norm(a + b * np.maximum(X - knot, 0), sigma).logpdf(y).sum()
        constant = len(y) * np.log(2 * np.pi * np.e / len(y)) / 2
        assert reached - constant - min(deviance(knot + shift, y) for shift in (-1e-3, 0, 1e-3)) < SHORTFALL


def test_a_limit_that_censors_nothing_gives_the_plain_estimate():
    rng = np.random.default_rng(3)
    x = rng.uniform(0, 10, 15)
    y = 1 + 2 * x + rng.laplace(size=15)
    table = pd.DataFrame({"x": x, "y": y})
    fit = deepfid.fit_curve("y ~ a + b*x", table, noise="laplace", limit=1000, calibrate=False, draws=400)
    a, b, sigma = (fit.diagnostics["maximum_likelihood"][name] for name in ("a", "b", "sigma"))
    least = least_absolute_sum(np.column_stack([np.ones(15), x]), y)
    assert abs(y - a - b * x).sum() == pytest.approx(least, rel=1e-3)
    assert sigma == pytest.approx(least / 15, rel=0.02)
