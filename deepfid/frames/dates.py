"""Dates as people write them, with or without times of day."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np

from deepfid.base.errors import InputError

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})([-/. ])(\d\d?|[a-z]{3,9})(?:,? |\2)(\d{4}|\d\d?)"
    r"(?:[t ]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|[+-]\d\d:?\d\d)?)?"
)


def is_date(cell: str) -> bool:
    return _parts(cell) is not None


def read_dates(cells: list[str], column: str) -> np.ndarray:
    """Moments in UTC, with NaT where a cell is no date."""
    parts = [_parts(cell) for cell in cells]
    day_first = [_moment(part, day_first=True) for part in parts]
    month_first = [_moment(part, day_first=False) for part in parts]
    # A date with points between its numbers has its day first in every country.
    dotted = all(part[2] == "." for part in parts if part)
    if not dotted and day_first.count(None) == month_first.count(None) and day_first != month_first:
        raise InputError(
            f"The dates in column {column!r} are ambiguous, as the day or the month may come first.",
            "Write them as 2024-03-01.",
        )
    moments = month_first if not dotted and month_first.count(None) < day_first.count(None) else day_first
    return np.array(moments, dtype="datetime64[us]")


def _parts(cell: str) -> re.Match[str] | None:
    """A year of two digits could stand at either end, so it is not read."""
    match = _DATE.fullmatch(cell.strip().lower())
    has_year = match and any(len(match[end]) == 4 and match[end].isdigit() for end in (1, 4))
    return match if has_year else None


def _moment(parts: re.Match[str] | None, day_first: bool) -> datetime | None:
    if parts is None:
        return None
    first, _, second, third, hour, minute, seconds, am_pm, zone = parts.groups()
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif second.isalpha() or (day_first and first.isdigit()):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    try:
        month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        hours = int(hour or 0)
        if am_pm is not None:
            hours = hours % 12 + (12 if am_pm == "pm" else 0)
        offset = datetime.strptime(zone.upper(), "%z").tzinfo if zone else UTC
        moment = datetime(int(year), month_number, int(day), hours, int(minute or 0), tzinfo=offset)
        return (moment + timedelta(seconds=float(seconds or 0))).astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return None
