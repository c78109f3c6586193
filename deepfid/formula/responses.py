"""What each row says of its response: a value, a limit, a range, or one of two labels.

The result is the least and the greatest value that each response may have had.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepfid.base import limits
from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError
from deepfid.families.censoring import is_ceiling, shown_at
from deepfid.families.support import Support
from deepfid.frames.binary import outcome_words, read_outcomes, read_status
from deepfid.frames.cells import is_missing, split_sign
from deepfid.frames.columns import (
    checked_columns,
    floats,
    labels,
    loose_matches,
    one_column,
    refuse_labels,
    require,
)
from deepfid.frames.conversion import like_column, narrow_float

_OFF_GRID = 1e-3  # of a step: more than a typed number loses, and less than a finer step would show


@dataclass(frozen=True)
class Recorded:
    """How the responses were taken down. Text names a column."""

    event: str | None = None
    limit: float | str | None = None
    resolution: float | None = None
    upper: str | None = None
    count: str | None = None

    def __post_init__(self) -> None:
        for name in ("event", "upper", "count"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} is a {type(getattr(self, name)).__name__}.", "Name a column.")
        if not (isinstance(self.limit, str | None) or is_number(self.limit)):
            raise InputError(f"The limit is {self.limit!r}.", "Give a finite number, or name a column.")
        if not (self.resolution is None or (is_number(self.resolution) and self.resolution > 0)):
            raise InputError(f"The resolution is {self.resolution!r}.", "Give the step of rounding, above 0.")
        if self.upper is not None and (self.event is not None or self.resolution is not None):
            remedy = (
                "Give the upper ends alone: empty for a unit still running, and equal for an exact value."
            )
            raise InputError("upper cannot be joined with event or resolution.", remedy)

    @property
    def columns(self) -> list[str]:
        return [given for item in fields(self) if isinstance(given := getattr(self, item.name), str)]


class Responses(NamedTuple):
    """The usable rows. In `frame` a censored response stands as its limit, or as the middle of its range."""

    frame: pd.DataFrame
    places: np.ndarray  # (m,): where each row was in the table
    ends: np.ndarray  # (m, 2)
    limit: np.ndarray | None
    notes: list[str]
    doubts: list[Doubt]


def read_responses(
    table: pd.DataFrame,
    column: str,
    support: Support,
    recorded: Recorded,
    others: Sequence[str] = (),
    labelled: Sequence[str] = (),
    drop_invalid: bool = False,
) -> Responses:
    """The response `column`, with further columns of numbers and of labels."""
    precision = narrow_float(table[column].dtype) if list(table.columns).count(column) == 1 else None
    table, (values, signs, notes) = table.copy(deep=False), _values(table, column, support)
    for name in others:
        if name != column and np.isnan(floats(table, name)).all():
            refuse_labels(name, labels(table, name))
    ends = _ends(table, values, signs, support, recorded)
    if recorded.upper is not None or signs.any() or notes:
        shown = shown_at(ends)
        table[column] = one_column(table, column).astype(object).where(~np.isfinite(shown), shown)
    if recorded.event is not None:
        table[recorded.event], status_notes = read_status(table, recorded.event)
        notes += status_notes
    numbers = [column, *others, *(name for name in recorded.columns if name != recorded.upper)]
    frame, kept, doubts = checked_columns(table, list(dict.fromkeys(numbers)), drop_invalid, labelled)
    places = np.flatnonzero(kept)
    if recorded.count is not None:
        places = places.repeat(_repeats(frame[kept], recorded.count))
    if recorded.count is not None or not kept.all():
        frame, ends = frame.iloc[places], ends[places]
    require(frame, ends[:, 0] <= ends[:, 1], "the upper end is below the lower one", "Correct the row.")
    _check_support(frame, column, ends, support, recorded)
    ends, limit = _censor(frame, ends, support, recorded, notes, precision)
    if recorded.resolution is not None:
        ends = _round(frame, ends, support, recorded.resolution)
    return Responses(frame, places, ends, limit, notes, doubts)


def with_outcomes(
    table: pd.DataFrame, response: Sequence[str], support: Support
) -> tuple[pd.DataFrame, list[str]]:
    """The table with its outcomes' labels as 1 and 0, and notes. `response` holds the names left of ~.

    This must come before the table is split into groups, as a group may hold only one of the labels.
    """
    if support is not Support.SUCCESSES or len(response) != 1:
        return table, []
    columns = response if response[0] in table else loose_matches(response[0], table.columns)
    if len(columns) != 1:  # Reading a group names the fault.
        return table, []
    values, _, notes = _values(table, columns[0], support)
    return (table.assign(**{columns[0]: values}) if notes else table), notes


def entries(frame: pd.DataFrame, entry: float | str, ends: np.ndarray) -> np.ndarray:
    """(m,): the age at which each unit came under watch, from a column or a number."""
    ages = np.full(len(frame), frame[entry] if isinstance(entry, str) else entry, dtype=float)
    require(
        frame, ages >= 0, "the entry is below 0", "Give it on the lifetime's own scale, with 0 for birth."
    )
    exits = np.where(np.isinf(ends[:, 1]), ends[:, 0], ends[:, 1])
    good = (ages < exits) | (ages == ends[:, 0])
    problem = f"the entry, {ages[good.argmin()]:g}, is after the exit, {exits[good.argmin()]:g}"
    remedy = "Correct the row, or leave it out with --where. The response must be the age at exit."
    require(frame, good, problem, remedy)
    return ages


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _values(table: pd.DataFrame, column: str, support: Support) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Numbers, with NaN for a bad cell; the sign before each; and notes on any labels."""
    values, signs = floats(table, column).copy(), np.full(len(table), "", dtype=object)
    if not np.isnan(values).any() or table[column].dtype.kind in "fiub":
        return values, signs, []
    cells, rows = labels(table, column), np.flatnonzero(np.isnan(values))
    signs[rows], rests = zip(*map(split_sign, cells[rows]), strict=True)
    values[rows] = floats(pd.DataFrame({column: rests}, dtype=object), column)
    words = sorted(set(outcome_words(cells).values())) if np.isnan(values).all() else []
    takes_labels = support is Support.SUCCESSES
    if not words or (len(words) > 2 and not takes_labels):
        return values, signs, []
    if len(words) > 2 or not takes_labels:
        listed = ", ".join(repr(word[:20]) for word in words[:5])
        remedy = "Use two labels." if takes_labels else "For two outcomes, choose the noise 'binomial'."
        raise InputError(f"The response {column!r} holds the labels {listed}.", remedy)
    values, notes = read_outcomes(table, column)
    return values, signs, notes


