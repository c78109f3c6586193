"""Both far tails of every family against mpmath, and derivatives that are right or refused."""

import math

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import stats

from deepfid.families.continuous import Additive
from deepfid.families.distributions.beta import Beta
from deepfid.families.distributions.binomial import Binomial
from deepfid.families.distributions.extreme import Extreme
from deepfid.families.distributions.gamma import Gamma
from deepfid.families.distributions.lognormal import Lognormal
from deepfid.families.distributions.negbin import NegativeBinomial
from deepfid.families.distributions.poisson import Poisson
from deepfid.families.distributions.weibull import Weibull
from deepfid.families.standard import EXPONENTIAL, GUMBEL, LAPLACE, NORMAL, student
from deepfid.likelihood.stated import rows

DIGITS = 60


def tensors(*values):
    return [torch.tensor([value], dtype=torch.float64) for value in values]


def student_tail(df):
    return lambda x: mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2


def summed(log_probability, step):
    """The tail of a count, from its terms outwards: above x for a step of 1, and up to x for -1."""

    def tail(x):
        count, total, term = int(x) + (step > 0), mp.mpf(0), mp.mpf(1)
        while count >= 0 and term > total * 1e-14:
            term = mp.exp(log_probability(mp.mpf(count)))
            count, total = count + step, total + term
        return total

    return tail


def poisson(mean):
    return lambda k: k * mp.log(mean) - mean - mp.loggamma(k + 1)


def binomial(chance, trials):
    return lambda k: mp.log(
        mp.binomial(trials, k) * mp.mpf(chance) ** k * (1 - mp.mpf(chance)) ** (trials - k)
    )


def negative_binomial(mean, dispersion):
    def log_probability(k):
        size = 1 / (mp.mpf(dispersion) + 1e-12)
        ways = mp.loggamma(k + size) - mp.loggamma(size) - mp.loggamma(k + 1)
        return ways + k * mp.log(mean / (mean + size)) + size * mp.log(size / (mean + size))

    return log_probability


def gamma_tail(shape, upper):
    """For a mean of 1."""
    return lambda x: mp.gammainc(shape, *((shape * x, mp.inf) if upper else (0, shape * x)), regularized=True)


def beta_tail(mean, precision, upper):
    """By the series of DLMF 8.17.8, whose terms are all positive."""

    def tail(x):
        a, b = precision * mp.mpf(mean), precision * (1 - mp.mpf(mean))
        a, b, x = (b, a, 1 - x) if upper else (a, b, x)
        series = mp.hyp2f1(a + b, 1, a + 1, x, maxterms=10**6)
        return x**a * (1 - x) ** b / (a * mp.beta(a, b)) * series

    return tail


