"""A worksheet rewritten as tab-separated text, one line for each row, so that one reader serves both."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from deepfid.base import limits
from deepfid.base.errors import InputError, suggest
from deepfid.files.table.decoding import too_large
from deepfid.files.table.layout import HEAD_LINES


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def sheet_as_text(content: bytes, sheet: str | None, decimal: str) -> bytes:
    """The values of one sheet. Formulas give the result that the spreadsheet stored."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
                raise too_large(f"{limits.FILE_BYTES // 10**6} MB, unpacked")
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, not values.
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return _text(_choose(workbook, sheet), decimal)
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


def _text(sheet: Any, decimal: str) -> bytes:
    lines, size = [], 0
    for row in _rows(sheet):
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
