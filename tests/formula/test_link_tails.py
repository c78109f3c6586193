"""Chances as users write them keep both tails: in the likelihood, and as derived quantities."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import deepfid
from deepfid.formula.curve import Curve
from deepfid.formula.derived import evaluate_quantity
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.tree import names
from deepfid.likelihood.choice import fiducial_likelihood

DIGITS = 350  # so that plain subtraction is exact enough


def logistic(u):
    return 1 / (1 + mp.exp(-u))


PROBIT, LOGIT, LOG_LOG = [-37, -9, 0.3, 9, 37], [-690, -40, 0.3, 40, 690], [-690, -40, 0.3, 4, 6.5]
# The formula in U, the same in mpmath, and values of U out to chances of 1e-300 on both sides.
LINKS = [
    ("pnorm(U)", mp.ncdf, PROBIT),
    ("1 - pnorm(U)", lambda u: 1 - mp.ncdf(u), PROBIT),
    ("0.5*(1 + erf(U/sqrt(2)))", mp.ncdf, PROBIT),
    ("(1 - erf(U/sqrt(2)))/2", lambda u: mp.ncdf(-u), PROBIT),
    ("erfc(-U/sqrt(2))/2", mp.ncdf, PROBIT),
    ("logistic(U)", logistic, LOGIT),
    ("1 - logistic(U)", lambda u: logistic(-u), LOGIT),
    ("1/(1 + exp(-U))", logistic, LOGIT),
    ("exp(U)/(exp(U) + 1)", logistic, LOGIT),
    ("1 - 1/(1 + exp(U))", logistic, LOGIT),
    ("0.5 + 0.5*tanh(U/2)", logistic, LOGIT),
    ("1 - exp(-exp(U))", lambda u: 1 - mp.exp(-mp.exp(u)), LOG_LOG),
    ("-expm1(-exp(U))", lambda u: 1 - mp.exp(-mp.exp(u)), LOG_LOG),
    ("exp(-exp(U))", lambda u: mp.exp(-mp.exp(u)), LOG_LOG),
    ("1 - exp(-U)", lambda u: 1 - mp.exp(-u), [1e-299, 1e-20, 0.3, 40, 690]),
    ("U^2/(3 + U^2)", lambda u: u**2 / (3 + u**2), [1e-70, 1e-10, 0.3, 1e10, 1e70]),
    ("c + (1 - c)*pnorm(U)", lambda u: 0.125 + 0.875 * mp.ncdf(u), PROBIT),
    ("1 - (1 - c)*(1 - logistic(U))", lambda u: 0.125 + 0.875 * logistic(u), LOGIT),
    ("top*pnorm(U)", mp.ncdf, PROBIT),
    ("pnorm(U)*logistic(9*U)", lambda u: mp.ncdf(u) * logistic(9 * u), [-25, -9, 0.3, 9, 37]),
    ("1 - (1 - logistic(U))^5", lambda u: 1 - logistic(-u) ** 5, [-690, -40, 0.3, 10, 135]),
    ("ifelse(x > 0, pnorm(U), logistic(U))", lambda u: mp.ncdf(u) if u > 0 else logistic(u), PROBIT),
]


@pytest.mark.parametrize(("formula", "exact", "points"), LINKS, ids=[link[0] for link in LINKS])
def test_a_link_keeps_both_tails_and_their_gradients(formula, exact, points):
    table = pd.DataFrame({"x": np.repeat(points, 2), "y": [0, 1] * len(points)})
    start = {"b": 1.0, "c": 0.125, "top": deepfid.Parameter(1.0, fixed=True)}
    start = {name: value for name, value in start.items() if name in ("b", *names(parse_expression(formula)))}
    curve = Curve.of("y ~ " + formula.replace("U", "(b*x)"), table, start, "binomial")
    likelihood, data, theta = (
        fiducial_likelihood(curve.model),
        torch.as_tensor(curve.observed)[None],
        curve.model.space.start[None],
    )

    def row_logs(b):
        chances = [exact(b * mp.mpf(x)) for x in table.x]
        return [mp.log(chance if y else 1 - chance) for chance, y in zip(chances, table.y, strict=True)]

    with mp.workdps(DIGITS):
        expected, step = row_logs(1), mp.mpf(1e-12)
        gradient = (sum(row_logs(1 + step)) - sum(expected)) / step
    np.testing.assert_allclose(
        likelihood.row_logs(data, theta)[0], np.array(expected, float), rtol=1e-8, atol=1e-14
    )
    score = likelihood.expand(data, theta, theta).score[0, curve.model.names.index("b")]
    assert score.item() == pytest.approx(float(gradient), rel=1e-7)


@pytest.mark.parametrize(
    ("formula", "exact", "points"),
    [
        *[link for link in LINKS if names(parse_expression(link[0])) == ["U"]],
        ("pnorm(U + 1) - pnorm(U)", lambda u: mp.ncdf(u + 1) - mp.ncdf(u), PROBIT),
        ("log(pnorm(U))", lambda u: mp.log(mp.ncdf(u)), PROBIT),
        ("1/(1 - pnorm(U))", lambda u: 1 / mp.ncdf(-u), PROBIT),
        ("1 - (1 - U)^3", lambda u: 1 - (1 - u) ** 3, [1e-300, 0.3, 0.9, 1, 4]),
        ("2 - exp(U)", lambda u: 2 - mp.exp(u), PROBIT),
    ],
)
def test_a_derived_chance_keeps_its_tails(formula, exact, points):
    with mp.workdps(DIGITS):
        expected = [float(exact(mp.mpf(point))) for point in points]
    np.testing.assert_allclose(
        evaluate_quantity("p", formula, {"U": np.array(points, float)}), expected, rtol=1e-10
    )


def probit_logs(u):
    return stats.norm.logcdf(u), stats.norm.logcdf(-u)


def log_log_logs(u):
    return -np.exp(-u), np.log(-np.expm1(-np.exp(-u)))


@pytest.mark.parametrize(
    ("formula", "log_chances", "far", "mirrored"),
    [
        ("pnorm(a + b*x)", probit_logs, -5, False),
        ("pnorm(a + b*x)", probit_logs, -5, True),
        # Without the far row, the best fit gives it a chance below 1e-308.
        ("pnorm(a + b*x)", probit_logs, -17, False),
        ("1 - exp(-exp(-a - b*x))", log_log_logs, -4, True),
    ],
)
def test_a_fit_weighs_one_row_far_out(formula, log_chances, far, mirrored):
    dose, trials = np.array([far, -1, -0.5, 0, 0.5, 1]), np.array([1, *[4000] * 5])
    successes = np.r_[1, np.round(trials[1:] * np.exp(log_chances(2.5 * dose[1:])[0]))]

    def loss(theta):
        success, failure = log_chances(theta[0] + theta[1] * dose)
        return -(successes * success + (trials - successes) * failure).sum()

    expected = optimize.minimize(loss, [0.1, 1], method="Nelder-Mead", options={"xatol": 1e-7}).x
    expected = -expected if mirrored and "pnorm" in formula else expected
    table = pd.DataFrame({"x": dose, "y": trials - successes if mirrored else successes, "n": trials})
    fit = deepfid.fit_curve(f"y ~ {formula}", table, noise="binomial", trials="n", calibrate=False, draws=400)
    estimate = fit.diagnostics["maximum_likelihood"]
    np.testing.assert_allclose([estimate["a"], estimate["b"]], expected, atol=1e-3)
