"""The answer must not depend on units, the order of exchangeable data, or the parametrisation."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Laplace, Normal

import deepfid
from deepfid import Model, Parameter
from deepfid.likelihood.probed.density import log_density
from deepfid.models import builtin

T = torch.arange(6.0).double()
DRAWS = 2000
few = settings(max_examples=5)
seeds = st.integers(0, 2**32)


def agree(first, second):
    """Two-sample Kolmogorov-Smirnov at the 0.01% level, for draws worth 90% of their number."""
    pairs = zip(np.asarray(first).T, np.asarray(second).T, strict=True)
    return max(stats.ks_2samp(*pair).statistic for pair in pairs) < 2.23 * (2 / (0.9 * DRAWS)) ** 0.5


def decay_data(seed):
    return 5 * np.exp(-0.3 * T.numpy()) + 0.2 * np.random.default_rng(seed).normal(size=6)


def fit_decay(y, amplitude=1.0, time=1.0, seed=0):
    start = {"a": 4 * amplitude, "tau": Parameter(2 * time, lower=0)}
    frame = {"t": T.numpy() * time, "y": y * amplitude}
    return deepfid.fit_curve("y ~ a*exp(-t/tau)", frame, start, DRAWS, seed).samples / [
        amplitude,
        time,
        amplitude,
    ]


@few
@given(seeds, st.floats(-20, 20), st.floats(-20, 20))
def test_units_only_rescale(seed, amplitude, time):
    y = decay_data(seed)
    usual, other = fit_decay(y), fit_decay(y, 10**amplitude, 10**time, seed=1)
    assert agree(usual, other) and not agree(usual, 1.03 * other)


@pytest.mark.parametrize("method", ["exact", "afc"])
@few
@given(seeds, st.permutations(range(9)))
def test_the_order_of_exchangeable_data_is_immaterial(method, seed, order):
    x, model = np.random.default_rng(seed).laplace(size=9), builtin.laplace(9)
    first = deepfid.infer(model, x, method, DRAWS, 0).samples
    assert agree(first, deepfid.infer(model, x[order], method, DRAWS, 1).samples)
    assert not agree(first, deepfid.infer(model, 1.2 * x, method, DRAWS, 1).samples)


@few
@given(seeds)
@pytest.mark.slow
def test_another_parametrisation_gives_the_same_distribution(seed):
    noise, y = Laplace(0.0, 1.0).expand([6]), decay_data(seed)
    positive = {"a": Parameter(4, lower=0), "k": Parameter(0.5, lower=0), "s": Parameter(1, lower=0)}
    plain = Model(lambda z, a, k, s: a * torch.exp(-k * T) + s * z, noise, positive)
    others = {"area": Parameter(9, lower=0), "left": Parameter(0.6, 0, 1), "log_s": 0.0}
    changed = Model(
        lambda z, area, left, log_s: -area * left.log() * left**T + log_s.exp() * z, noise, others
    )
    area, left, log_s = deepfid.infer(changed, y, draws=DRAWS).samples.to_numpy().T
    back = np.column_stack([-area * np.log(left), -np.log(left), np.exp(log_s)])
    samples = deepfid.infer(plain, y, draws=DRAWS).samples
    assert agree(samples, back) and not agree(samples, back * [1, 1, 1.15])


@given(st.floats(0.2, 8), st.floats(0.2, 8), st.floats(0.3, 3))
def test_the_density_changes_by_the_jacobian_alone(first, second, power):
    x = torch.tensor([[0.4, 5.1, 2.2]]).double().expand(2, -1)
    mu = torch.tensor([[first], [second]], dtype=torch.float64)
    changed = Model(
        lambda z, v: v**power + v ** (1.5 * power) * z,
        Normal(0.0, 1.0).expand([3]),
        {"v": Parameter(1, lower=0)},
    )
    v = mu ** (1 / power)
    expected = log_density(builtin.nonlinear(), x, mu) + (power * v ** (power - 1)).log()[:, 0]
    torch.testing.assert_close(log_density(changed, x, v), expected)