def _ends(
    table: pd.DataFrame, values: np.ndarray, signs: np.ndarray, support: Support, recorded: Recorded
) -> np.ndarray:
    lower, upper = values.copy(), values.copy()
    if signs.any():
        # More than 5 counts are 6 or more.
        lower += support.discrete * (signs == ">")
        upper -= support.discrete * (signs == "<")
        lower[np.isin(signs, ("<", "<="))] = -math.inf
        upper[np.isin(signs, (">", ">="))] = math.inf
    if recorded.upper is not None:
        is_open = [is_missing(cell) for cell in labels(table, recorded.upper)]
        upper = np.where(is_open, upper + math.inf, floats(table, recorded.upper))
        problem = f"the upper end in {recorded.upper!r} is not a number"
        require(table, ~np.isnan(upper) | np.isnan(values), problem, "Leave it empty if there is none.")
        lower[np.isnan(lower) & np.isfinite(upper) & (signs == "")] = -math.inf
    return np.column_stack([lower, upper])


def _repeats(frame: pd.DataFrame, column: str) -> np.ndarray:
    counts = frame[column].to_numpy()
    problem = f"the count of rows in {column!r} is not a whole number from 0"
    require(frame, (counts >= 0) & (counts == counts.round()), problem, "Give how often the row occurred.")
    if not 0 < counts.sum() <= limits.ROWS:
        raise InputError(
            f"The column {column!r} counts {counts.sum():,.0f} rows.", f"Give 1 to {limits.ROWS:,} in all."
        )
    return counts.astype(int)


def _check_support(
    frame: pd.DataFrame, column: str, ends: np.ndarray, support: Support, recorded: Recorded
) -> None:
    if support is Support.ANY:
        return
    lower, upper = ends.T
    good = (upper >= 0) & ((lower >= 0) | np.isinf(lower))
    remedy = "Correct it, or choose another kind of noise or family."
    if support.discrete:
        good &= (ends == ends.round()).all(1)
        remedy = "Give the count itself, not a share or a rate: the trials or the exposure go in the model."
    elif support is Support.PROPORTION:
        good = _are_proportions(frame, ends, recorded)
        remedy = proportion_remedy(frame[column].iloc[good.argmin()])
    elif support is Support.POSITIVE and recorded.resolution is None:
        good &= (upper > 0) | (recorded.event is not None and frame[recorded.event].to_numpy() == 0)
        if ends[good.argmin(), 1] == 0:
            remedy = f"If it was too small to measure, write its limit, as in <0.5. Else: {remedy}"
    value = frame[column].iloc[good.argmin()]
    require(frame, good, f"the value is {value:g}, but {column!r} must be {support.value}", remedy)


