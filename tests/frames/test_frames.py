"""A table gives the same fit, whichever library holds it and however its columns are stored."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from deepfid import Censored, InputError, fit_curve, fit_family

QUICK = {"draws": 200, "calibrate": False}
ROWS = {
    "g": list("aaaabbbb"),
    "x": [0.1, 0.2, 0.3, 0.4] * 2,
    "y": [1.1, 1.9, 3.2, 3.9, 2.2, 3.8, 6.1, 8.1],
}
TEXT = pd.ArrowDtype(pa.string())
HOURS = pd.Series([50.0, 12, 71, 30, 95, 8, 64, 41], name="hours")
OPTIONS = {
    "event": ("weibull", [1, 1, 0, 1, 0, 1, 0, 1]),
    "limit": ("weibull", [50, 100, 71, 100, 100, 100, 64, 100]),
    "upper": ("weibull", [55, 12, 80, 31, np.nan, 9, 64, 50]),
    "count": ("weibull", [1, 3, 1, 2, 1, 1, 1, 1]),
    "trials": ("binomial", [100, 97, 120, 99, 150, 96, 110, 101]),
}


def big_endian():
    records = np.array(list(zip(*ROWS.values(), strict=True)), [("g", "S1"), ("x", ">f4"), ("y", ">f8")])
    return pd.DataFrame(records).assign(unused=np.arange(8, dtype=">i4"))


FRAMES = {
    "polars": lambda: pl.DataFrame(ROWS | {"nested": [[1, 2]] * 8}),
    "lazy polars": lambda: pl.DataFrame(ROWS).with_columns(pl.col("g").cast(pl.Categorical)).lazy(),
    "polars series": lambda: {name: pl.Series(values) for name, values in ROWS.items()},
    "pyarrow": lambda: pa.table(ROWS),
    "float32": lambda: pd.DataFrame(ROWS).astype({"x": "float32", "y": "Float32"}),
    "big-endian": big_endian,
}


@pytest.mark.parametrize("kind", FRAMES)
def test_any_frame_gives_the_fits_of_a_plain_one(kind):
    def fits(frame):
        return fit_curve("y ~ b*x", frame, {"b": 10}, by="g", where="x <= 0.3", **QUICK)

    expected, actual = fits(ROWS), fits(FRAMES[kind]())
    assert actual["a"].observed.tolist() == [1.1, 1.9, 3.2]
    pd.testing.assert_frame_equal(actual.summary(), expected.summary())


def test_polars_serves_for_values_and_readings():
    frame = pl.DataFrame({"hours": HOURS.tolist(), "seen": [bool(x) for x in OPTIONS["event"][1]]})
    fit = fit_family("exponential", frame.select("hours"), event=frame["seen"], **QUICK)
    assert np.isinf(fit.observed[:, 1]).tolist() == (~frame["seen"]).to_list()
    line = fit_curve("y ~ b*x", ROWS, {"b": 10}, where="g == 'a'", **QUICK)
    assert line.read_off(pl.DataFrame({"y": [2.0]})).equals(line.read_off({"y": [2.0]}))
    assert line.confidence_band(pl.DataFrame(ROWS)).equals(line.confidence_band(ROWS))


def test_arrow_strings_hold_limits_and_outcomes():
    limits = pd.Series(["3.1", "<2", "2.5", "4"], dtype=TEXT)
    assert fit_family("normal", limits, **QUICK).observed[:2].tolist() == [[3.1, 3.1], [-np.inf, 2]]
    outcomes = pd.Series(["yes", "no", "no", "yes"], dtype=TEXT)
    assert fit_family("binomial", outcomes, **QUICK).observed.tolist() == [1, 0, 0, 1]
    censored = fit_family("exponential", [1, 2, 3, 4], event=outcomes, **QUICK)
    assert censored.observed[:, 1].tolist() == [1, np.inf, np.inf, 4]


def test_a_number_taken_from_a_float32_column_still_equals_its_value():
    values = np.array([0.1, 0.25, 0.3, 0.3, 0.2], "float32")
    for limit in (0.3, values.max(), float(values.max())):
        fit = fit_family("exponential", values, limit=limit, **QUICK)
        assert np.isinf(fit.observed[:, 1]).sum() == 2
    frame = FRAMES["float32"]()
    fit = fit_curve("y ~ b*x", frame, {"b": 10}, where=f"x >= {float(frame.x[2])}", **QUICK)
    assert len(fit.observed) == 4


DAYS = [datetime.date(2024, 2, 27) + datetime.timedelta(days) for days in (0, 1, 3, 4)]


@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (DAYS, "days since 2024-02-27"),
        (pl.Series(DAYS), "days since 2024-02-27"),
        (pd.Series(DAYS, dtype=pd.ArrowDtype(pa.date32())), "days since 2024-02-27"),
        (pd.Series([day - DAYS[0] for day in DAYS], dtype=object), "days"),
        (["27 Feb 2024", "28.02.2024", "2024-03-01", "March 2, 2024"], "days since 2024-02-27"),
        (["0:00:00", "1:00:00", "3:00:00", "4:00:00"], "hours"),
    ],
)
def test_dates_and_times_of_any_type_are_numbers(times, unit):
    fit = fit_curve("y ~ a + b*t", {"t": times, "y": [1, 2.1, 3.9, 5]}, {"a": 1, "b": 1}, **QUICK)
    assert fit.curve.frame["t"].tolist() == [0, 1, 3, 4]
    assert f"The column 't' was read as {unit}." in fit.notes
    assert fit.confidence_band({"t": times[2:]}).index.tolist() == [3, 4]


@pytest.mark.parametrize("labels", [ROWS["g"], pd.Categorical(ROWS["g"]), pd.Series(ROWS["g"], dtype=TEXT)])
def test_labels_that_are_added_as_in_r_get_the_indexed_form(labels):
    with pytest.raises(InputError, match=r"'g' holds labels, such as 'a'.*a\[g\].*g == \"a\""):
        fit_curve("y ~ x + g", ROWS | {"g": labels}, **QUICK)


def test_a_date_names_its_group():
    frame = pl.DataFrame({"day": DAYS[:2] * 2, "y": [1.0, 2.1, 1.2, 1.9]})
    assert list(fit_curve("y ~ m", frame, {"m": 1}, by="day", scale=1, **QUICK)) == [
        "2024-02-27",
        "2024-02-28",
    ]


@pytest.mark.parametrize("option", OPTIONS)
def test_series_are_paired_by_their_index(option):
    family, entries = OPTIONS[option]
    values, series = HOURS.sort_values(), pd.Series(entries, name="a column")
    expected = fit_family(family, values, **{option: series[values.index].tolist()}, **QUICK)
    assert fit_family(family, values, **{option: series}, **QUICK).samples.equals(expected.samples)


def test_a_series_may_cover_more_rows_than_the_values():
    fit = fit_family("exponential", HOURS[HOURS > 60], event=pd.Series([0, 0, 1, 0, 0, 0, 1, 0]), **QUICK)
    assert fit.observed[:, 1].tolist() == [71, np.inf, 64]


@pytest.mark.parametrize("option", OPTIONS)
def test_a_masked_entry_is_refused(option):
    family, entries = OPTIONS[option]
    with pytest.raises(InputError, match=f"In row 2, {option} is masked"):
        fit_family(family, HOURS, **{option: np.ma.array(entries, mask=np.arange(8) == 2)}, **QUICK)


def test_series_that_cannot_be_paired_are_refused():
    event = pd.Series(OPTIONS["event"][1])
    with pytest.raises(InputError, match=r"no entry for row 0.*to_numpy"):
        fit_family("weibull", HOURS, event=event.set_axis(range(1, 9)), **QUICK)
    with pytest.raises(InputError, match="repeats"):
        fit_family("weibull", HOURS, event=event.set_axis([0, 1, 2, 3] * 2), **QUICK)
    with pytest.raises(InputError, match="unclear which entries"):
        fit_family("weibull", HOURS.tolist(), event=event, count=event[::-1] + 1, **QUICK)
    with pytest.raises(InputError, match="unclear which entries"):
        fit_curve("y ~ a*x + b*w", {"y": HOURS.sort_values(), "x": event, "w": range(8)}, **QUICK)


@pytest.mark.parametrize(
    ("name", "noted"), [("censored", True), ("Is_Censored", True), ("uncensored", False)]
)
def test_a_status_whose_name_says_the_reverse_gets_a_note(name, noted):
    status = pd.Series(OPTIONS["event"][1], name=name)
    curve = fit_curve("hours ~ m", pd.concat([HOURS, status], axis=1), noise="weibull", event=name, **QUICK)
    for fit in (curve, fit_family("exponential", HOURS, event=status, **QUICK)):
        assert any("suggests the reverse" in note for note in fit.notes) == noted


def test_limits_that_cannot_be_paired_are_refused():
    with pytest.raises(InputError, match="differ in their index"):
        Censored(HOURS.sort_values(), HOURS + 100).ends()
    with pytest.raises(InputError, match="masked"):
        Censored([1, 2], np.ma.array([3, 4], mask=[False, True])).ends()
