"""Every ordinary spelling of a table gives the clean values, or a message that names the cause."""

import csv
import gzip
import io
import subprocess
import sys
import unicodedata
import zipfile
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deepfid.base import limits
from deepfid.base.errors import InputError
from deepfid.files.table.reader import read_table

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)

SAMPLES = {
    "decay": {"t": [0, 1, 2, 3], "y": [5.02, 3.712, -0.25, 1e-05]},
    "groups": {"état": ["été", "b", "été"], "dose": [0.5, 1.25, 2.5], "rate": [76, 1545, 12000]},
    "column": {"level": [4.03, 3.83, 3.65, 12.5]},
}


def written(sample, delimiter=",", decimal=".", **dialect):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n", **dialect)
    writer.writerow(sample)
    writer.writerows(
        [str(v).replace(".", decimal) for v in row] for row in zip(*sample.values(), strict=True)
    )
    return text.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet(f"run {len(book.worksheets) + 1}")
        for row in rows:
            sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


SPELLINGS = {
    "clean": written,
    "tabs": lambda s: written(s, "\t"),
    "bars": lambda s: written(s, "|"),
    "semicolons": lambda s: written(s, ";"),
    "decimal commas": lambda s: written(s, ";", ","),
    "quoted decimal commas": lambda s: written(s, ",", ","),
    "spaces and decimal commas": lambda s: written(s, " ", ","),
    "aligned": lambda s: pd.DataFrame(s).to_string(index=False),
    "all quoted": lambda s: written(s, quoting=csv.QUOTE_ALL),
    "spaces after commas": lambda s: written(s).replace(",", ", "),
    "index column": lambda s: pd.DataFrame(s).to_csv(),
    "trailing delimiter": lambda s: written(s).replace("\n", ",\n"),
    "windows": lambda s: written(s).replace("\n", "\r\n"),
    "old mac": lambda s: written(s).replace("\n", "\r"),
    "empty rows": lambda s: written(s).replace("\n", "\n\n") + ",,\n  \n",
    "title": lambda s: 'The "2024" run, day 3\n\n' + written(s),
    "metadata": lambda s: "Gain: 5\nOperator: Ann\n\n" + written(s, "\t"),
    "comments": lambda s: '# a 5" pipe, "old\n' + written(s) + "# end\n",
    "header as a comment": lambda s: "# made today\n# " + written(s, " "),
    "markdown fence": lambda s: "```csv\n" + written(s) + "```\n",
    "full width": lambda s: written(s).translate({ord(c): ord(c) + 0xFEE0 for c in "0123456789."}),
    "gzip": lambda s: gzip.compress(written(s).encode()),
    "units": lambda s: written(s).replace("\n", "\n" + ",".join(["(mg/L)"] * len(s)) + "\n", 1),
    "sep line": lambda s: "sep=;\n" + written(s, ";"),
    "typographic minus": lambda s: written(s).replace(",-", ",\N{MINUS SIGN}"),
    "decomposed accents": lambda s: unicodedata.normalize("NFD", written(s)),
    **{
        encoding: lambda s, encoding=encoding: written(s).encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "xlsx": lambda s: workbook([], [["Title"], [], list(s), *zip(*s.values(), strict=True)]),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_clean_values(read, spelling):
    for sample in SAMPLES.values():
        frame = read(SPELLINGS[spelling](sample)).frame()
        assert frame[list(sample)].to_dict("list") == sample


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('t,y\n0,"1,545.25"\n1,"2,000"\n', {}, [1545.25, 2000]),
        ("t;y\n0;1.545,25\n1;2.000\n", {}, [1545.25, 2000]),
        ("t;y\n0;1\N{NO-BREAK SPACE}545,25\n", {}, [1545.25]),
        ("t;y\n0,5;1,234\n", {}, [1.234]),
        ("t;y\n0;1.234\n", {"decimal": ","}, [1234]),
        ("t;y\n0;1.234\n", {"decimal": "."}, [1.234]),
        ("0,5\n1,3\n", {"names": ["t", "y"]}, [5, 3]),
        ("Gain,5\nt,y\n0,5\n1,3\n", {}, [5, 3]),
        ("7,8\n400,y\n0,5\n", {"skip": 1}, [5]),
        ('"t" "y"\n"1" 0 5\n"2" 1 3\n', {}, [5, 3]),
        ("time (s)   y\n0   5\n1   3\n", {}, [5, 3]),
        ('"time\n(s)",y,note\n0,5,"a\nb"\n1,3,2" pipe\n', {}, [5, 3]),
        ("g,y\ntotal,5\nfree,3\ntotal,4\n", {}, [5, 3, 4]),
        ("Values,,\nt,y,g\n0,5,a\n", {}, [5]),
        ("время,y\n0,5\n".encode("cp1251"), {"encoding": "cp1251"}, [5]),
        pytest.param(
            workbook([["y"], [1]], [["y"], [1.234]]), {"sheet": "run 2", "decimal": ","}, [1.234], id="sheet"
        ),
    ],
)
def test_harder_tables(read, content, options, expected):
    assert read(content, **options).numbers(["y"])["y"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,y\n", "no rows of numbers"),
        ("0,5.1\n1,3.2\n", "No header.*names"),
        ("t,y\n0,5,02\n1,3,71\n", "Line 1 has 2 name.*line 2 has 3.*decimal commas"),
        ("t,y\n0,5\n1,3,7\n2,2\n", "Line 3 has 3 cell"),
        ("t y w\n0 5 1\n1 1\n2 2 1\n", "Line 3 has 2 cell"),
        ("t,y\nn.d.,ND\n0,5\n", "Line 2, column 'y'"),
        ("g,y\na,low\nb,5\nc,4\n", "Line 2, column 'y'"),
        ("y\nbroken\n5\n4\n", "Line 2, column 'y'"),
        ("y\n<0.5\n5\n4\n", "Line 2, column 'y'"),
        ("t,y\n0,5%\n1,0.5\n2,4%\n", "Line 3.*% on all"),
        ("t,y\n0,5\n1,4%\n2,4\n3,1\n", "Line 3.*% on all"),
        ("t,y\n0,01/02/2024\n1,03/02/2024\n", "ambiguous.*2024-03-01"),
        ("t,y\n0,2024-02-28\n1,2024-02-30\n", "Line 3"),
        ("t,y1,y2\n0,5,4\n", "stack.*y1.*y2"),
        ("Y,y (g)\n0,5\n", "no column 'y'"),
        (b"\x1f\x8b\x08\0 cut short", "gzipped file is damaged"),
        ("t,y\nNA,NA\n0,5\n", "Line 2, column 'y'"),
        ("t,y\n0,5\n#N/A,#N/A\n1,4\n", "Line 3, column 'y'"),
        ("t,y\n0,5\n\nt,y\n1,4\n", "Line 4, column 'y'"),
        ("g,y\na,5\nb,3\nTotal,8\n", "Line 4 is labelled 'Total'"),
        ("g,y\na,5\nb,3\n\nMean:,4\nn,2\n", "Line 5 is labelled 'Mean:'"),
        ('y\n5\n""\n3\n', "Line 3, column 'y': the cell is empty"),
        ("t,y\n0,10²\n1,4\n", "'10²' is not"),
        ("t,y\n0,14:30\n", "number of hours"),
        ("t,y\n0,1_0\n", "'1_0' is not"),
        ("t,y\n0,1\x002\n", "Line 2, column 'y'"),
        ("t,y\n0,(5)\n", r"'\(5\)' is not"),
        ("t,y\n0,1e999\n", "not a finite number"),
        ("t;y\n0;1.234\n1;2\n", "Line 2, column 'y': '1.234' is ambiguous"),
        ("t\ty\n0\t1,234\n", "ambiguous"),
        ("t\ty\n0,5\t1.234\n", "ambiguous"),
        ('t,y\n0,0.953\n1,"1,102"\n', "Line 3.*ambiguous"),
        ("t;y\n0;2.5\n1;3,5\n2;4.5\n", "Line 3.*decimal mark"),
        ("y, mm\n12,5\n13,25\n", "ambiguous.*delimiter"),
        ('t,y,note\n0,5,"a\n1,3,b\n', "quote opens on line 2"),
        ("y,y\n0,5\n", "Several columns"),
        ("t,y\n0,\n1,\n", "Fill the column in"),
        ("t,yy\n0,5\n", "Did you mean 'yy'"),
        ("t,y,g\n0,5,проба\n".encode("cp1251"), "Line 2.*encoding"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or password-protected Excel"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        pytest.param(workbook([["y"], [1]], [["y"], [2]]), "2 sheets.*Choose one with .*sheet", id="sheets"),
        pytest.param(
            workbook([["t", "y"], [0, 1], [1, "=B2*2"]]), "column 'y' holds a formula", id="no result"
        ),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).numbers(["y"])


def test_everything_left_out_is_noted(read):
    table = read("Title\nt,y\n0,5\n\n#1,4\n2,NA\n3,2,9\n4,1\n")
    assert table.numbers(["t", "y"], drop_invalid=True).index.tolist() == [3, 8]
    assert table.notes == [
        "The header is on line 2; the lines above it were skipped.",
        "Skipped as comments: line 5.",
        "Skipped as empty: line 4.",
    ]
    assert [doubt.message for doubt in table.doubts] == ["Dropped 2 of 4 rows for a bad value: lines 6, 7."]


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        (["12,5 %", "0", "100%"], [12.5, 0, 100], "%"),
        (["2024-03-01", "2024-02-28", "2025-02-28"], [2, 0, 366], "days since 2024-02-28"),
        (["2024-03-01T06:00:00Z", "2024-03-01T19:00+01:00"], [0, 0.5], "days since 2024-03-01 06:00:00"),
        (["01.02.2024", "01.03.2024"], [0, 29], "days since 2024-02-01"),
        (["1/2/2024 12:00 AM", "1/13/2024 6:00 PM"], [0, 11.75], "days since 2024-01-02"),
        (["1/2/2024", "13/2/2024"], [0, 12], "days since 2024-02-01"),
        (["1 Mar 2024", "03-Mar-2024", "April 1, 2024"], [0, 2, 31], "days since 2024-03-01"),
    ],
)
def test_percentages_and_dates_are_numbers_with_a_unit(read, cells, values, unit):
    table = read("t;Y\n" + "".join(f"{row};{cell}\n" for row, cell in enumerate(cells)))
    frame = table.numbers(["y"])
    assert (frame.y.tolist(), frame.attrs["units"]) == (values, {"y": unit})
    assert "the column 'Y'" in table.notes[0] and unit in " ".join(table.notes)


