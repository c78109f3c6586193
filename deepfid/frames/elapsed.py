"""Elapsed times as instruments write them, such as 26:00:22 or 1.02:00:00, as hours."""

import re
from collections.abc import Sequence

import numpy as np

from deepfid.base.errors import InputError

# Two parts, as in 14:30, could be hours and minutes or minutes and seconds, so three are needed.
_ELAPSED = re.compile(
    r"(?P<sign>-)?(?:(?P<days>\d{1,6})(?:(?P<worded> ?d(?:ays?)?,? \+?)|[.:-]))?"
    r"(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:[.,]\d+)?)"
)
_DAY = 24  # hours


def is_elapsed(cell: str) -> bool:
    return _ELAPSED.fullmatch(cell.strip()) is not None


def read_hours(cells: Sequence[str], column: str) -> np.ndarray:
    """NaN where a cell is no elapsed time."""
    hours = np.array([_hours(cell) for cell in cells])
    if _passes_midnight(hours[~np.isnan(hours)]):
        raise InputError(
            f"The times in column {column!r} seem to be times of day that run past midnight.",
            "Write the date too, as in 2024-03-01 23:30, or count on, as in 24:30:00.",
        )
    return hours


def _hours(cell: str) -> float:
    parts = _ELAPSED.fullmatch(cell.strip())
    if parts is None:
        return np.nan
    days = _DAY * int(parts["days"] or 0)
    rest = int(parts["hours"]) + int(parts["minutes"]) / 60 + float(parts["seconds"].replace(",", ".")) / 3600
    if not parts["sign"]:
        return days + rest
    # Python writes minus one hour as "-1 day, 23:00:00".
    return rest - days if parts["worded"] else -(days + rest)


def _passes_midnight(hours: np.ndarray) -> bool:
    """Whether times only fall from evening to morning. A second series would fall back to the start."""
    falls = np.flatnonzero(np.diff(hours) < 0)
    if not len(falls) or hours.max() >= _DAY:
        return False
    before, after = hours[falls], hours[falls + 1]
    return bool(np.all(before - after > _DAY / 2) and np.any(after < hours[0] - 1))
