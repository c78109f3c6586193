"""A worksheet rewritten as tab-separated text, one line for each row, so that one reader serves both."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from xml.etree.ElementTree import iterparse

from deepfid.base import limits
from deepfid.base.errors import InputError, suggest
from deepfid.files.table.decoding import check_bytes, check_shape
from deepfid.files.table.layout import HEAD_LINES
from deepfid.files.table.numbers import is_number
from deepfid.files.table.rows import opens_comment
from deepfid.frames.columns import listing

# Stands for a formula whose result was never stored, in the form of a spreadsheet's own error values.
UNCALCULATED = "#UNCALCULATED!"
_FORMULA_OR_MERGE = re.compile(rb"<(\w+:)?(f|mergeCell)[\s/>]")
_CALCULATE_ON_OPENING = re.compile(rb"fullCalcOnLoad=.(1|true)")
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*]')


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


def sheet_as_text(
    content: bytes, sheet: str | None, decimal: str, notes: list[str]
) -> tuple[bytes, dict[int, int]]:
    """The values of one sheet, and by column (from 0) the last line that is shown as a percentage.

    Formulas give their stored result, and a merged cell fills its rows.
    """
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()), unpacked=True)
            books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
            pending = any(_CALCULATE_ON_OPENING.search(archive.read(name)) for name in books)
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, not values.
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            chosen = _choose(workbook, sheet)
            last_percentages: dict[int, int] = {}
            shown = _as_shown(_rows(chosen, last_percentages), _hidden(chosen, pending), notes)
            return rows_as_text(shown, decimal, _has_numbers), last_percentages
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
    filled = [title for title, sheet in sheets.items() if any(_rows(sheet, {}))]
    if len(filled) > 1:
        cause = f"The workbook has {len(filled)} sheets with content: {', '.join(map(repr, filled[:20]))}."
        raise InputError(cause, "Choose one with --sheet.")
    return sheets[filled[0]] if filled else workbook.worksheets[0]


def _rows(sheet: Any, last_percentages: dict[int, int]) -> Iterator[tuple[Any, ...]]:
    """Each row up to its last value. Fills in `last_percentages`."""
    sheet.reset_dimensions()  # Some programs state too small a range, which would cut rows off.
    cells = 0
    for number, row in enumerate(sheet.iter_rows()):
        cells += len(row)
        check_shape(number - HEAD_LINES, cells)
        values = [cell.value for cell in row]
        for column, value in enumerate(values):
            if isinstance(value, int | float) and "%" in _format_codes(row[column].number_format):
                last_percentages[column] = number + 1
            elif isinstance(value, datetime) and _is_time_format(row[column].number_format):
                values[column] = _as_elapsed(value, sheet.parent.epoch)
        width = max((i + 1 for i, value in enumerate(values) if value is not None), default=0)
        yield tuple(values[:width])


def _format_codes(number_format: str) -> str:
    return "" if number_format == "General" else _LITERAL_IN_FORMAT.sub("", number_format).lower()


def _is_time_format(number_format: str) -> bool:
    codes = _format_codes(number_format)
    return ":" in codes and "d" not in codes and "y" not in codes


def _as_elapsed(moment: datetime, epoch: datetime) -> datetime | timedelta:
    """Past 24 hours, a cell with the format of a time comes as a date early in the workbook's first year."""
    from openpyxl.utils.datetime import to_excel

    if moment.year > epoch.year + 1:
        return moment
    return timedelta(seconds=round(to_excel(moment, epoch) * 86_400, 3))


def _has_numbers(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def _hidden(sheet: Any, pending: bool) -> _Hidden:
    """Uncalculated formulas and merged cells, from the XML: openpyxl's streaming reader reports neither.

    `pending` says that the workbook asks to be calculated on opening.
    """
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    with sheet._get_source() as source:
        xml = source.read()
    hidden, row, column = _Hidden({}, {}), 0, 0
    zeros, calculated = [], not pending
    for _, element in iterparse(io.BytesIO(xml)) if _FORMULA_OR_MERGE.search(xml) else ():
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            first_column, first_row, _, last_row = range_boundaries(element.get("ref"))
            hidden.merged.setdefault(first_row or 1, []).append((first_column or 1, last_row or limits.ROWS))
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
                hidden.uncalculated.setdefault(row, []).append(column)
        element.clear()
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet to calculate on opening.
    if not calculated:
        for row, column in zeros:
            hidden.uncalculated.setdefault(row, []).append(column)
    return hidden


def _as_shown(rows: Iterator[tuple[Any, ...]], hidden: _Hidden, notes: list[str]) -> Iterator[Sequence[Any]]:
    """Rows with each uncalculated formula marked, and each merged cell repeated down its first column."""
    spanning: dict[int, tuple[int, Any]] = {}  # for a column, the last row and the value
    repeated = []
    for number, row in enumerate(rows, start=1):
        cells = dict(enumerate(row, start=1))
        cells |= dict.fromkeys(hidden.uncalculated.get(number, ()), UNCALCULATED)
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


def rows_as_text(rows: Iterator[Sequence[Any]], decimal: str, is_data: Callable[[list[str]], bool]) -> bytes:
    """A row that opens with # is kept from being a comment if `is_data` holds for its cells."""
    lines, size = [], 0
    for row in rows:
        cells = [_cell(value, decimal) for value in row]
        first = next((column for column, cell in enumerate(cells) if cell), 0)
        if cells and opens_comment(cells[first]) and is_data(cells):
            cells[first] = f'"{cells[first]}"'
        lines.append("\t".join(cells).encode())
        size += len(lines[-1])
        check_bytes(size, unpacked=True)  # A workbook stores a repeated text once.
    tabs = max((line.count(b"\t") for line in lines), default=0)
    check_shape(cells=tabs * len(lines))
    return b"\n".join(line + b"\t" * (tabs - line.count(b"\t")) for line in lines)


def _cell(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    text = "" if value is None else " ".join(str(value).split()).replace("\0", "\ufffd")
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
