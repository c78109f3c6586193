"""The rivals in the comparison are what they claim to be, and the scores count what they say."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments import interval_comparison as comparison


def simulated(name, count):
    design = comparison.DESIGNS[name]
    mean = design.function(np.array(design.x, dtype=float), **design.truth)
    return design, np.random.default_rng(0).normal(mean, design.sigma, (count, len(mean)))


@pytest.mark.parametrize("method", comparison.METHODS)
def test_on_a_line_all_but_the_percentile_bootstrap_give_students_interval(method):
    design, observed = simulated("line", 8)
    lines = [stats.linregress(design.x, y) for y in observed]
    slopes, errors = np.array([(line.slope, line.stderr) for line in lines]).T
    ends = comparison.METHODS[method](design, observed, 0)[:, 1]
    shares = stats.t.cdf((ends - slopes[:, None]) / errors[:, None], 3).mean(0)
    error = np.sqrt(0.05 * 0.95 / (len(observed) * comparison.DRAWS))
    assert (np.abs(shares - comparison.TAILS).max() < 4 * error) == (method != "percentile")


@pytest.mark.parametrize("name", comparison.DESIGNS)
def test_the_bootstraps_refits_are_scipys(name):
    design, observed = simulated(name, 20)
    estimates, errors = comparison.refit(design, observed, np.array(list(design.truth.values()), dtype=float))
    expected = np.array([comparison.least_squares(design, y) for y in observed])
    assert np.abs((estimates - expected[:, 0]) / expected[:, 1]).max() < 0.01
    np.testing.assert_allclose(errors, expected[:, 1], rtol=0.01)


def test_scores():
    intervals = np.array([[0, 2], [-3, 0], [-1, 0], [0, np.inf], [2, 4], [np.nan, 1]])
    expected = {"coverage": 0.4, "too_low": 0.4, "too_high": 0.2, "length": 2, "open": 1, "failed": 1}
    assert comparison.score(intervals, 1) == expected


def test_the_script_writes_a_row_for_each_parameter_and_method(tmp_path):
    comparison.main(["--datasets", "2", "--designs", "decay", "--out", str(tmp_path)])
    assert len(pd.read_csv(tmp_path / "comparison.csv")) == 2 * len(comparison.METHODS)
