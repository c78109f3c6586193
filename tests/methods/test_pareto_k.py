"""Pareto k where the tail cannot be fitted."""

import numpy as np
import pytest

from deepfid.methods.diagnostics import pareto_k


def padded(largest, rest):
    return np.concatenate([largest, np.full(4000 - len(largest), rest)])


@pytest.mark.parametrize(
    "log_weights",
    [
        *(padded(np.random.default_rng(0).normal(size=finite), -np.inf) for finite in (0, 1, 100, 170)),
        padded(np.zeros(100), -np.inf),
        padded(np.zeros(3), -20.0),
        np.random.default_rng(0).normal(0, 5000, 4000),
    ],
    ids=["none", "one", "100", "170", "100 equal", "three far above", "underflow"],
)
def test_k_is_high_when_few_weights_count(log_weights):
    assert pareto_k(log_weights) > 0.7


def test_even_weights_stay_good_beside_bad_ones_in_a_batch():
    half_lost = padded(np.random.default_rng(0).normal(0, 0.1, 2000), -np.inf)
    rounded = padded(np.full(20, 1e-15), 0.0)
    batch = np.stack([np.zeros(4000), rounded, half_lost, padded(np.zeros(10), -np.inf)])
    assert (pareto_k(batch) > 0.7).tolist() == [False, False, False, True]