def _are_proportions(frame: pd.DataFrame, ends: np.ndarray, recorded: Recorded) -> np.ndarray:
    """Whether each row stands for some values strictly between 0 and 1, and names no limit outside."""
    lower, upper = ends.T
    exact = lower == upper
    limits_inside = (np.isinf(ends) | ((ends >= 0) & (ends <= 1))).all(1)
    half_step = np.where(exact, (recorded.resolution or 0.0) / 2, 0.0)
    running = recorded.event is not None and frame[recorded.event].to_numpy() == 0
    return (
        (exact | limits_inside)
        & (lower - half_step < 1)
        & ((upper + half_step > 0) | (running & (lower == 0)))
    )


def proportion_remedy(value: float) -> str:
    """For a response that is not strictly between 0 and 1."""
    if value in (0, 1):
        example = ">0.99" if value else "<0.01"
        return (
            f"If it was rounded, give the step with --resolution. If it was too near {value:g} to measure, "
            f"write its limit, as in {example}. If it is a count out of a total, give the count, with "
            "binomial or betabinomial and its trials. If it has a cause of its own, fit its chance as "
            "binomial and the other rows as beta. Do not move it inward: the fit would depend on how far."
        )
    hint = "If these are percentages, divide them by 100. Else: " if 1 < value <= 100 else ""
    return f"{hint}Correct it, or choose another kind of noise or family."


def _censor(
    frame: pd.DataFrame,
    ends: np.ndarray,
    support: Support,
    recorded: Recorded,
    notes: list[str],
    precision: np.dtype | None,
) -> tuple[np.ndarray, np.ndarray | None]:
    """The ends after `event` and `limit`, and each row's limit. `precision` is that of narrow responses."""
    ends = ends.copy()
    if recorded.event is not None:
        running = frame[recorded.event].to_numpy() == 0
        problem = "the status says that the unit outlasted a value that it is said to be below"
        require(frame, ~(running & np.isinf(ends[:, 0])), problem, "Correct one of the two.")
        ends[running, 0] += support.discrete * np.isfinite(ends[running, 1])
        ends[running, 1] = math.inf
    if recorded.limit is None:
        return ends, None
    given = frame[recorded.limit].to_numpy() if isinstance(recorded.limit, str) else recorded.limit
    if precision is None:
        precision = narrow_float(getattr(given, "dtype", None))
    if precision is not None:
        given = like_column(given, precision)
    limit, exact = np.full(len(ends), given, dtype=float), ends[:, 0] == ends[:, 1]
    reached = exact & (ends[:, 0] == limit) & (recorded.event is None)
    if reached.all():
        raise InputError("Every value is at its limit.", "Say on which side they lie, as in <0.5 or >220.")
    above = is_ceiling(ends, limit)
    side, other = ("below", "above") if above else ("above", "below")
    problem = f"the value is {other} its limit, and most are {side} theirs"
    within = ~exact | (ends[:, 0] <= limit if above else ends[:, 0] >= limit)
    require(frame, within, problem, "Correct the value or the limit.")
    if reached.any():
        ends[reached, int(above)] = math.inf if above else -math.inf
        notes.append(f"{reached.sum():,} values that equal their limit were taken to lie at or {other} it.")
    return ends, limit


def _round(frame: pd.DataFrame, ends: np.ndarray, support: Support, step: float) -> np.ndarray:
    if support.discrete:
        raise InputError("Counts have no resolution.", "Leave it out.")
    exact = ends[:, 0] == ends[:, 1]
    first = ends[exact.argmax(), 0]
    steps = (np.where(exact, ends[:, 0], first) - first) / step
    problem = f"the value is not a whole number of steps of {step:g} from the first"
    require(frame, ~(np.abs(steps - steps.round()) > _OFF_GRID), problem, "Give the step of the rounding.")
    return ends + np.outer(exact, [-step / 2, step / 2])