# The family, its values, points in the tail, and the tail there. The last points are past 1e-308.
LOWER = {
    "normal": (Additive(NORMAL), (0, 1), [-9, -37, -60], mp.ncdf),
    "laplace": (Additive(LAPLACE), (0, 1), [-40, -690, -900], lambda x: mp.exp(x) / 2),
    "student": (Additive(student(4.0)), (0, 1), [-1e5, -1e74, -1e200], student_tail(4)),
    "nearly normal": (Additive(student(900.0)), (0, 1), [-9, -55, -90], student_tail(900)),
    "gumbel": (Additive(GUMBEL), (0, 1), [-4, -6.5, -9], lambda x: mp.exp(-mp.exp(-x))),
    "lognormal": (Lognormal(), (1, 0.5), [1e-2, 1e-8, 1e-12], lambda x: mp.ncdf(2 * mp.log(x))),
    "weibull": (Weibull(), (1, 2), [1e-9, 1e-150, 1e-200], lambda x: -mp.expm1(-x * x)),
    "gamma": (Gamma(), (1, 3), [1e-6, 1e-100, 1e-200], gamma_tail(3, False)),
    "narrow gamma": (Gamma(), (1, 4000), [0.8, 0.55, 0.4], gamma_tail(4000, False)),
    "beta": (Beta(), (0.3, 10), [1e-6, 1e-80, 1e-200], beta_tail(0.3, 10, False)),
    "narrow beta": (Beta(), (0.6, 9000), [0.55, 0.43, 0.3], beta_tail(0.6, 9000, False)),
    "nearly one": (Beta(), (0.999, 500), [0.9, 0.3, 0.01], beta_tail(0.999, 500, False)),
    "gev": (Extreme(GUMBEL), (0, 1, 0.25), [-2.5, -3.2, -3.5], lambda x: mp.exp(-((1 + x / 4) ** -4))),
    "gpd": (Extreme(EXPONENTIAL), (0, 1, 0.25), [1e-20, 1e-300], lambda x: -mp.expm1(-4 * mp.log1p(x / 4))),
    "poisson": (Poisson(), (5000,), [4300, 2700, 2000, 0], summed(poisson(5000), -1)),
    "binomial": (Binomial(), (0.7, 4000), [2500, 1700, 1200, 0], summed(binomial(0.7, 4000), -1)),
    "negbin": (NegativeBinomial(), (9e3, 1e-3), [6e3, 2200, 900], summed(negative_binomial(9e3, 1e-3), -1)),
    "nearly poisson": (NegativeBinomial(), (2e3, 0), [1500, 600, 300], summed(negative_binomial(2e3, 0), -1)),
}
UPPER = {
    "normal": (Additive(NORMAL), (0, 1), [9, 37, 60], lambda x: mp.ncdf(-x)),
    "laplace": (Additive(LAPLACE), (0, 1), [40, 690, 900], lambda x: mp.exp(-x) / 2),
    "student": (Additive(student(1.0)), (0, 1), [1e20, 1e170, 1e299], student_tail(1)),
    "gumbel": (Additive(GUMBEL), (0, 1), [25, 690, 900], lambda x: -mp.expm1(-mp.exp(-x))),
    "lognormal": (Lognormal(), (1, 0.5), [1e2, 1e8, 1e12], lambda x: mp.ncdf(-2 * mp.log(x))),
    "weibull": (Weibull(), (1, 2), [7, 26, 40], lambda x: mp.exp(-x * x)),
    "gamma": (Gamma(), (1, 3), [20, 230, 2000], gamma_tail(3, True)),
    "narrow gamma": (Gamma(), (1, 4000), [1.2, 1.7, 2], gamma_tail(4000, True)),
    "beta": (Beta(), (0.3, 40), [0.9, 1 - 1e-9, 1 - 1e-15], beta_tail(0.3, 40, True)),
    "narrow beta": (Beta(), (0.6, 9000), [0.65, 0.76, 0.9], beta_tail(0.6, 9000, True)),
    "nearly zero": (Beta(), (1e-3, 500), [0.1, 0.7, 0.99], beta_tail(1e-3, 500, True)),
    "wide beta": (Beta(), (1e-3, 2), [1e-30, 1e-9], beta_tail(1e-3, 2, True)),
    "gev": (Extreme(GUMBEL), (0, 1, 0.25), [1e6, 1e75, 1e99], lambda x: -mp.expm1(-((1 + x / 4) ** -4))),
    "gpd": (Extreme(EXPONENTIAL), (0, 1, 0.25), [1e6, 1e75, 1e99], lambda x: (1 + x / 4) ** -4),
    "poisson": (Poisson(), (5000,), [5700, 7800, 9000], summed(poisson(5000), 1)),
    "rare poisson": (Poisson(), (1e-290,), [0, 1], summed(poisson(1e-290), 1)),
    "binomial": (Binomial(), (0.3, 4000), [1500, 2300, 2800], summed(binomial(0.3, 4000), 1)),
    "rare binomial": (Binomial(), (1e-290, 9), [0, 1], summed(binomial(1e-290, 9), 1)),
    "negbin": (NegativeBinomial(), (4, 0.5), [120, 1700, 4000], summed(negative_binomial(4, 0.5), 1)),
    "nearly poisson": (NegativeBinomial(), (40, 0), [120, 440, 900], summed(negative_binomial(40, 0), 1)),
}


@pytest.mark.parametrize(("side", "name"), [("cdf", n) for n in LOWER] + [("sf", n) for n in UPPER])
def test_a_far_tail_is_right_in_logs(side, name):
    family, values, points, tail = (LOWER if side == "cdf" else UPPER)[name]
    x = torch.tensor(points, dtype=torch.float64)
    with mp.workdps(DIGITS):
        expected = [float(mp.log(tail(mp.mpf(point)))) for point in points]
    np.testing.assert_allclose(
        getattr(family, f"log_{side}")(x, *family.link(*tensors(*values))), expected, rtol=1e-8
    )


