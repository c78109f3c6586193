"""A DataFrame's dates as a file's are read: as days since the earliest, which the column's unit names."""

from collections.abc import Collection, Mapping

import pandas as pd

from deepfid.base.errors import InputError
from deepfid.models.columns import UNITS, loose_matches

_SINCE, _DAY = "days since ", pd.Timedelta(days=1)


def with_days(
    frame: pd.DataFrame, used: Collection[str], fitted: Mapping[str, str] | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The frame with numbers for any dates and durations in the columns that are `used`, and notes.

    `fitted` are the units of a fit, whose origins then hold.
    """
    units, notes = dict(frame.attrs.get(UNITS, {})), []
    for name in used:
        for column in [name] if name in frame else loose_matches(name, frame.columns):
            values = frame[column]
            if isinstance(values, pd.DataFrame) or values.dtype.kind not in "mM":
                continue
            unit = "days"
            if values.dtype.kind == "M":
                values = pd.to_datetime(values, utc=True).dt.tz_localize(None)
                unit = _SINCE + str(values.min()).removesuffix(" 00:00:00")
            if fitted is not None:
                own = fitted.get(name, "")
                if not (own.startswith(_SINCE) if _SINCE in unit else own == unit):
                    raise InputError(f"{name!r} was not fitted as {values.dtype} values.", "Give numbers.")
                unit = own
            elapsed = values - pd.Timestamp(unit.removeprefix(_SINCE)) if _SINCE in unit else values
            frame, units[column] = frame.assign(**{column: elapsed / _DAY}), unit
            frame.attrs = {UNITS: units}
            notes.append(f"The column {column!r} was read as {unit}.")
    return frame, notes
