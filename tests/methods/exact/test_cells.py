"""The fiducial density of counted, censored and rounded data, against closed forms and quadrature."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Exponential, Normal, Uniform

import deepfid
from deepfid import Censored, InputError, Model, ModelError, Parameter
from tests.support import PROBABILITIES, grid_quantiles, mismatch

DRAWS = {"calibrate": False}
SCALES = {"mu": 1.0, "sigma": Parameter(1.0, lower=0)}
GRID = {"mu": np.linspace(-2, 5, 200), "sigma": np.geomspace(0.1, 8, 200)}


def normal_cells(lower, upper):
    """prod(P) sqrt(det B'B), as the manual states it."""

    def log_density(mu, sigma):
        a, b = ((np.clip(end, -1e3, 1e3) - mu[..., None]) / sigma[..., None] for end in (lower, upper))
        chance = np.where(a > 0, stats.norm.sf(a) - stats.norm.sf(b), stats.norm.cdf(b) - stats.norm.cdf(a))
        unit = 2 * chance.clip(1e-300) * sigma[..., None]
        first, second = (
            (stats.norm.pdf(a) + stats.norm.pdf(b)) / unit,
            (a * stats.norm.pdf(a) + b * stats.norm.pdf(b)) / unit,
        )
        gram = (first**2).sum(-1) * (second**2).sum(-1) - (first * second).sum(-1) ** 2
        return np.log(chance.clip(1e-300)).sum(-1) + np.log(gram.clip(1e-300)) / 2

    return grid_quantiles(log_density, GRID)


def mid_p(law, count, grid):
    return np.interp(PROBABILITIES, law(grid).sf(count) + law(grid).pmf(count) / 2, grid)


def test_one_count_has_the_mid_p_distribution():
    fit = deepfid.fit_family("binomial", [3], trials=20, **DRAWS)
    grid = np.linspace(0, 1, 4000)
    assert mismatch(fit.samples, {"p": mid_p(lambda p: stats.binom(20, p), 3, grid)}) < 1
    assert mismatch(fit.samples, {"p": stats.beta(4, 17).ppf(PROBABILITIES)}) > 1
    fit = deepfid.fit_family("poisson", [4], **DRAWS)
    assert mismatch(fit.samples, {"mean": mid_p(stats.poisson, 4, 30 * grid)}) < 1


COUNTS = np.array([2.0, 0, 5, 1, 3, 9, 2, 4])
READINGS = np.array([1.0, 2, 1, 0, 1, 3, 2, 1])


@pytest.mark.parametrize(
    ("simulate", "x", "ends"),
    [
        (lambda z, mu, sigma: torch.round(mu + sigma * z), READINGS, (READINGS - 0.5, READINGS + 0.5)),
        (
            lambda z, mu, sigma: np.round(mu - sigma * np.asarray(z)),
            READINGS,
            (READINGS - 0.5, READINGS + 0.5),
        ),
        (
            lambda z, mu, sigma: torch.exp(mu + sigma * z).floor(),
            COUNTS,
            np.log([COUNTS + 1e-300, COUNTS + 1]),
        ),
    ],
    ids=["round", "numpy, falling", "floor"],
)
def test_cells_are_found_from_the_generator_alone(simulate, x, ends):
    fit = deepfid.infer(Model(simulate, Normal(0.0, 1.0).expand([8]), SCALES), x, **DRAWS)
    assert fit.method == "exact" and not fit.warnings
    assert mismatch(fit.samples, normal_cells(*ends)) < 1


def test_stated_cells_agree_and_differ_from_exact_values():
    exact = normal_cells(READINGS - 0.5, READINGS + 0.5)
    assert mismatch(deepfid.fit_family("normal", READINGS, resolution=1, **DRAWS).samples, exact) < 1
    model = Model(lambda z, mu, sigma: mu + sigma * z, Normal(0.0, 1.0).expand([8]), SCALES)
    assert (
        mismatch(deepfid.infer(model, Censored(READINGS - 0.5, READINGS + 0.5), **DRAWS).samples, exact) < 1
    )
    assert mismatch(deepfid.infer(model, READINGS, **DRAWS).samples, exact) > 1


def test_exact_rows_alone_give_the_jacobian_of_censored_lifetimes():
    """The likelihood times 1 / scale: the total time over a gamma of the failures."""
    times, seen = np.array([2.0, 3, 7, 9, 9, 4]), np.array([1, 1, 1, 0, 0, 1])
    exact = {"scale": stats.invgamma(4, scale=times.sum()).ppf(PROBABILITIES)}
    nine = torch.tensor(9.0)
    stopped = Model(
        lambda z, scale: torch.minimum(scale * z, nine),
        Exponential(1.0).expand([6]),
        {"scale": Parameter(5, lower=0)},
    )
    assert mismatch(deepfid.infer(stopped, times, **DRAWS).samples, exact) < 1
    assert mismatch(deepfid.fit_family("exponential", times, event=seen, **DRAWS).samples, exact) < 1
    assert mismatch(deepfid.fit_family("exponential", times, **DRAWS).samples, exact) > 1


@pytest.mark.slow
def test_a_quantile_function_from_scipy_is_a_generator_of_counts():
    def counts(z, mean):
        return stats.poisson.ppf(z, mean)

    model = Model(counts, Uniform(0.0, 1.0).expand([1]), {"mean": Parameter(3, lower=0)})
    fit = deepfid.infer(model, [4], **DRAWS)
    assert mismatch(fit.samples, {"mean": mid_p(stats.poisson, 4, np.linspace(0, 30, 4000))}) < 1


def test_limits_that_cannot_be_used_are_refused():
    noise = Normal(0.0, 1.0).expand([3])
    with pytest.raises(InputError, match="Observation 2 lies between 3 and 1"):
        deepfid.infer(Model(lambda z, mu: mu + z, noise, {"mu": 0.0}), Censored([0, 3, 1], [0, 1, 1]))
    with pytest.raises(ModelError, match="Censored data cannot be fitted"):
        deepfid.infer(
            Model(lambda z, mu: mu + z.cumsum(-1), noise, {"mu": 0.0}), Censored([0, 1, 1], [0, 3, 1])
        )
    with pytest.raises(ModelError, match="compares exact values"):
        deepfid.fit_family("normal", [1, 2, ">3"], method="afc")
