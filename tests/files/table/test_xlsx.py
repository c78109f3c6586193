"""What a workbook's cells hide: formulas that were never calculated, and merged ranges."""

import zipfile

import openpyxl
import pytest

from deepfid import InputError, read_table


@pytest.fixture
def saved(tmp_path):
    def save(rows, merged=(), edit=(b"", b"")):
        book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                archive.writestr(name, part.replace(b"<v />", b"<v></v>").replace(*edit))
        return path

    return save


@pytest.mark.parametrize("edit", [(b"", b""), (b"<v></v>", b"<v>0</v>")], ids=["blank", "placeholder"])
@pytest.mark.parametrize(
    ("rows", "where"),
    [
        ([["y"], [0.7], ["=A2+1"], [3.1], [2.2]], "Line 3, column 'y'"),
        ([["y"], [0.7], [3.1], ["=A2+1"]], "Line 4, column 'y'"),
        ([["y"], ["=1+1"], ["=A2+1"]], "Line 2, column 'y'"),
        ([["t", "y"], [0, "=A2"], [1, "=A3"]], "Line 2, column 'y'"),
        ([["t", '="y"'], [0, 1], [1, 2]], "Line 1"),
    ],
)
def test_an_uncalculated_formula_is_never_dropped(saved, rows, where, edit):
    with pytest.raises(InputError, match=f"{where} holds a formula.*Open the workbook.*save it"):
        read_table(saved(rows, edit=edit)).numbers(["y"], drop_invalid=True)


def test_formulas_do_no_harm_when_stored_or_unused(saved):
    rows = [["t", "y"], [0, 5], [1, "=B2*2"], [2, 7]]
    assert list(read_table(saved(rows)).numbers(["t"]).t) == [0, 1, 2]
    assert list(read_table(saved(rows, edit=(b"<v></v>", b"<v>10</v>"))).numbers(["y"]).y) == [5, 10, 7]
    empty_text = read_table(saved(rows, edit=(b'r="B3"', b'r="B3" t="str"')))
    assert list(empty_text.numbers(["y"], drop_invalid=True).y) == [5, 7]


def test_a_merged_cell_fills_its_rows(saved):
    rows = [
        ["Growth"],
        ["site", "dose", "y"],
        ["up", 1, 0.1],
        [None, None, 0.2],
        [None, 2, 0.3],
        ["low", 2, 4],
    ]
    table = read_table(saved(rows, ["A1:C1", "A3:A5", "B3:B4"]))
    found = table.numbers(["dose", "y"], by="site")
    assert list(found.site) == ["up", "up", "up", "low"] and list(found.dose) == [1, 1, 2, 2]
    assert any("merged cell" in note for note in table.notes)


def test_a_row_merged_in_every_column_is_one_observation(saved):
    rows = [["t", "y"], [], [0, 5], [], [1, 6]]
    table = read_table(saved(rows, ["A1:A2", "B1:B2", "A3:A4", "B3:B4"]))
    assert list(table.numbers(["t", "y"]).y) == [5, 6]
