"""Ends that lie far from where the first simulations are made."""

import numpy as np
import pytest
from scipy import stats

import deepfid
from tests.support import tail_error


def test_counts_with_little_scatter_by_chance_do_not_rule_dispersion_out():
    """Their logs scatter by 0.058, on 4 degrees of freedom. At a dispersion of 0.03, 1.4% scatter less."""
    table = {"x": np.arange(1, 7) / 6, "y": [193, 147, 112, 102, 76, 56]}
    fit = deepfid.fit_curve("y ~ exp(a - k*x)", table, noise="negbin")
    assert fit.confidence_set("dispersion", 0.99)[-1][1] > 0.03


@pytest.mark.slow
def test_a_set_that_runs_to_minus_infinity_comes_back_through_the_positive_values():
    """A line through zero fits these counts within 1.5 standard errors, and so does any large K."""
    table = {"x": np.tile(np.arange(1, 8), 2), "y": [0, 0, 0, 0, 2, 3, 2, 0, 0, 0, 1, 1, 2, 1]}
    fit = deepfid.fit_curve("y ~ Vm*x/(K + x)", table, noise="poisson")
    (lowest, _), (second, highest) = fit.confidence_set("K", 0.95)
    assert lowest == -np.inf and 0 < second < 30 and highest == np.inf


@pytest.mark.slow
def test_fits_that_lose_their_digits_far_out_do_not_move_the_ends():
    """R's BOD data. At k = -50, A underflows and r leaps to 1e20. The F test's profile is all but exact."""
    time, demand = np.array([1, 2, 3, 4, 5, 7]), np.array([8.3, 10.3, 19, 16, 15.6, 19.8])
    table = {"time": time, "demand": demand}
    fit = deepfid.fit_curve("demand ~ A*(1 - exp(-k*time))", table, calibrate=True, draws=2000)

    def squares(k):
        return np.linalg.lstsq(-np.expm1(-k * time)[:, None], demand, rcond=None)[1].item()

    def by_f_test(k, estimate=0.53109):
        return stats.t(4).cdf(np.sign(k - estimate) * (4 * (squares(k) / squares(estimate) - 1)) ** 0.5)

    assert tail_error(fit, "k", by_f_test) < 1 < tail_error(fit, "k", lambda k: by_f_test(k + 0.1))
