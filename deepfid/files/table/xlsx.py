"""A worksheet rewritten as tab-separated text, one line for each row, so that one reader serves both."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import iterparse

from deepfid.base import limits
from deepfid.base.errors import InputError, suggest
from deepfid.files.table.decoding import too_large
from deepfid.files.table.layout import HEAD_LINES
from deepfid.models.columns import listing

# Stands for a formula whose result was never stored, in the form of a spreadsheet's own error values.
UNCALCULATED = "#UNCALCULATED!"
_FORMULA_OR_MERGE = re.compile(rb"<(\w+:)?(f|mergeCell)[\s/>]")
_CALCULATE_ON_OPENING = re.compile(rb"fullCalcOnLoad=.(1|true)")


class _Hidden(NamedTuple):
    """What a sheet's values do not show. Rows and columns count from 1."""

    uncalculated: dict[int, list[int]]  # for a row, its columns
    merged: dict[int, list[tuple[int, int]]]  # for a first row, the column and last row of each range


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def uncalculated(where: str) -> InputError:
    return InputError(
        f"{where} holds a formula with no stored result, as when a program wrote the workbook.",
        "Open the workbook in a spreadsheet, let it calculate, and save it.",
    )


def sheet_as_text(content: bytes, sheet: str | None, decimal: str, notes: list[str]) -> bytes:
    """The values of one sheet. Formulas give their stored result, and a merged cell fills its rows."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
                raise too_large(f"{limits.FILE_BYTES // 10**6} MB, unpacked")
            books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
            pending = any(_CALCULATE_ON_OPENING.search(archive.read(name)) for name in books)
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, not values.
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            chosen = _choose(workbook, sheet)
            return rows_as_text(_as_shown(_rows(chosen), _hidden(chosen, pending), notes), decimal)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        cause = f"The file is not a readable xlsx workbook ({type(error).__name__}: {error})."
        raise InputError(cause, "Save it again, as xlsx or CSV.") from None


def _choose(workbook: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    if name is not None:
        if name not in sheets:
            raise InputError(f"The workbook has no sheet {name!r}.", suggest(name, sheets))
        return sheets[name]
    filled = [title for title, sheet in sheets.items() if any(_rows(sheet))]
    if len(filled) > 1:
        cause = f"The workbook has {len(filled)} sheets with content: {', '.join(map(repr, filled[:20]))}."
        raise InputError(cause, "Choose one with --sheet.")
    return sheets[filled[0]] if filled else workbook.worksheets[0]


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    """Each row up to its last value."""
    sheet.reset_dimensions()  # Some programs state too small a range, which would cut rows off.
    cells = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        cells += len(row)
        if cells > limits.CELLS or number > limits.ROWS + HEAD_LINES:
            raise too_large(f"{limits.ROWS:,} rows and {limits.CELLS:,} cells")
        yield row[: max((i + 1 for i, value in enumerate(row) if value is not None), default=0)]


def _hidden(sheet: Any, pending: bool) -> _Hidden:
    """Read from the sheet's XML, since openpyxl's streaming reader passes on neither."""
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    with sheet._get_source() as source:
        xml = source.read()
    found, row, column = _Hidden({}, {}), 0, 0
    zeros, calculated = [], not pending
    for _, element in iterparse(io.BytesIO(xml)) if _FORMULA_OR_MERGE.search(xml) else ():
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            left, top, _, bottom = range_boundaries(element.get("ref"))
            found.merged.setdefault(top or 1, []).append((left or 1, bottom or limits.ROWS))
        if tag != "row":
            continue
        row, column = int(float(element.get("r", row + 1))), 0
        for cell in element:
            column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            if cell.find("{*}f") is None:
                continue
            stored = cell.findtext("{*}v")
            if stored == "0":
                zeros.append((row, column))
            elif stored or cell.get("t") in ("str", "inlineStr"):  # A formula may give an empty text.
                calculated = True
            else:
                found.uncalculated.setdefault(row, []).append(column)
        element.clear()
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet to calculate on opening.
    for row, column in () if calculated else zeros:
        found.uncalculated.setdefault(row, []).append(column)
    return found


def _as_shown(rows: Iterator[tuple[Any, ...]], hidden: _Hidden, notes: list[str]) -> Iterator[Sequence[Any]]:
    """Rows with each uncalculated formula marked, and each merged cell repeated down its first column."""
    spanning: dict[int, tuple[int, Any]] = {}  # for a column, the last row and the value
    repeated = []
    for number, row in enumerate(rows, start=1):
        cells = dict(enumerate(row, start=1)) | dict.fromkeys(
            hidden.uncalculated.get(number, ()), UNCALCULATED
        )
        spanning = {column: span for column, span in spanning.items() if span[0] >= number}
        # A row with nothing of its own only makes the row above it taller.
        if spanning and any(value is not None and column not in spanning for column, value in cells.items()):
            cells |= {column: value for column, (_, value) in spanning.items()}
            repeated.append(number)
        for column, last in hidden.merged.get(number, ()):
            if cells.get(column) is not None:
                spanning[column] = last, cells[column]
        yield [cells.get(column) for column in range(1, max(cells, default=0) + 1)]
    if repeated:
        notes.append(f"A merged cell was read as holding its value on {listing('line', repeated)} too.")


def rows_as_text(rows: Iterator[Sequence[Any]], decimal: str) -> bytes:
    lines, size = [], 0
    for row in rows:
        lines.append("\t".join(_cell(value, decimal) for value in row).encode())
        size += len(lines[-1])
        if size > limits.FILE_BYTES:  # A workbook stores a repeated text once.
            raise too_large(f"{limits.FILE_BYTES // 10**6} MB, unpacked")
    tabs = max((line.count(b"\t") for line in lines), default=0)
    if tabs * len(lines) > limits.CELLS:
        raise too_large(f"{limits.CELLS:,} cells")
    return b"\n".join(line + b"\t" * (tabs - line.count(b"\t")) for line in lines)


def _cell(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