@pytest.mark.parametrize(
    ("family", "values", "exact"),
    [(Gamma(), (6, 3), stats.gamma(3, scale=2)), (Poisson(), (900,), stats.poisson(900))],
)
def test_far_noise_gives_far_values(family, values, exact):
    low, high = family.generate(torch.tensor([-12.0, 12.0], dtype=torch.float64), *tensors(*values)).tolist()
    step, tail = int(family.discrete), stats.norm.cdf(-12)
    assert exact.cdf(low - step) * (1 - 1e-9) <= tail <= exact.cdf(low) * (1 + 1e-9)
    assert exact.sf(high) * (1 - 1e-9) <= tail <= exact.sf(high - step) * (1 + 1e-9)


def test_the_residual_of_a_far_limit_lies_just_beyond_it():
    cells = torch.tensor([[[10.0, math.inf], [-math.inf, -10.0]]], dtype=torch.float64)
    scores = rows.row_scores(Additive(NORMAL), cells, tensors(0, 0), np.random.default_rng(0))
    np.testing.assert_allclose(scores, [[10.5, -10.5]], atol=0.5)


SHAPE_TAILS = {
    "gamma": (Gamma(), lambda x, m, s: mp.gammainc(s, 0, s * x / m, regularized=True)),
    "beta": (
        Beta(),
        lambda x, odds, s: mp.betainc(s * odds / (1 + odds), s / (1 + odds), 0, x, regularized=True),
    ),
    "negbin": (
        NegativeBinomial(),
        lambda x, m, d: mp.betainc(1 / d, x + 1, 0, 1 / (1 + m * d), regularized=True),
    ),
}


@pytest.mark.parametrize(
    ("name", "values", "points"),
    [
        ("gamma", (2, 1e-6), [1e-30, 0.5, 3e6]),
        ("gamma", (2, 0.01), [1e-30, 0.5, 300]),
        ("gamma", (2, 0.4), [1e-9, 2, 7.1, 90]),
        ("gamma", (2, 900), [1.5, 2, 2.1]),
        ("beta", (0.3, 0.04), [1e-20, 0.4, 0.999]),
        ("beta", (0.02, 30), [1e-5, 0.04, 0.6]),
        ("beta", (0.6, 500), [0.4, 0.6, 0.63]),
        ("negbin", (5, 3), [0, 4, 300]),
        ("negbin", (200, 1e-3), [120, 200, 230]),
    ],
)
def test_the_derivatives_of_a_tail_in_its_shape_are_mpmaths(name, values, points):
    family, cdf = SHAPE_TAILS[name]
    arguments = family.link(*tensors(*values))
    for point in points:
        log, first, second = family.cdf_derivatives(*tensors(point), *arguments)

        def in_arguments(*logs, x=point):
            return cdf(mp.mpf(x), *map(mp.exp, logs))

        with mp.workdps(40):
            at, orders = [part.item() for part in arguments], [(1, 0), (0, 1), (2, 0), (0, 2), (1, 1)]
            expected = [float(mp.diff(in_arguments, at, order) / mp.exp(log.item())) for order in orders]
        ours = [*(part.item() for part in first), *(-part.item() for part in second)]
        np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-9)


DIFFERENTIATED = {name: case[:2] for name, case in LOWER.items()} | {
    "laplace": (Additive(LAPLACE), (2, 1)),  # at its kink, where the tails are smooth
    "gamma": (Gamma(), (3, 2)),
    "gev without a shape": (Extreme(GUMBEL), (0, 1, 0)),
    "poisson": (Poisson(), (3,)),
    "binomial": (Binomial(), (0.3, 9)),
    "negbin": (NegativeBinomial(), (3, 0.5)),
}


@pytest.mark.parametrize(
    "name", [name for name in DIFFERENTIATED if not name.startswith(("narrow", "nearly"))]
)
def test_tails_have_automatic_derivatives_and_a_generators_are_right_or_refused(name):
    family, values = DIFFERENTIATED[name]
    (x,), arguments = tensors(0.4 if name == "beta" else 2.0), family.link(*tensors(*values))
    functions = [(family.log_cdf, arguments), (family.log_sf, arguments)]
    functions += [] if family.discrete else [(family.generate, tensors(*values))]
    for function, inputs in functions:
        inputs = [part.clone().requires_grad_() for part in (x, *inputs)]
        try:
            assert torch.autograd.gradcheck(function, inputs)
        except NotImplementedError as error:
            assert function == family.generate and "no automatic derivative" in str(error)
