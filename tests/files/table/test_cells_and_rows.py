"""Rows that look like comments, times, percentages and odd Parquet columns: read right, or with a note."""

import datetime
import io

import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from deepfid import InputError, fit_curve, read_table

WELLS = ["#1", "#2", "A3", "A4", "A5"]
VALUES = [0.5, 1.5, 2.5, 3.5, 4.5]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table", **options)

    return read


def as_text(columns, delimiter=","):
    return "".join(
        delimiter.join(map(str, row)) + "\n" for row in [columns, *zip(*columns.values(), strict=True)]
    )


def as_workbook(columns, **formats):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [list(columns), *zip(*columns.values(), strict=True)]:
        book.active.append(row)
    for cells in book.active.columns:
        for cell in cells:
            cell.number_format = formats.get(cells[0].value, cell.number_format)
    book.save(content)
    return content.getvalue()


def as_parquet(columns):
    parquet.write_table(pa.table(columns), content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize("wells", [WELLS, ["#1", "#2", "#3", "#4", "#5"], ["A1", "#B", "A3", "#B", "#4"]])
@pytest.mark.parametrize("write", [as_text, lambda columns: as_text(columns, " "), as_workbook, as_parquet])
def test_a_label_may_start_with_a_hash(read, write, wells):
    columns = {"well": wells, "y": VALUES}
    assert read(write(columns)).frame().to_dict("list") == columns


@pytest.mark.parametrize("comment", ["# checked, 5", "#checked again", "#A3,9.9", "#see,notes", "## run,2"])
def test_a_comment_among_such_labels_is_still_skipped(read, comment):
    table = read(f"#gain,5\nwell,y\n#1,0.5\n{comment}\nA3,2.5\nA4,3.5\n")
    assert table.frame()["y"].tolist() == [0.5, 2.5, 3.5]
    assert "Skipped as comments: line 4." in table.notes and "starts with #: line 3" in table.notes[-1]


def test_parquet_has_no_comments_and_a_workbook_may(read):
    assert read(as_parquet({"# of eggs": [3, 4]})).columns == ["# of eggs"]
    assert read(as_workbook({"well": ["#1", "# moved", "A3"], "y": [1, None, 3]})).lines == [2, 4]


@pytest.mark.parametrize(
    "cells",
    [
        ["0:30:00", "26:00:36"],
        ["00:30:00.0", "1.02:00:36"],
        ["0:30:00", "1 day, 2:00:36"],
        ["0 days 00:30:00", "1 days 02:00:36"],
    ],
)
def test_elapsed_times_are_hours(read, cells):
    table = read(as_text({"t": cells, "y": [1, 2]}, "\t"))
    frame = table.numbers(["t"])
    assert frame["t"].tolist() == pytest.approx([0.5, 26.01], abs=1e-12)
    assert frame.attrs["units"] == {"t": "hours"} and "read as hours" in table.notes[-1]


@pytest.mark.parametrize("number_format", ["[h]:mm:ss", "h:mm:ss"])
def test_a_workbook_counts_hours_past_a_day(read, number_format):
    content = as_workbook({"t": [0.5 / 24, 26 / 24], "y": [1, 2]}, t=number_format)
    assert read(content).numbers(["t"])["t"].tolist() == [0.5, 26]


def test_a_clock_that_passes_midnight_is_refused_and_a_second_series_is_not(read):
    with pytest.raises(InputError, match="past midnight"):
        read(as_text({"t": ["22:00:00", "23:30:00", "01:00:00"], "y": [1, 2, 3]})).numbers(["t"])
    twice = read(as_text({"t": ["0:00:00", "23:00:00"] * 2, "y": [1, 2, 3, 4]}))
    assert twice.numbers(["t"])["t"].tolist() == [0, 23, 0, 23]


def test_a_plate_readers_table_ends_where_its_results_begin(read):
    kinetics = "Time\tA1\tA2\n0:00:00\t0.1\t0.2\n1:00:00\t0.3\t0.4\n0:00:00\n\n"
    table = read(kinetics + "Results\nA\t2.3\tMax V\n")
    assert table.numbers(["Time", "A1"]).to_dict("list") == {"Time": [0, 1], "A1": [0.1, 0.3]}
    assert "Skipped as another section, below the table: lines 6, 7." in table.notes
    with pytest.raises(InputError, match="Line 6"):
        read(kinetics + "Next day\n25:00:00\t0.5\t0.6\n").numbers(["A1"])


@pytest.mark.parametrize(
    ("head", "units"),
    [
        ("t,y\n-,-", {}),
        ("t,y\n---,\N{EN DASH}", {}),
        ("t,y\ns,--", {"t": "s"}),
        ("---,---\nt,y\n---,---", {}),
    ],
)
def test_dashes_below_the_header_are_no_units(read, head, units):
    table = read(f"{head}\n0,5\n1,3\n")
    assert (table.numbers(["t", "y"])["y"].tolist(), table.units) == ([5, 3], units)


def test_a_cell_shown_as_a_percentage_gets_a_note(read):
    table = read(as_workbook({"share": [0.5, 0.25], "points": [50, 25]}, share="0.0%", points='0"%"'))
    assert table.numbers(["points"])["points"].tolist() == [50, 25] and table.notes == []
    assert table.numbers(["share"])["share"].tolist() == [0.5, 0.25]
    assert "50% was read as 0.5" in table.notes[0]


def test_labels_in_a_predictor_get_the_indexed_form_and_units_do_not(read):
    table = read("my group,dose,y\nNA,5mg,1\nold,10mg,2\nnew,20mg,4\n")
    with pytest.raises(InputError, match=r"'my group' holds labels, such as 'old'.*a\[`my group`\]"):
        table.for_fit(["my group"], [], {"y": False})
    with pytest.raises(InputError, match="without units"):
        table.for_fit(["dose"], [], {"y": False})


@pytest.mark.parametrize("missing", ["", "NA", "n/a", "#N/A", "?"])
def test_a_file_and_a_frame_have_the_same_open_ends(read, missing):
    rows = {"low": [1, 2, 3], "high": [2, missing, 5]}
    for table in (rows, read(as_text(rows)).for_fit([], [], {"low": True, "high": True})):
        fit = fit_curve("low ~ m", table, noise="lognormal", upper="high", draws=200, calibrate=False)
        assert fit.observed[:, 1].tolist() == [2, float("inf"), 5]


def test_odd_parquet_columns_do_no_harm(read):
    table = read(
        as_parquet(
            {
                "until": pa.array([0, 2**62, 0, None], pa.timestamp("us")),
                "day": pa.array([datetime.date(2024, 3, 1)] * 4),
                "remark": ["a\0b", "c", "c", "d"],
                "x": pa.array([0.1, 0.2, 0.3, 0.5], pa.float32()),
            }
        ),
        where="x <= 0.3",
    )
    assert table.numbers(["x"])["x"].tolist() == [0.1, 0.2, 0.3]
    assert table.labels("remark").tolist() == ["a\ufffdb", "c", "c"]
    with pytest.raises(InputError, match="Line 3, column 'until'"):
        table.numbers(["until"])
