"""A column of dates, with or without times of day, as days since the earliest."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np

from deepfid.base.errors import InputError

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})([-/. ])(\d\d?|[a-z]{3,9})(?:,? |\2)(\d{4}|\d\d?)"
    r"(?:[t ]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|[+-]\d\d:?\d\d)?)?"
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = timedelta(days=1)


def is_date(cell: str) -> bool:
    return _parts(cell) is not None


def read_dates(cells: list[str], column: str, origin: datetime | None) -> tuple[np.ndarray, datetime]:
    """Days since `origin`, by default the earliest date, and that origin. NaN where a cell is no date."""
    parts = [_parts(cell) for cell in cells]
    readings = [[_moment(part, day_first) for part in parts] for day_first in (True, False)]
    valid = [sum(moment is not None for moment in reading) for reading in readings]
    # With points between its numbers, a date has its day first wherever it is written.
    dotted = all(part[2] == "." for part in parts if part)
    if valid[0] == valid[1] and readings[0] != readings[1] and not dotted:
        raise InputError(
            f"The dates in column {column!r} are ambiguous, as the day or the month may come first.",
            "Write them as 2024-03-01.",
        )
    moments = readings[valid[1] > valid[0] and not dotted]
    origin = origin or min(filter(None, moments), default=_EPOCH)
    return np.array([np.nan if moment is None else (moment - origin) / _DAY for moment in moments]), origin


def written(moment: datetime) -> str:
    return moment.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")


def _parts(cell: str) -> re.Match[str] | None:
    """A year of two digits could stand at either end, so it is not read."""
    found = _DATE.fullmatch(cell.strip().lower())
    has_year = found and any(len(found[end]) == 4 and found[end].isdigit() for end in (1, 4))
    return found if has_year else None


def _moment(parts: re.Match[str] | None, day_first: bool) -> datetime | None:
    if parts is None:
        return None
    first, _, second, third, hour, minute, seconds, half, zone = parts.groups()
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif second.isalpha() or (day_first and first.isdigit()):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        hours = int(hour or 0) if half is None else int(hour) % 12 + 12 * (half == "pm")
        offset = datetime.strptime(zone.upper(), "%z").tzinfo if zone else UTC
        moment = datetime(int(year), number, int(day), hours, int(minute or 0), tzinfo=offset)
        return moment + timedelta(seconds=float(seconds or 0))
    except (ValueError, OverflowError):
        return None
