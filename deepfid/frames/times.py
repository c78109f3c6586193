"""Dates and durations as numbers. The unit of dates names their origin: "days since 2024-03-01"."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError
from deepfid.frames.cells import mostly
from deepfid.frames.columns import UNITS, loose_matches
from deepfid.frames.dates import is_date, read_dates
from deepfid.frames.elapsed import is_elapsed, read_hours

HOURS, _DAYS, _SINCE = "hours", "days", "days since "
_LENGTHS = {HOURS: pd.Timedelta(hours=1), _DAYS: pd.Timedelta(days=1)}


def read_times(column: pd.Series | list[str], name: str, unit: str = "") -> tuple[np.ndarray, str] | None:
    """Dates or durations as numbers, with NaN for a bad value, and their unit. None for any other column.

    They come in `unit` if that suits them. Otherwise dates count from the earliest.
    """
    if isinstance(column, pd.Series):
        if column.dtype.kind in "fiubc":
            return None
        kind = pd.api.types.infer_dtype(column if column.dtype.kind in "mM" else column.astype(object))
        if kind.startswith("date"):
            return _days_since(pd.to_datetime(column, utc=True, errors="coerce").dt.tz_localize(None), unit)
        if kind.startswith("timedelta"):
            unit = unit if unit in _LENGTHS else _DAYS
            return (pd.to_timedelta(column) / _LENGTHS[unit]).to_numpy(dtype=float, na_value=np.nan), unit
        column = [str(cell) for cell in column.astype(object).where(column.notna(), "")]
    if mostly(is_date, column):
        return _days_since(pd.Series(read_dates(column, name)), unit)
    if mostly(is_elapsed, column):
        unit = unit if unit in _LENGTHS else HOURS
        return read_hours(column, name) / (_LENGTHS[unit] / _LENGTHS[HOURS]), unit
    return None


def with_days(
    frame: pd.DataFrame, used: Collection[str], fitted: Mapping[str, str] | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The frame with numbers for any dates and durations in the columns that are `used`, and notes.

    `fitted` are the units of a fit, whose origins then hold.
    """
    units, notes = dict(frame.attrs.get(UNITS, {})), []
    for name in used:
        wanted = (fitted or {}).get(name, "")
        for column in [name] if name in frame else loose_matches(name, frame.columns):
            cells = frame[column]
            if isinstance(cells, pd.DataFrame) or (times := read_times(cells, column, wanted)) is None:
                continue
            values, units[column] = times
            if fitted is not None and units[column] != wanted:
                raise InputError(f"{name!r} was not fitted as {cells.dtype} values.", "Give numbers.")
            frame = frame.assign(**{column: values})
            frame.attrs = {UNITS: units}
            notes.append(f"The column {column!r} was read as {units[column]}.")
    return frame, notes


def _days_since(moments: pd.Series, unit: str) -> tuple[np.ndarray, str]:
    if not unit.startswith(_SINCE):
        unit = _SINCE + str(moments.min()).removesuffix(" 00:00:00")
    elapsed = moments - pd.Timestamp(unit.removeprefix(_SINCE))
    return (elapsed / _LENGTHS[_DAYS]).to_numpy(dtype=float, na_value=np.nan), unit
