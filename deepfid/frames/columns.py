"""The columns of a DataFrame that a model uses, as finite floats or as labels."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from deepfid.base import limits
from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError, InputError, suggest
from deepfid.frames.cells import is_missing, split_sign
from deepfid.frames.conversion import as_typed, narrow_float, to_pandas

_LISTED = 10  # rows in a message: enough to see a pattern
_BRACKETED_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
UNITS = "units"  # the key in a frame's `attrs` for the unit of each column that has one

LIMIT_ELSEWHERE = (
    "Only the response of a formula or a family can be a limit; a model of your own takes deepfid.Censored. "
    "Leaving such rows out would bias the fit."
)


class ForeignFrame(Protocol):
    """A frame of polars, pyarrow or another library that narwhals reads."""

    @property
    def columns(self) -> Any: ...


Columns = pd.DataFrame | Mapping[str, ArrayLike] | ForeignFrame


def as_frame(data: Any) -> pd.DataFrame:
    """A frame of any library or a mapping of columns, with its names spelt as a formula spells them."""
    try:
        frame = to_pandas(data)
    except (TypeError, ValueError) as error:
        remedy = "Give a DataFrame, or a dict of columns of one length. deepfid.read_table reads a file."
        raise InputError(f"The data are not a table ({error}).", remedy) from None
    if len(frame) == 0:
        raise InputError("The data have no rows.", "Check how they were read or selected.")
    if len(frame) > limits.ROWS:
        raise InputError(
            f"The data have {len(frame):,} rows; the limit is {limits.ROWS:,}.", "Fit fewer rows."
        )
    if (spelt := [unicodedata.normalize("NFC", str(name)) for name in frame.columns]) != list(frame.columns):
        frame = frame.set_axis(spelt, axis=1)
    units = data.attrs.get(UNITS) if isinstance(data, pd.DataFrame) else None
    return with_units(frame, units if isinstance(units, dict) else {})


def with_units(frame: pd.DataFrame, units: Mapping[str, Any]) -> pd.DataFrame:
    """pandas copies any `attrs` whenever a column is read, so a frame with no units has none."""
    frame.attrs = {UNITS: {name: str(unit) for name, unit in units.items()}} if units else {}
    return frame


def loose_matches(name: str, columns: Collection[str]) -> list[str]:
    """The columns that have this name but for case, or for a unit as in `Time (s)`."""
    key = name.casefold()
    return [c for c in columns if key in (c.casefold(), _BRACKETED_UNIT.sub("", c).casefold())]


def source_column(name: str, columns: Collection[str]) -> str:
    """The one column that a formula's name stands for."""
    matches = [name] if name in columns else loose_matches(name, columns)
    if len(matches) != 1:
        raise missing_column("The data have", name, columns)
    return matches[0]


def backquoted(name: str) -> str:
    """A column's name as a formula has it."""
    return name if name.isidentifier() else f"`{name}`"


def missing_column(where: str, name: str, columns: Collection[str]) -> InputError:
    """`where` opens the message, as "The data have" does."""
    numbered = re.compile(rf"{re.escape(name)}[ _.]?(rep)?[ _.]?\d+", re.I)
    remedy = suggest(name, columns)
    if len(replicates := [column for column in columns if numbered.fullmatch(str(column))]) > 1:
        remedy = f"If they are replicates, stack the numbered ones: --stack '{name}={','.join(replicates)}'."
    return InputError(f"{where} no column {name!r}.", remedy)


def numeric_columns(data: Any, columns: Sequence[str], labelled: Sequence[str]) -> pd.DataFrame:
    """These columns as floats, and any others in `labelled` as text. A bad value is an error."""
    return checked_columns(as_frame(data), columns, drop_invalid=False, labelled=labelled)[0]


def checked_columns(
    frame: pd.DataFrame, columns: Sequence[str], drop_invalid: bool, labelled: Sequence[str]
) -> tuple[pd.DataFrame, np.ndarray, list[Doubt]]:
    """As `numeric_columns`, with a mask of the rows to keep and a doubt about any that are to be dropped."""
    columns = list(dict.fromkeys(columns))
    values = np.array([floats(frame, name) for name in columns]).reshape(len(columns), len(frame)).T
    checked, invalid = pd.DataFrame(values, frame.index, columns, copy=False), ~np.isfinite(values)
    for name in dict.fromkeys(name for name in labelled if name not in columns):
        checked[name] = labels(frame, name)
        invalid = np.column_stack([invalid, checked[name] == ""])
    bad = invalid.any(axis=1)
    if not bad.any() or (drop_invalid and not bad.all()):
        return checked, ~bad, [dropped_rows(frame, bad)] if bad.any() else []
    row = int(bad.argmax())
    column = checked.columns[invalid[row].argmax()]
    cell = str(frame[column].iloc[row])
    remedy = (
        "Correct the data." if bad.all() else "Correct it, or leave such rows out with drop_invalid=True."
    )
    raise InputError(
        f"In {row_name(frame, row)}, column {column!r}: {cell[:40]!r} is not a "
        f"{'finite number' if column in columns else 'label'}. {bad.sum():,} of {len(frame):,} rows have a "
        "bad value.",
        LIMIT_ELSEWHERE if split_sign(cell)[0] else remedy,
    )


def refuse_labels(name: str, cells: Iterable[str]) -> None:
    """Refuse a column without a number that is used as numbers, as the g of R's `y ~ x + g` would be."""
    label = next((cell for cell in cells if not is_missing(cell)), "")
    if label[:1].isalpha():  # A number with a unit, such as 5mg, is no label.
        column = backquoted(name)
        raise InputError(
            f"The column {name!r} holds labels, such as {label[:40]!r}, where numbers are needed.",
            f"In a formula, give each label its own parameter, as in a[{column}] + b*x, or single one out, "
            f'as in c*({column} == "{label[:40]}").',
        )


def labels(frame: pd.DataFrame, name: str) -> np.ndarray:
    """A column as text, which is empty for a missing value."""
    column = one_column(frame, name)
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):  # The cells are lists or records.
        codes, values = pd.factorize(column.astype(object).map(str, na_action="ignore"))
    return np.array([*map(tidy_label, values), ""], dtype=object)[codes]


def tidy_label(value: object) -> str:
    return unicodedata.normalize("NFC", label_of(value).strip())


def require(
    frame: pd.DataFrame, good: Any, problem: str, remedy: str, error: type[DeepfidError] = InputError
) -> None:
    """Refuse the first row that is not good, by its name."""
    if not good.all():
        raise error(f"In {row_name(frame, int(np.argmin(good.tolist())))}, {problem}.", remedy)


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
    if (precision := narrow_float(column.dtype)) is not None:
        typed = as_typed(column.to_numpy(dtype=float, na_value=np.nan), precision)
        return pd.Series(typed, column.index, name=name)
    return column


def floats(frame: pd.DataFrame, name: str) -> np.ndarray:
    """A column, with NaN for each value that is not a number."""
    column = one_column(frame, name)
    if column.dtype.kind in "OSUV":
        column = column.astype(object).map(_number_or_nan)
    if column.dtype.kind in "mMc":
        remedy = "Convert it to real numbers, such as days since the start."
        raise InputError(f"The column {name!r} holds {column.dtype} values.", remedy)
    return column.to_numpy(dtype=float, na_value=np.nan)


def label_of(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, np.float32 | np.float16):
        value = float(str(value))
    # A column of whole numbers is often read as floats, and subject 3 is not subject 3.0.
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _number_or_nan(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan
