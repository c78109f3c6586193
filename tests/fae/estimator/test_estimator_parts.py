"""The estimator's distribution, its regression of critical values, its ranges and its test for order."""

import numpy as np
import pytest
import torch
from blackboxes import normal
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from deepfid import InputError, Learning
from deepfid.fae.estimator.critical import regress
from deepfid.fae.estimator.estimates import Estimates, outputs_for
from deepfid.fae.estimator.features import has_order
from deepfid.fae.estimator.region import WIDER, Region

REGION = Region.first(normal(), Learning())


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_the_loss_is_the_density_of_the_draws(seed):
    rng = np.random.default_rng(seed)
    estimates = Estimates.of(torch.from_numpy(rng.normal(size=(1, outputs_for(2)))), REGION)
    scores = torch.from_numpy(rng.normal(size=(1, 1, 2)))
    jacobian = torch.autograd.functional.jacobian(estimates.at, scores).view(2, 2)
    assert torch.allclose(estimates.whiten(estimates.at(scores)), scores)
    assert torch.isclose(
        estimates.loss(estimates.at(scores)[0]), scores.square().sum() / 2 + jacobian.det().abs().log()
    )


def test_the_regression_finds_tails_that_move_with_the_parameters():
    rng, gumbel = np.random.default_rng(0), stats.gumbel_r
    points, trial = rng.normal(size=(8000, 2)), np.array([[-1.0, 0.5], [0, 0], [1, -0.5]])

    def at(points):
        return gumbel(np.tanh(points[:, 0]), np.exp(-0.4 * points[:, 1]))

    fitted = regress(torch.from_numpy(points), torch.from_numpy(at(points).rvs(random_state=rng)), rng)
    for tail in (0.05, 0.95):
        roots = at(trial).isf(tail)
        estimated = stats.norm.cdf(fitted.scores(torch.from_numpy(trial), torch.from_numpy(roots)))
        assert np.abs(estimated - tail).max() < 0.02 < np.abs(gumbel.sf(roots) - tail).max()


def test_a_range_narrows_on_what_is_known_and_does_not_grow_on_what_is_not():
    covariance = torch.tensor([0.01, 1.0], dtype=torch.float64).square().diag()
    narrowed, settled = REGION.towards(torch.tensor([[1.0, 0.0]]).double(), covariance, unlike=False)
    assert narrowed.spread.tolist() == pytest.approx([0.01 * WIDER, 1]) and not settled
    assert narrowed.towards(narrowed.centre[None], covariance, unlike=False)[1]
    grown, _ = REGION.towards(torch.tensor([[6.0, 0.0]]).double(), covariance, unlike=True)
    assert grown.spread[0] > REGION.spread[0] and grown.centre[0] == 6


def test_order_is_seen_even_where_its_sign_averages_out():
    rng = np.random.default_rng(0)
    noise, sign = rng.normal(size=(1000, 21)), rng.uniform(-0.7, 0.7, (1000, 1))
    sets = [noise + sign, rng.poisson(0.3, noise.shape), noise[:, :1], np.zeros((1000, 3))]
    series = [noise[:, 1:] + sign * noise[:, :-1], noise + sign * np.linspace(-2, 2, 21), np.sort(noise)]
    assert [has_order(torch.tensor(x).double(), rng) for x in (*sets, *series)] == [False] * 4 + [True] * 3


@pytest.mark.parametrize(
    "wrong",
    [
        {"simulations": 100},
        {"rounds": 0},
        {"network": "sets"},
        {"workers": 0},
        {"store": 3},
        {"ranges": {"mu": (2, 1)}},
        {"ranges": {"nu": (0, 1)}},
        {"ranges": {"sigma": (-1, 1)}},
    ],
)
def test_a_wrong_setting_is_refused_before_any_simulation(wrong):
    with pytest.raises(InputError):
        Region.first(normal(), Learning(**wrong))
