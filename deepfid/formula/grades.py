"""A response of ordered grades, read as their numbers from 0."""

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError, suggest
from deepfid.families.support import Support
from deepfid.formula.responses import Recorded, Responses, read_responses
from deepfid.frames.cells import is_missing
from deepfid.frames.columns import floats, labels, one_column, require, tidy_label

MOST_GRADES = 30  # the work grows as their square, and so many are as good as a measurement
_EXAMPLE = "List them from the lowest to the highest with --order."


def stated_order(order: Any) -> tuple[str, ...] | None:
    """The option `order`, as labels."""
    if order is None:
        return None
    is_list = isinstance(order, Iterable) and not isinstance(order, str | Set | Mapping)
    grades = tuple(map(tidy_label, order)) if is_list else ()
    if not 1 < len(grades) == len(set(grades) - {""}):
        raise InputError(f"order is {str(order)[:80]}.", "List two or more grades, each once, lowest first.")
    return grades


def read_grades(
    table: pd.DataFrame, column: str, order: Sequence[str] | None, recorded: Recorded, *how: Any
) -> tuple[Responses, tuple[str, ...]]:
    """As `read_responses`, and the grades that occur, which are those that are numbered."""
    if recorded != Recorded(count=recorded.count):
        raise InputError("Grades cannot be censored or rounded.", "Leave out all such options but count.")
    cells = pd.Series(labels(table, column))
    order = order or _natural_order(table, column, cells)
    places = cells.map({grade: float(place) for place, grade in enumerate(order)}).to_numpy()
    known = ~np.isnan(places) | cells.map(is_missing).to_numpy()
    stranger = cells[known.argmin()]
    require(table, known, f"the grade {stranger[:40]!r} is not in the order", suggest(stranger, order))
    read = read_responses(table.assign(**{column: places}), column, Support.GRADE, recorded, *how)
    seen, numbers = np.unique(read.ends[:, 0].astype(int), return_inverse=True)
    grades = tuple(order[place] for place in seen)
    if not 1 < len(grades) <= MOST_GRADES:
        raise InputError(
            f"{column!r} has {len(grades):,} grade(s), and ordinal noise takes 2 to {MOST_GRADES}.",
            "One grade shows no effect. Fit very many as numbers, or join some.",
        )
    unseen = [grade for grade in order if grade not in grades]
    notes = [f"No row has the grade {grade!r}, so it was merged with its neighbour." for grade in unseen]
    frame, ends = read.frame.assign(**{column: 1.0 * numbers}), np.column_stack([1.0 * numbers] * 2)
    return read._replace(frame=frame, ends=ends, notes=[*read.notes, *notes]), grades


def _natural_order(table: pd.DataFrame, column: str, cells: pd.Series) -> Sequence[str]:
    """That of an ordered categorical column, or of numbers."""
    kind = one_column(table, column).dtype
    if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        return [tidy_label(label) for label in kind.categories]
    distinct = cells[~cells.map(is_missing)].drop_duplicates()
    values = floats(table, column)[distinct.index]
    if np.isnan(values).any():
        listed = ", ".join(repr(label[:40]) for label in sorted(distinct)[:MOST_GRADES])
        raise InputError(f"The grades in {column!r} have no stated order: {listed}.", _EXAMPLE)
    if len(set(values)) < len(values):
        raise InputError(f"A grade in {column!r} is spelt in two ways, as 1 and 1.0 are.", "Spell it in one.")
    return distinct.iloc[values.argsort()].tolist()
