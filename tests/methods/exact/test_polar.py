"""Random lines whose predictor lies far from zero, where the two spreads trade off along a thin arc."""

import numpy as np
import pytest
import torch

import deepfid
from deepfid.methods.exact.importance import polar
from deepfid.numerics.bounds import Bounds


def growth(first_age):
    rng, child, years = np.random.default_rng(0), np.arange(108) // 4, np.tile([-3.0, -1, 1, 3], 27)
    y = rng.normal(24, 2, 27)[child] + rng.normal(0.7, 0.2, 27)[child] * years + rng.normal(0, 1.3, 108)
    return {"child": child, "age": first_age + 3 + years, "y": y}


def fitted(table, **options):
    return deepfid.fit_curve("y ~ a + b*age", table, random="a+b|child", calibrate=False, **options)


@pytest.mark.parametrize("mean", [11.0, -0.4])
def test_the_map_has_its_inverse_and_its_determinant(mean):
    box = Bounds(*torch.tensor([[0.0, -1, 0], [np.inf, 1, np.inf]]).double())
    space = polar.Polar(box, [polar.RandomLine([2, 0, 1], mean)])
    for point in torch.from_numpy(np.random.default_rng(0).normal(size=(5, 3))):
        usual, log_determinant = space.to_usual(point)
        jacobian = torch.autograd.functional.jacobian(lambda at: space.to_usual(at)[0], point)
        torch.testing.assert_close(space.from_usual(usual), point)
        torch.testing.assert_close(log_determinant, jacobian.slogdet().logabsdet)
        slope, correlation, intercept = space.from_free(point)
        variance = intercept**2 + 2 * mean * correlation * intercept * slope + (mean * slope) ** 2
        torch.testing.assert_close(variance.log() / 2, point[0])


def test_both_kinds_of_coordinates_give_one_distribution(monkeypatch):
    fits = []
    for far in (0.0, np.inf):
        monkeypatch.setattr(polar, "FAR", far)
        fits.append(fitted(growth(0), draws=2000))
    shares = [(fits[0].samples <= fits[1].samples.quantile(p)).mean() - p for p in (0.25, 0.5, 0.75)]
    assert 0 < np.abs(shares).max() < 4 * (2 * 0.25 / 1800) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_lines_far_from_the_origin_need_no_chains(seed, monkeypatch):
    monkeypatch.setattr("deepfid.methods.exact.latent.sampling.sample", lambda *_: pytest.fail("chains"))
    fit = fitted(growth(8), seed=seed)
    assert fit.effective_draws > 3500 and "uneven-weights" not in [doubt.code for doubt in fit.warnings]