def test_replicates_are_stacked_and_rows_chosen(read):
    content = "g,t,y1,y2\n,s,mV,mV\na,0,5,6\nb,1,<1,9\na,2,,2\na,9,1,1\n"
    table = read(content, stack={"y": ["y1", "y2"]}, where="g == 'a' & t < 9")
    frame = table.frame()
    assert frame.to_dict("list") == {
        "g": ["a"] * 3,
        "t": [0, 0, 2],
        "y": [5, 6, 2],
        "replicate": ["y1", "y2", "y2"],
    }
    assert (frame.index.tolist(), frame.attrs["units"]) == ([3, 3, 5], {"t": "s", "y": "mV"})
    assert read(content).cells("y1").to_dict() == {3: "5", 4: "<1", 5: "", 6: "1"}
    assert read(content, where="y1 != '<1' & y1 != '' & y1 > 2").lines == [3]
    with pytest.raises(InputError, match="Line 4, column 'y': '<1'"):
        read(content, stack={"y": ["y1", "y2"]}).numbers(["y"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "g == 'cc'"}, "no label 'cc'.*'c'"),
        ({"where": "g == a"}, "no column 'a'.*quotes"),
        ({"where": "y > 1"}, "In line 3"),
        ({"where": "t > 5"}, "No row meets"),
        ({"where": "t = 1"}, "=="),
        ({"where": "t + 1"}, "not a condition"),
        ({"stack": {"t": ["y", "g"]}}, "'t' twice"),
        ({"stack": {"z": ["y"]}}, "two or more"),
    ],
)
def test_a_bad_choice_of_rows_is_named(read, options, message):
    with pytest.raises(InputError, match=message):
        read("g,t,y\na,0,5\nc,1,NA\n", **options)


