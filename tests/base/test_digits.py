import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepfid.base.digits import errors, interval, number, percent


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [
        (3.0172e-9, 2e-10, "3.02e-09"),
        (100000000.1, 0.2, "100000000.10"),
        (2003456.0, 12000.0, "2.003e+06"),
        (212.684, 6.9, "212.7"),
        (12345.6, 420.0, "12350"),
        (-0.00031, 1.0, "-0.00031"),
        (9.996, 0.5, "10.00"),
        (1.5e-23, 0.0, "1.5e-23"),
        (float("inf"), 1.0, "inf"),
        (0.0, 1.0, "0"),
    ],
)
def test_digits_follow_the_uncertainty(value, uncertainty, text):
    assert number(value, uncertainty) == text


def test_a_heavy_tail_costs_the_near_end_no_digits_and_gains_the_far_end_none():
    assert interval(0.2134, 1.0432, 31415.926) == ("0.21", "1.04", "31400")


@given(st.floats(-1e9, 1e9), st.floats(0.01, 100), st.floats(0.01, 100), st.integers(-200, 200))
def test_printed_ends_are_ordered_and_close_at_any_scale(centre, below, above, power):
    ends = [value * 10.0**power for value in (centre - below, centre, centre + above)]
    lower, median, upper = map(float, interval(*ends))
    assert lower < median < upper
    assert abs(lower - ends[0]) <= 0.03 * (ends[1] - ends[0])
    assert abs(upper - ends[2]) <= 0.03 * (ends[2] - ends[1])


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ([8.4e-5, 2.1e-4], "8.4e-05, 2.1e-04"),
        ([0.000999, 12.3], "0.0010, 12"),
        ([0.5, float("nan")], "0.50, unknown"),
    ],
)
def test_errors_share_a_notation(values, text):
    assert errors(values) == text


def test_percent_has_no_rounding_noise():
    assert [percent(level) for level in (0.9, 0.995, 0.07)] == ["90%", "99.5%", "7%"]
