"""The columns of a DataFrame that a model uses, as finite floats."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from deepfid.base import limits
from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, suggest

_LISTED = 10  # rows in a message: enough to see a pattern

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
    return frame.rename(columns=lambda name: unicodedata.normalize("NFC", str(name)))


def numeric_columns(
    data: Any, columns: Sequence[str], drop_invalid: bool = False
) -> tuple[pd.DataFrame, list[Doubt]]:
    """These columns as floats. A row with a bad value is an error or, if dropped, a doubt."""
    frame = as_frame(data)
    numbers = pd.DataFrame({name: _floats(frame, name) for name in columns}, index=frame.index)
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
    dropped = listing(_row_word(frame), frame.index[bad])
    return Doubt(
        "dropped-rows",
        f"Dropped {bad.sum():,} of {len(frame):,} rows for a bad value: {dropped}.",
        "Check why they are missing: leaving out values below a detection limit, say, biases the fit.",
    )


def row_name(frame: pd.DataFrame, position: int) -> str:
    """A row as the user knows it: by its line if it came from a file, otherwise by its index."""
    return f"{_row_word(frame)} {frame.index[position]}"


def listing(word: str, labels: Sequence[Any] | pd.Index) -> str:
    """Such as "line 4" or "lines 4, 7, 9", cut short if there are many."""
    shown = ", ".join(map(str, labels[:_LISTED])) + (", ..." if len(labels) > _LISTED else "")
    return f"{word}{'s' if len(labels) > 1 else ''} {shown}"


def _row_word(frame: pd.DataFrame) -> str:
    return "line" if frame.index.name == "line" else "row"


def _floats(frame: pd.DataFrame, name: str) -> np.ndarray:
    if name not in frame.columns:
        raise InputError(f"The data have no column {name!r}.", suggest(name, frame.columns))
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"Several columns are named {name!r}.", "Give each its own name.")
    if column.dtype.kind == "O":
        column = column.astype(object).map(_number_or_nan)
    if column.dtype.kind in "mMc":
        remedy = "Convert it to real numbers, such as days since the start."
        raise InputError(f"The column {name!r} holds {column.dtype} values.", remedy)
    return column.to_numpy(dtype=float, na_value=np.nan)


def _number_or_nan(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan
