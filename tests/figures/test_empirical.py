import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from deepfid.figures.empirical import empirical

LIVES = st.lists(st.tuples(st.integers(1, 8), st.booleans()), min_size=1, max_size=15)


def below(ends, at):
    values, shares = empirical(np.array(ends, float))
    return shares[np.searchsorted(values, at, "right") - 1] * (at >= values[0])


@settings(max_examples=40, derandomize=True, deadline=None)
@given(LIVES)
def test_limits_on_either_side_give_kaplan_and_meier(lives):
    times, running = np.array(lives, float).T
    ends, at = np.column_stack([times, np.where(running, np.inf, times)]), np.arange(0.5, times.max())
    expected = stats.ecdf(stats.CensoredData.right_censored(times, running == 1)).cdf.evaluate(at)
    assert below(ends, at) == pytest.approx(expected)
    values, shares = empirical(ends)
    mirrored = empirical(-ends[:, ::-1])
    assert list(mirrored[0]) == list(-values[::-1])
    assert mirrored[1] == pytest.approx(1 - shares[::-1])


def test_single_inspections_give_the_isotonic_regression():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 2, 60))
    failed = rng.exponential(size=60) < times
    ends = np.where(failed[:, None], [[-np.inf, 0]], [[0, np.inf]]) + times[:, None]
    assert below(ends, times) == pytest.approx(optimize.isotonic_regression(failed).x, abs=2e-3)


def test_rounded_values_give_their_shares_at_the_edges():
    ends = np.array([1, 1, 2, 4.0])[:, None] + [-0.5, 0.5]
    assert below(ends, np.array([0.5, 1.5, 2.5, 3.5, 4.5])) == pytest.approx([0, 0.5, 0.75, 0.75, 1])