def test_standard_input_and_the_unpacked_limit(read, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"t,y\n0,5\n"))))
    assert read_table("-").numbers(["y"]).y.tolist() == [5]
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked"):
        read(gzip.compress(b"t,y\n" + b"0,5\n" * 1000))


def test_parquet_gives_the_same_values_or_names_its_extra(read, monkeypatch):
    pytest.importorskip("pyarrow")
    for sample in SAMPLES.values():
        assert read(pd.DataFrame(sample).to_parquet()).frame().to_dict("list") == sample
    with pytest.raises(InputError, match="Line 3"):
        read(pd.DataFrame({"y": [1.5, None, 2.5]}).to_parquet()).numbers(["y"])
    content = pd.DataFrame({"y": [1.5]}).to_parquet()
    with pytest.raises(InputError, match="not readable as Parquet"):
        read(content[:-20])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"deepfid\[parquet\]"):
        read(content)


def test_a_total_can_be_dropped(read):
    table = read("g,y\na,5\nb,3\nSum,8\n")
    assert table.numbers(["y"], drop_invalid=True)["y"].tolist() == [5, 3]
    assert "line 4" in table.doubts[0]


def test_labels_stay_text_and_unused_columns_do_no_harm(read):
    table = read("g,y,w\n007,5,?\nNA,4,1\n7,3,1\n")
    assert table.labels("g").tolist() == ["007", "NA", "7"]
    assert len(table.numbers(["y"])) == 3
    assert table.notes == []


