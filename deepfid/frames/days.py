"""A DataFrame's dates as a file's are read: as days since the earliest, which the column's unit names."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError
from deepfid.frames.columns import UNITS, loose_matches
from deepfid.frames.elapsed import HOURS, is_elapsed, read_hours

_SINCE, _DAY = "days since ", pd.Timedelta(days=1)
_SAMPLE_ROWS = 50  # tell what a column holds


def with_days(
    frame: pd.DataFrame, used: Collection[str], fitted: Mapping[str, str] | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The frame with numbers for any dates and durations in the columns that are `used`, and notes.

    `fitted` are the units of a fit, whose origins then hold.
    """
    units, notes = dict(frame.attrs.get(UNITS, {})), []
    for name in used:
        for column in [name] if name in frame else loose_matches(name, frame.columns):
            if isinstance(frame[column], pd.DataFrame) or (times := _times(frame[column])) is None:
                continue
            values, unit = times
            if fitted is not None:
                unit = _fitted_unit(name, unit, fitted, frame[column].dtype)
            frame, units[column] = frame.assign(**{column: _in_unit(values, unit)}), unit
            frame.attrs = {UNITS: units}
            notes.append(f"The column {column!r} was read as {unit}.")
    return frame, notes


def _times(column: pd.Series) -> tuple[pd.Series, str] | None:
    """A column of moments or durations, with the unit in which it is read. None for any other column."""
    kind = column.dtype.kind
    if kind in "fiubc":
        return None
    if kind not in "mM":
        column = column.astype(object)
        sample = column.dropna().iloc[:_SAMPLE_ROWS]
        if 2 * sum(is_elapsed(str(cell)) for cell in sample) > len(sample):
            kind = "m" if pd.api.types.infer_dtype(column) == "timedelta" else "text"
        elif pd.api.types.infer_dtype(column) in ("date", "datetime"):
            kind = "M"
        else:
            return None
    if kind == "text":
        hours = read_hours([str(cell) for cell in column], column.name)
        return pd.to_timedelta(pd.Series(hours, column.index), unit="h").dt.round("us"), HOURS
    if kind == "m":
        return pd.to_timedelta(column), "days"
    moments = pd.to_datetime(column, utc=True, errors="coerce").dt.tz_localize(None)
    return moments, _SINCE + str(moments.min()).removesuffix(" 00:00:00")


def _fitted_unit(name: str, unit: str, fitted: Mapping[str, str], dtype: object) -> str:
    """The fit's unit, if values that would be read in `unit` can be given in it."""
    wanted = fitted.get(name, "")
    if not (wanted.startswith(_SINCE) if unit.startswith(_SINCE) else wanted in ("days", HOURS)):
        raise InputError(f"{name!r} was not fitted as {dtype} values.", "Give numbers.")
    return wanted


def _in_unit(values: pd.Series, unit: str) -> np.ndarray:
    elapsed = values - pd.Timestamp(unit.removeprefix(_SINCE)) if unit.startswith(_SINCE) else values
    step = pd.Timedelta(hours=1) if unit == HOURS else _DAY
    return (elapsed / step).to_numpy(dtype=float, na_value=np.nan)
