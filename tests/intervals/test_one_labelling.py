"""A profile must not leap to the twin, which fits just as well."""

import numpy as np
import pytest

import deepfid


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_calibrated_intervals_leave_the_twin_out(seed):
    t = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    y = 11 * (np.exp(-0.06 * t) - np.exp(-1.8 * t)) + 0.7 * np.random.default_rng(seed).normal(size=len(t))
    formula, start = "y ~ ka/(V*(ka - ke))*(exp(-ke*t) - exp(-ka*t))", {"ka": 2, "ke": 0.1, "V": 0.1}
    fit = deepfid.fit_curve(formula, {"t": t, "y": y}, start, draws=1000, calibrate=True)
    for name in ("ka", "ke", "V"):
        ((low, high),) = fit.confidence_set(name)
        assert high / low < 4  # Each is about 30 times as large or as small at the twin.
