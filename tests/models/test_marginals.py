"""Noise has the support and the density of the values that it draws."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import PROBABILITIES, mismatch
from torch import distributions as td

from deepfid import Model, ModelError, Parameter, infer
from deepfid.models.noise import Noise

RATE, UNIT = td.Exponential(1.0), td.Uniform(0.0, 1.0)


def through(base, *transforms):
    return td.TransformedDistribution(base, list(transforms))


class Ramp(td.Distribution):
    """Density 2z on (0, 1), written with a float32 constant."""

    support, arg_constraints = td.constraints.unit_interval, {}

    def sample(self, sample_shape=()):
        return torch.rand(sample_shape).sqrt()

    def log_prob(self, value):
        return (value[..., None] @ torch.tensor([2.0])).log()


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (through(RATE, td.AffineTransform(-2.0, 3.0)), stats.expon(-2, 3)),
        (through(RATE, td.AffineTransform(1.0, -1.0)), stats.weibull_max(1, 1)),
        (through(RATE, td.ExpTransform()), stats.pareto(1)),
        (through(through(RATE, td.ExpTransform()), td.AffineTransform(-1.0, 1.0)), stats.lomax(1)),
        (through(RATE, td.ComposeTransform([td.ExpTransform(), td.AffineTransform(-1, 1)])), stats.lomax(1)),
        (through(td.HalfNormal(1.0), td.AffineTransform(2.0, 1.0)), stats.halfnorm(2)),
        (through(td.Gamma(3.0, 1.0), td.PowerTransform(torch.tensor(-1.0))), stats.invgamma(3)),
        (through(UNIT, td.SigmoidTransform().inv), stats.logistic()),
        (through(td.Gumbel(0.0, 1.0), td.AffineTransform(0.0, -1.0)), stats.gumbel_l()),
        (Ramp(), stats.beta(2, 1)),
    ],
)
def test_support_and_density(noise, law):
    noise, z = Noise(noise), torch.linspace(-4.05, 5.05, 40, dtype=torch.float64)[:, None]
    assert (noise.support.lower.item(), noise.support.upper.item()) == pytest.approx(law.support())
    np.testing.assert_allclose(noise.log_prob(z), law.logpdf(z), atol=1e-6)
    np.testing.assert_allclose(noise.blocks[0].cdf(z), law.cdf(z), atol=0.005)


def test_a_mixture_counts_each_component_only_on_its_own_support():
    parts = td.Pareto(torch.tensor([1.0, 3.0]), 2.0)
    noise = Noise(td.MixtureSameFamily(td.Categorical(torch.tensor([0.25, 0.75])), parts).expand([2]))
    z = torch.tensor([[0.5, 2.0], [4.0, 1.5]], dtype=torch.float64)
    density = 0.25 * stats.pareto.pdf(z, 2) + 0.75 * stats.pareto.pdf(z, 2, scale=3)
    np.testing.assert_allclose(noise.log_prob(z).exp(), density, rtol=1e-6)
    assert noise.support.lower.tolist() == [1, 1]


def test_shifted_counts_are_still_discrete():
    assert not Noise(through(td.Poisson(3.0), td.AffineTransform(-3.0, 1.0))).continuous


def test_the_interval_under_shifted_exponential_noise():
    """The fiducial density of the location is proportional to exp(n mu), up to the least x - shift."""
    x, noise = np.array([2.6, 1.9, 3.8, 2.1]), through(RATE, td.AffineTransform(-0.5, 1.0)).expand([4])
    fit = infer(Model(lambda z, mu: mu + z, noise, {"mu": Parameter(1.0, -5, 6)}), x)
    assert mismatch(fit.samples, {"mu": x.min() + 0.5 + np.log(PROBABILITIES) / 4}) < 1


@pytest.mark.skipif(not hasattr(td, "GeneralizedPareto"), reason="this torch has no GeneralizedPareto")
@pytest.mark.parametrize("shape", [-0.25, 0.0, 0.5])
def test_generalized_pareto_noise(shape):
    noise, law = Noise(td.GeneralizedPareto(1.0, 2.0, shape).expand([3])), stats.genpareto(shape, 1, 2)
    z = noise.sample(np.random.default_rng(0), 5)
    np.testing.assert_allclose(noise.log_prob(z), law.logpdf(z), rtol=1e-10)
    np.testing.assert_allclose(noise.blocks[0].cdf(z), law.cdf(z), rtol=1e-10)


def test_noise_that_changes_with_the_precision_is_refused():
    class Fickle(Ramp):
        def log_prob(self, value):
            return super().log_prob(value) + math.log(torch.finfo(value.dtype).eps)

    with pytest.raises(ModelError, match="log_prob of Fickle noise does not work in float64"):
        Noise(Fickle()).log_prob(torch.tensor([0.5], dtype=torch.float64))
