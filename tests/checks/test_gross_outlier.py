"""A gross outlier among few values inflates the fitted scale and drags the mean, and must still be seen."""

import pytest
from support import codes

import deepfid


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("last", "expected"), [(29.0, {"misfit"}), (3.6, set())])
def test_it_is_seen_at_every_seed(seed, last, expected):
    fit = deepfid.fit_family("normal", [2.9, 3.1, 3.4, 3.0, 3.3, 2.8, 3.2, 3.1, last], seed=seed)
    assert codes(fit.warnings) == expected
