"""A gross outlier among few values inflates the fitted scale and drags the mean, and must still be seen."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import codes

import deepfid
from deepfid.checks.residual_tests import _grubbs


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("last", "expected"), [(29.0, {"misfit"}), (3.6, set())])
def test_it_is_seen_at_every_seed(seed, last, expected):
    fit = deepfid.fit_family("normal", [2.9, 3.1, 3.4, 3.0, 3.3, 2.8, 3.2, 3.1, last], seed=seed)
    assert codes(fit.warnings) == expected


@pytest.mark.parametrize("size", [6, 9, 30])
def test_the_p_value_is_that_of_the_furthest_value_against_the_rest(size):
    rest = np.random.default_rng(0).normal(size=size - 1)
    t = stats.t(size - 2).isf(0.001 / (2 * size))
    values = np.append(rest, rest.mean() + t * rest.std(ddof=1) * np.sqrt(size / (size - 1)))
    assert _grubbs(torch.tensor(5 + 3 * values)[None, None]).item() == pytest.approx(0.001, rel=0.3)


def test_values_that_are_tied_by_rounding_make_no_outlier():
    assert not deepfid.fit_family("normal", [10.1, 10.1, 10.1, 10.1, 10.2], draws=1000).warnings
