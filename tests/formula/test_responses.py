"""What a table can say of its responses, and what is refused."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deepfid import InputError, fit_curve, fit_family
from deepfid.families.support import Support
from deepfid.formula.curve_data import curve_data
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.responses import Recorded, read_responses
from deepfid.formula.syntax.parser import parse

INF = math.inf


def read(y, support=Support.ANY, columns=None, **recorded):
    return read_responses(pd.DataFrame({"y": y, **(columns or {})}), "y", support, Recorded(**recorded))


@pytest.mark.parametrize(
    ("y", "options", "ends"),
    [
        (["<0.5", " > 220", "≤1", "3"], {}, [[-INF, 0.5], [220, INF], [-INF, 1], [3, 3]]),
        (["<3", ">5", "≥5"], {"support": Support.COUNT}, [[-INF, 2], [6, INF], [5, INF]]),
        ([4, 9], {"columns": {"s": ["TRUE", "no"]}, "event": "s"}, [[4, 4], [9, INF]]),
        ([4, 9, 9], {"limit": 9}, [[4, 4], [9, INF], [9, INF]]),
        ([0, 3, 1], {"limit": 0}, [[-INF, 0], [3, 3], [1, 1]]),
        ([1.5, ">4"], {"resolution": 0.5}, [[1.25, 1.75], [4, INF]]),
        ([1, None, 5], {"columns": {"u": [2, 3, None]}, "upper": "u"}, [[1, 2], [-INF, 3], [5, INF]]),
        ([1, 2, 3], {"columns": {"n": [2, 0, 1]}, "count": "n"}, [[1, 1], [1, 1], [3, 3]]),
    ],
)
def test_each_row_becomes_its_two_ends(y, options, ends):
    assert read(y, **options).ends.tolist() == ends


@pytest.mark.parametrize(
    "labels",
    [("yes", "no"), ("TRUE", "FALSE"), ("dead", "alive"), ("died", "survived"), ("B", "A"), (True, False)],
)
def test_two_labels_are_one_and_zero(labels):
    found = read([labels[1], labels[0], labels[0]], Support.SUCCESSES)
    assert found.ends[:, 0].tolist() == [0, 1, 1]
    assert labels[0] is True or f"{labels[0]!r} counts as 1" in found.notes[0]


@pytest.mark.parametrize(("event", "other"), [("present", "absent"), ("dead", "alive"), ("B", "A")])
def test_a_group_with_one_label_has_the_coding_of_the_whole_table(event, other):
    groups, counts = list("aaaabbbbcccc"), [1, 0, 1, 0] + [0] * 4 + [1] * 4
    labelled, counted = (
        fit_curve("y ~ p", {"g": groups, "Y": y}, noise="binomial", by="g", draws=200, calibrate=False)
        for y in ([event if count else other for count in counts], counts)
    )
    pd.testing.assert_frame_equal(labelled.summary(), counted.summary())
    assert f"In column 'Y', {event!r} counts as 1 and {other!r} counts as 0." in labelled["b"].notes


@pytest.mark.parametrize(("label", "value"), [("no", 0), ("alive", 0), ("absent", 0), ("present", 1)])
def test_one_label_alone_has_its_usual_value(label, value):
    assert read([label] * 2, Support.SUCCESSES).ends[:, 0].tolist() == [value] * 2


def test_a_limit_follows_a_transformation_that_falls():
    data = curve_data(parse("1/y ~ m"), {"y": ["<0.5", 1, ">4"]}, [], NoiseSpec())
    assert data.observed.tolist() == [[2, INF], [1, 1], [-INF, 0.25]]


@pytest.mark.parametrize(
    ("family", "values", "options", "message"),
    [
        ("poisson", [1, -1], {}, "row 1, the value is -1"),
        ("poisson", [1, 2.5], {}, "row 1, the value is 2.5"),
        ("binomial", [1, 6], {"trials": 5}, "row 1, there are more successes than trials"),
        ("binomial", [1, 0], {"trials": [5, 0]}, "row 1, the number of trials"),
        ("binomial", ["a", "b", "c"], {}, "Use two labels"),
        ("normal", ["yes", "no", "no"], {}, "choose the noise 'binomial'"),
        ("weibull", [1, 2, 3], {"event": [1, 2, 1]}, "row 1, the status in 'event' is '2'"),
        ("weibull", [1, 2, 3], {"event": [1, 0]}, "not a list of 3"),
        ("lognormal", [1, 0, 3], {}, "write its limit"),
        ("normal", [1, 2.3, 3], {"resolution": 1}, "row 1, the value is not a whole number of steps"),
        ("normal", [1, 2, 7], {"limit": 5}, "row 2, the value is above its limit"),
        ("normal", [1, 2, 3], {"upper": [2, 1, 4]}, "row 1, the upper end is below"),
        ("normal", [1, 2, 3], {"count": [1, 0.5, 1]}, "row 1, the count of rows"),
        ("normal", [1, 2, 3], {"trials": 3}, "does not apply"),
    ],
)
def test_an_impossible_row_is_named(family, values, options, message):
    with pytest.raises(InputError, match=message):
        fit_family(family, values, **options)


def test_a_limit_among_the_predictors_is_not_to_be_dropped():
    with pytest.raises(InputError, match="would bias"):
        fit_curve("y ~ b*x", {"x": [1, "<2", 3], "y": [1, 2, 3]})


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.lists(st.text("<>=≤ 01.-enay", max_size=4) | st.floats() | st.none(), min_size=1, max_size=4),
    st.sampled_from(Support),
)
def test_any_cells_give_ordered_ends_or_a_clear_error(cells, support):
    try:
        ends = read(pd.Series(cells, dtype=object), support).ends
    except InputError as error:
        assert error.cause and error.remedy
    else:
        assert (ends[:, 0] <= ends[:, 1]).all() and np.isfinite(ends).any(1).all()
