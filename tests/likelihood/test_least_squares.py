"""Least squares reaches the minimum however far from zero a predictor lies."""

import numpy as np
import pytest
from scipy import stats
from support import PROBABILITIES, mismatch

import deepfid


@pytest.mark.parametrize(("offset", "start"), [(9e8, 1.0), (2e9, 0.0), (3e10, 1.0)])
def test_a_line_in_seconds_since_1970(offset, start):
    t = np.arange(12.0)
    y = 4 - 0.7 * t + 0.2 * np.random.default_rng(1).normal(size=12)
    fit = deepfid.fit_curve("y ~ a + b*t", {"t": t + offset, "y": y}, {"a": start, "b": start})
    line = stats.linregress(t, y)
    assert fit.least_squares["b"] == pytest.approx(line.slope, abs=1e-3 * line.stderr)
    assert mismatch(fit.samples, {"b": stats.t.ppf(PROBABILITIES, 10, line.slope, line.stderr)}) < 1
