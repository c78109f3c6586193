"""Grades, beta-binomial counts and the wrapped families, against laws written out with SciPy."""

import numpy as np
import pytest
import torch
from likelihood_cases import VARIANTS
from scipy import stats

from deepfid.families.counts import gradient_by_moments
from deepfid.families.table import NOISES
from deepfid.families.wrappers.entry import LateEntry
from deepfid.families.wrappers.zeros import ExtraZeros
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.likelihood.stated.serial import SerialRows

COUNTS, CUTS = np.arange(150), np.array([-0.5, 0.4, 2.0])


def with_zeros(law, chance):
    return (1 - chance) * law.pmf(COUNTS) + chance * (COUNTS == 0)


def graded(link, law):
    chances = np.diff(np.r_[0, law.cdf(CUTS - 0.7), 1])
    return NOISES["ordinal"].with_grades(list("abcd"), link), (0.7, *CUTS), chances


DISCRETE = {
    "betabinomial": (NOISES["betabinomial"], (0.3, 12, 0.25), stats.betabinom(12, 1.2, 2.8).pmf(COUNTS[:13])),
    "nearly binomial": (NOISES["betabinomial"], (0.3, 12, 0.0), stats.binom(12, 0.3).pmf(COUNTS[:13])),
    "poisson zeros": (ExtraZeros(NOISES["poisson"]), (4.2, 0.3), with_zeros(stats.poisson(4.2), 0.3)),
    "negbin zeros": (ExtraZeros(NOISES["negbin"]), (2, 0.5, 0.1), with_zeros(stats.nbinom(2, 0.5), 0.1)),
    "logit": graded("logit", stats.logistic),
    "probit": graded("probit", stats.norm),
}
LIFETIMES = {
    "weibull": ((3.0, 1.7), stats.weibull_min(1.7, scale=3)),
    "lognormal": ((3.0, 0.5), stats.lognorm(0.5, scale=3)),
    "gamma": ((3.0, 0.8), stats.gamma(0.8, scale=3 / 0.8)),
}
SHARES = (np.arange(200) + 0.5) / 200
SCORES = torch.tensor(stats.norm.ppf(SHARES))


def tensors(values):
    return [torch.tensor([value], dtype=torch.float64) for value in values]


@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_family_has_its_chances_tails_moments_and_quantiles(name):
    family, values, chances = DISCRETE[name]
    counts, arguments = np.arange(len(chances), dtype=float), family.link(*tensors(values))
    for ours, theirs in (
        (family.log_density, chances),
        (family.log_cdf, chances.cumsum()),
        (family.log_sf, 1 - chances.cumsum()),
    ):
        np.testing.assert_allclose(ours(torch.tensor(counts), *arguments).exp(), theirs, atol=1e-9)
    mean = chances @ counts
    moments = [float(part) for part in family.moments(*arguments)]
    assert moments == pytest.approx([mean, chances @ (counts - mean) ** 2])
    np.testing.assert_array_equal(
        family.generate(SCORES, *tensors(values)), chances.cumsum().searchsorted(SHARES)
    )


@pytest.mark.parametrize("entry", [0.0, 2.0, 40.0])
@pytest.mark.parametrize("name", LIFETIMES)
def test_a_late_lifetime_is_one_that_outlasted_its_entry(name, entry):
    (values, law), family = LIFETIMES[name], LateEntry(NOISES[name])
    values = tensors([*values, entry])
    x, arguments = family.generate(SCORES, *values), family.link(*values)
    np.testing.assert_allclose(law.logsf(x) - law.logsf(entry), np.log1p(-SHARES), atol=1e-9)
    np.testing.assert_allclose(family.log_cdf(x, *arguments).exp(), SHARES, atol=1e-9)
    np.testing.assert_allclose(family.log_density(x, *arguments), law.logpdf(x) - law.logsf(entry), atol=1e-9)


@pytest.mark.parametrize(("name", "values"), [("poisson", [4.2]), ("binomial", [0.3, 12])])
def test_moments_give_the_exact_quantile_gradient_of_the_plain_counts(name, values):
    family, x = NOISES[name], torch.arange(9.0).double()
    arguments = family.link(*tensors(values))
    exact = family.quantile_gradient(x, *arguments)[0]
    torch.testing.assert_close(gradient_by_moments(family, x, *arguments)[0], exact)


@pytest.mark.parametrize("route", [FamilyLikelihood, SerialRows])
def test_a_series_is_the_multivariate_normal_and_its_data_move_as_its_generator_does(route):
    model, rng = VARIANTS["normal line, series"](), np.random.default_rng(0)
    frame, theta = model.data.frame, model.space.start[None] * 1.1
    at, z = dict(zip(model.names, theta[0].tolist(), strict=True)), model.noise.sample(rng, 1)
    times, groups = frame["t"].to_numpy(), frame["g"].to_numpy()
    covariance = at["sigma"] ** 2 * at["rho"] ** abs(times - times[:, None]) * (groups == groups[:, None])
    x, mean = model(z, theta), at["a"] + at["b"] * frame["x"]
    np.testing.assert_allclose(x[0], mean + np.linalg.cholesky(covariance) @ z[0].numpy())
    jacobian = torch.autograd.functional.jacobian(lambda point: model.run(z, point[None])[0], theta[0]).T
    likelihood = route(model)
    torch.testing.assert_close(likelihood.data_jacobian(x, theta, theta)[0], jacobian)
    log = stats.multivariate_normal(mean, covariance).logpdf(x[0]) + (jacobian @ jacobian.T).logdet() / 2
    constant = (route is SerialRows) * len(frame) * np.log(2 * np.pi) / 2
    assert float(likelihood.log_density(x, theta, rng)) == pytest.approx(float(log) + constant)
