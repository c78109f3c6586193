"""Tables as CSV that a spreadsheet will not run as formulas, and that read back exactly."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from deepfid.base.atomic import replacing
from deepfid.base.errors import StorageError
from deepfid.files.names import distinct_names

# Apostrophes already in front count too, so that `from_csv_cell` can undo the guard exactly.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def csv_cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Numbers pass unchanged."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def from_csv_cell(value: object) -> object:
    """Undo `csv_cell`."""
    if isinstance(value, str) and value.startswith("'") and csv_cell(value[1:]) == value:
        return value[1:]
    return value


def write_csv(table: pd.DataFrame | Iterable[pd.DataFrame], path: str | Path) -> None:
    """Write a table, or its blocks, atomically and without an index: text guarded, numbers in full."""
    with replacing(Path(path)) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate([table] if isinstance(table, pd.DataFrame) else table):
            guarded = (frame.apply(_guard_column) if len(frame) else frame).rename(columns=csv_cell)
            # The csv module quotes only the characters of its own line ending, so this one covers both.
            guarded.to_csv(file, index=False, header=number == 0, lineterminator="\r\n")


def _guard_column(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column
    # A label repeats for thousands of rows, and seldom needs the guard.
    if pd.api.types.is_string_dtype(column) and all(csv_cell(text) is text for text in column.unique()):
        return column
    return column.astype(object).map(csv_cell)


def read_csv(path: Path, last_label: str, rows: int, last_text: str | None = None) -> pd.DataFrame:
    """Columns of text up to `last_label`, then numbers, and then `last_text` if the table ends with it.

    A file of fewer `rows` is refused, as after a copy that did not finish.
    """
    remedy = "Copy the folder again, or run the job again."
    with suppress(OSError), path.open("rb") as file:  # A missing or an empty file is named below.
        file.seek(-1, os.SEEK_END)
        if file.read() not in b"\r\n":
            raise StorageError(f"{path} is cut short: it ends within a row.", remedy)
    try:
        # Read as text, so that a group called NA or 007 stays as written, and numbers keep their last bit.
        cells = pd.read_csv(path, header=None, dtype=object, na_filter=False).to_numpy()
        header, columns = distinct_names([str(from_csv_cell(name)) for name in cells[0]]), {}
        for index, (name, column) in enumerate(zip(header, cells[1:].T, strict=True)):
            if index <= header.index(last_label) or name == header[-1] == last_text:
                columns[name] = pd.Series(column).map(from_csv_cell)
            else:
                columns[name] = pd.Series(np.where(column == "", "nan", column).astype(float))
    except (OSError, ValueError, KeyError) as error:
        raise StorageError(f"{path} cannot be read ({error!r}).", "Run the job again.") from error
    if len(table := pd.DataFrame(columns)) < rows:
        raise StorageError(f"{path} is cut short: it has {len(table):,} of {rows:,} rows.", remedy)
    return table
