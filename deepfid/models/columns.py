"""The columns of a DataFrame that a model uses, as finite floats."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from deepfid.base import limits
from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, suggest

_LISTED = 10  # rows in a message: enough to see a pattern
_BRACKETED_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
UNITS = "units"  # the key in a frame's `attrs` for the unit of each column that has one

Columns = pd.DataFrame | Mapping[str, ArrayLike]


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame or a mapping of columns, with its names spelt as a formula spells them."""
    try:
        frame = pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        remedy = "Give a DataFrame, or a dict of columns of one length. deepfid.read_table reads a file."
        raise InputError(f"The data are not a table ({error}).", remedy) from None
    if len(frame) == 0:
        raise InputError("The data have no rows.", "Check how they were read or selected.")
    if len(frame) > limits.ROWS:
        raise InputError(
            f"The data have {len(frame):,} rows; the limit is {limits.ROWS:,}.", "Fit fewer rows."
        )
    frame = frame.rename(columns=lambda name: unicodedata.normalize("NFC", str(name)))
    units = data.attrs.get(UNITS) if isinstance(data, pd.DataFrame) else None
    frame.attrs = (
        {UNITS: {name: str(unit) for name, unit in units.items()}} if isinstance(units, dict) else {}
    )
    return frame


def loose_matches(name: str, columns: Collection[str]) -> list[str]:
    """The columns that have this name but for case, or for a unit as in `Time (s)`."""
    key = name.casefold()
    return [c for c in columns if key in (c.casefold(), _BRACKETED_UNIT.sub("", c).casefold())]


def missing_column(where: str, name: str, columns: Collection[str]) -> InputError:
    """`where` opens the message, as "The data have" does."""
    numbered = re.compile(rf"{re.escape(name)}[ _.]?(rep)?[ _.]?\d+", re.I)
    remedy = suggest(name, columns)
    if len(replicates := [column for column in columns if numbered.fullmatch(str(column))]) > 1:
        remedy = f"If they are replicates, stack the numbered ones: --stack '{name}={','.join(replicates)}'."
    return InputError(f"{where} no column {name!r}.", remedy)


def numeric_columns(
    data: Any, columns: Sequence[str], drop_invalid: bool = False
) -> tuple[pd.DataFrame, list[Doubt]]:
    """These columns as floats. A row with a bad value is an error or, if dropped, a doubt."""
    frame = as_frame(data)
    numbers = pd.DataFrame({name: floats(frame, name) for name in columns}, index=frame.index)
    invalid = ~np.isfinite(numbers.to_numpy(dtype=float))
    bad = invalid.any(axis=1)
    if not bad.any():
        return numbers, []
    if drop_invalid and not bad.all():
        return numbers[~bad], [dropped_rows(frame, bad)]
    row = int(bad.argmax())
    column = numbers.columns[invalid[row].argmax()]
    raise InputError(
        f"In {row_name(frame, row)}, column {column!r}: {str(frame[column].iloc[row])[:40]!r} is not a "
        f"finite number. {bad.sum():,} of {len(frame):,} rows have a bad value.",
        "Correct the data." if bad.all() else "Correct it, or leave such rows out with drop_invalid=True.",
    )


def dropped_rows(frame: pd.DataFrame, bad: np.ndarray) -> Doubt:
    return Doubt(
        "dropped-rows",
        f"Dropped {bad.sum():,} of {len(frame):,} rows for a bad value: {rows_named(frame, bad)}.",
        "Check why they are missing: leaving out values below a detection limit, say, biases the fit.",
    )


def row_name(frame: pd.DataFrame, position: int) -> str:
    """A row as the user knows it: by its line if it came from a file, otherwise by its index."""
    return f"{_row_word(frame)} {frame.index[position]}"


def rows_named(frame: pd.DataFrame, chosen: np.ndarray) -> str:
    return listing(_row_word(frame), frame.index[chosen].unique())


def listing(word: str, labels: Sequence[Any] | pd.Index) -> str:
    """Such as "line 4" or "lines 4, 7, 9", cut short if there are many."""
    shown = ", ".join(map(str, labels[:_LISTED])) + (", ..." if len(labels) > _LISTED else "")
    return f"{word}{'s' if len(labels) > 1 else ''} {shown}"


def _row_word(frame: pd.DataFrame) -> str:
    return "line" if frame.index.name == "line" else "row"


def one_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise missing_column("The data have", name, frame.columns)
    if isinstance(column := frame[name], pd.DataFrame):
        raise InputError(f"Several columns are named {name!r}.", "Give each its own name.")
    return column


def floats(frame: pd.DataFrame, name: str) -> np.ndarray:
    """A column, with NaN for each value that is not a number."""
    column = one_column(frame, name)
    if column.dtype.kind == "O":
        column = column.astype(object).map(_number_or_nan)
    if column.dtype.kind in "mMc":
        remedy = "Convert it to real numbers, such as days since the start."
        raise InputError(f"The column {name!r} holds {column.dtype} values.", remedy)
    return column.to_numpy(dtype=float, na_value=np.nan)


def label_of(value: object) -> str:
    # A column of whole numbers is often read as floats, and subject 3 is not subject 3.0.
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _number_or_nan(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan
