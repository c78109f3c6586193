"""Ends that lie far from where the first simulations are made."""

import numpy as np
import pytest

import deepfid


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