@pytest.mark.parametrize(
    ("limit", "size"), [("FILE_BYTES", 1000), ("ROWS", 100), ("COLUMNS", 2), ("CELLS", 500)]
)
def test_limits_hold_for_text_and_workbooks(read, monkeypatch, limit, size):
    monkeypatch.setattr(limits, limit, size)
    for content in ("a b c\n" + "1 2 3\n" * 200, workbook([list("abc"), *[[1, 2, 3]] * 200])):
        with pytest.raises(InputError, match="past the limit"):
            read(content)


@pytest.mark.parametrize(
    "options", [{"delimiter": 1}, {"encoding": 5}, {"names": "x,y"}, {"names": [1, 2]}, {"stack": {"y": 3}}]
)
def test_an_option_of_the_wrong_type_is_refused(read, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read("x,y\n1,2\n2,3\n", **options)


def test_a_table_in_memory_is_no_path():
    with pytest.raises(InputError, match="The path is a StringIO"):
        read_table(io.StringIO("x\n1\n"))


def test_a_workbook_is_measured_unpacked(read, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 100_000)
    with pytest.raises(InputError, match="unpacked"):
        read(content.getvalue())


@seeded
@given(
    st.lists(
        st.tuples(
            st.integers(-9999, 9999), st.floats(-1e300, 1e300) | st.integers(0, 9999).map(lambda n: n / 1000)
        ),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from(["", "Title\n", "# note, 5\n", "\n\n"]),
)
def test_numbers_come_back_exactly_or_are_called_ambiguous(read, rows, delimiter, decimal, above):
    sample = {"t": [t for t, _ in rows], "y": [y for _, y in rows]}
    content = above + written(sample, delimiter, decimal)
    assert read(content, decimal=decimal).numbers(["t", "y"]).to_dict("list") == sample
    try:
        assert read(content).numbers(["t", "y"]).to_dict("list") == sample
    except InputError as error:
        assert "ambiguous" in str(error)


@seeded
@given(st.binary(max_size=30) | st.text('ty015.,;"#\t \n\n-', max_size=40).map(lambda text: "t,y\n" + text))
def test_any_file_is_read_or_refused(read, content):
    with suppress(InputError):
        table = read(content)
        assert len(table.frame()) == len(table.lines)


def test_reading_needs_no_torch():
    code = "import sys, deepfid.files.table; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.reference
def test_public_files_are_read_as_they_are(shared_data):
    for path in sorted(shared_data.glob("nist/*.dat")):
        table = read_table(path)
        assert table.columns in (["y", "x"], ["y", "x1", "x2"])
        np.testing.assert_array_equal(table.numbers(table.columns), np.loadtxt(path, skiprows=60))
    for path in sorted(shared_data.glob("real/*.csv")):
        expected = pd.read_csv(path, comment="#", skipinitialspace=True)
        assert read_table(path).frame().to_dict("list") == expected.to_dict("list")


def test_a_frame_keeps_the_limits_of_a_response(tmp_path):
    (tmp_path / "lead.csv").write_text("km;lead\n1;2,5\n2;≤0,5\n3;1,5\n", encoding="utf-8")
    frame = read_table(tmp_path / "lead.csv").frame(responses=["lead"])
    assert frame["lead"].tolist() == [2.5, "<=0.5", 1.5]
