"""Each family against SciPy: its values, its density and tails, and the closed forms of its derivatives."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from deepfid.families.censoring import Censoring
from deepfid.families.continuous import Additive
from deepfid.families.derivatives import argument_pairs
from deepfid.families.distributions.beta import Beta
from deepfid.families.distributions.binomial import Binomial
from deepfid.families.distributions.extreme import Extreme
from deepfid.families.distributions.gamma import Gamma
from deepfid.families.distributions.lognormal import Lognormal
from deepfid.families.distributions.negbin import NegativeBinomial
from deepfid.families.distributions.poisson import Poisson
from deepfid.families.distributions.weibull import Weibull
from deepfid.families.family import Family
from deepfid.families.standard import EXPONENTIAL, GUMBEL, LAPLACE, NORMAL, student
from deepfid.likelihood.stated import rows
from deepfid.models.noise import Noise

CASES = {
    "normal": (Additive(NORMAL), (1.0, 2.0), stats.norm(1, 2)),
    "laplace": (Additive(LAPLACE), (1.0, 2.0), stats.laplace(1, 2)),
    "student": (Additive(student(3.0)), (1.0, 2.0), stats.t(3, 1, 2)),
    "gumbel": (Additive(GUMBEL), (1.0, 2.0), stats.gumbel_r(1, 2)),
    "lognormal": (Lognormal(), (3.0, 0.5), stats.lognorm(0.5, scale=3)),
    "weibull": (Weibull(), (3.0, 1.7), stats.weibull_min(1.7, scale=3)),
    "gamma": (Gamma(), (3.0, 0.8), stats.gamma(0.8, scale=3 / 0.8)),
    "gev": (Extreme(GUMBEL), (1.0, 2.0, 0.2), stats.genextreme(-0.2, 1, 2)),
    "gpd": (Extreme(EXPONENTIAL), (0.0, 2.0, -0.2), stats.genpareto(-0.2, 0, 2)),
    "beta": (Beta(), (0.3, 2.5), stats.beta(0.75, 1.75)),
    "poisson": (Poisson(), (4.2,), stats.poisson(4.2)),
    "binomial": (Binomial(), (0.3, 12.0), stats.binom(12, 0.3)),
    "negbin": (NegativeBinomial(), (4.2, 0.5), stats.nbinom(2, 2 / 6.2)),
}


def tensors(values, *shape):
    return [torch.full(shape, value, dtype=torch.float64) for value in values]


@pytest.mark.parametrize("name", CASES)
def test_a_family_makes_and_weighs_values_as_scipy_does(name):
    family, values, exact = CASES[name]
    z = Noise(family.noise(1)).spread_evenly(np.random.default_rng(0), 400)
    x = family.generate(z, *tensors(values, 1))[:, 0].sort().values
    below = exact.cdf(x - int(family.discrete))
    assert (below <= np.arange(1, 401) / 400 + 1e-9).all() and (
        exact.cdf(x) >= np.arange(400) / 400 - 1e-9
    ).all()
    assert torch.equal(family.generate(z, *tensors(values, 1, 1, 1))[0, :, 0].sort().values, x)
    arguments = family.link(*tensors(values, 1))
    density = exact.logpmf if family.discrete else exact.logpdf
    for ours, theirs in (
        (family.log_density, density),
        (family.log_cdf, exact.logcdf),
        (family.log_sf, exact.logsf),
    ):
        np.testing.assert_allclose(ours(x, *arguments), theirs(x), rtol=1e-7, atol=1e-10)


SHAPES = {
    "gumbel as a gev": (Extreme(GUMBEL), (1.0, 2.0, 0.0)),
    "nearly gumbel": (Extreme(GUMBEL), (1.0, 2.0, 0.009)),
    "narrow gamma": (Gamma(), (3.0, 5e3)),
    "wide beta": (Beta(), (0.4, 0.6)),
    "narrow beta": (Beta(), (0.9, 1e4)),
    "nearly poisson": (NegativeBinomial(), (40.0, 1e-5)),
    "yes or no": (Binomial(), (0.3, 1.0)),
}


def with_automatic_derivatives(family):
    """The family as a newcomer would write it, with no closed form."""
    names = (
        "density_derivatives",
        "cdf_derivatives",
        "quantile_gradient",
        "censored_derivatives",
        "log_between",
    )
    plain = copy.copy(family)
    plain.__class__ = type("Plain", (type(family),), {name: getattr(Family, name) for name in names})
    return plain


@pytest.mark.parametrize("kind", ["values", "limits", "ranges", "all"])
@pytest.mark.parametrize("name", [*CASES, *SHAPES])
def test_closed_derivatives_are_those_of_autograd(name, kind):
    family, values = (CASES | SHAPES)[name][:2]
    z = Noise(family.noise(1)).from_normal(torch.linspace(-2.4, 2.5, 6, dtype=torch.float64)[:, None])
    x, infinite = family.generate(z[:, 0], *tensors(values, 1)), torch.full((6,), np.inf)
    pairs = {
        "limits": [(x, x), (x, infinite), (-infinite, x)],
        "ranges": [(x[1:], x[:-1]), (x[:1], infinite[:1])],
    }
    pairs["all"] = pairs["limits"] + pairs["ranges"]
    data = x if kind == "values" else torch.cat([torch.stack(pair, 1) for pair in pairs[kind]]).sort().values
    arguments = family.link(*tensors(values, 1, 1))
    moving = list(range(len(arguments) - family.has_trials))
    unit_jacobians = torch.eye(len(moving), dtype=torch.float64)[:, None, :, None].unbind()

    def derivatives(route):
        _, first, second = rows.row_derivatives(route, data[None], arguments, moving, pairs=True)
        gradient = rows.chained(route, data[None], arguments, moving, unit_jacobians)[0]
        assert len(second) == len(argument_pairs(moving))
        return torch.stack(torch.broadcast_tensors(*first, *second, *gradient[:, None]))

    closed, automatic = derivatives(family), derivatives(with_automatic_derivatives(family))
    torch.testing.assert_close(closed, automatic, rtol=1e-7, atol=1e-7)


def test_an_observed_row_draws_its_limit_from_those_beyond_it():
    ends = np.array([[1, 1], [2, np.inf], [3, 3], [4, np.inf], [6, np.inf]])
    late = torch.full((4000, 5), 100.0, dtype=torch.float64)
    limits = Censoring(ends).record(late, np.random.default_rng(0))[..., 0].numpy()
    assert (limits[:, [1, 3, 4]] == [2, 4, 6]).all() and set(limits[:, 2]) == {4, 6}
    # Kaplan-Meier: 4 are at risk at 2, and 2 at 4.
    shares = [(limits[:, 0] == limit).mean() for limit in (2, 4, 6)]
    np.testing.assert_allclose(shares, [1 / 4, 3 / 8, 3 / 8], atol=3.5 * 0.5 / 4000**0.5)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(-50, 50), min_size=4, max_size=4), st.sampled_from([None, 0.5]))
def test_a_recorded_cell_holds_its_value(values, resolution):
    half = (resolution or 0) / 2
    ends = np.array([[-np.inf, -3], [1 - half, 1 + half], [2 - half, 2 + half], [7, np.inf]])
    x = torch.tensor([values], dtype=torch.float64)
    lower, upper = Censoring(ends, None, resolution).record(x, np.random.default_rng(0)).unbind(2)
    assert ((lower <= x + 1e-12) & (x <= upper + 1e-12)).all()
