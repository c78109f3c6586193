"""The laws of joint statistics, against SciPy's."""

import itertools

import numpy as np
import pytest
from scipy import stats

from deepfid.intervals.joint.laws import LargestT, Length, Simulated


@pytest.mark.parametrize(("groups", "df"), [(3, 2), (6, 12), (20, 100)])
def test_the_largest_t_of_all_pairs_is_the_studentized_range(groups, df):
    pairs = np.array([first - second for first, second in itertools.combinations(np.eye(groups), 2)])
    expected = stats.studentized_range.ppf(0.95, groups, df) / 2**0.5
    assert LargestT(pairs @ pairs.T, df).critical(0.95) == pytest.approx(expected, rel=2e-3)


def test_its_far_tail_falls_and_stays_between_the_bounds_of_one_and_of_all():
    law, statistics = LargestT(np.eye(30)), np.linspace(0, 12, 60)
    tails, single = np.array([law.tail(t) for t in statistics]), 2 * stats.norm.sf(statistics)
    assert (np.diff(tails) <= 0).all()
    assert tails[-20:] / (30 * single[-20:]) == pytest.approx(1)


def test_a_simulated_tail_is_extended_by_the_stretched_reference():
    law = Simulated(1.3 * stats.chi.ppf((np.arange(1999) + 1) / 2000, 2), Length(2))
    assert law.critical(0.95) == pytest.approx(1.3 * stats.chi.ppf(0.95, 2), abs=0.01)
    assert np.log(law.tail(7.0)) == pytest.approx(stats.chi.logsf(7 / 1.3, 2), rel=0.02)
    assert Simulated(np.repeat([0.0, 2.0], [180, 19]), Length(1)).tail(2.0) == pytest.approx(0.05)
