"""Choosing rows with a condition such as `dose > 0 & state == "treated"`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, suggest
from deepfid.formula.syntax.parser import parse_condition
from deepfid.formula.syntax.tree import Number, Tree, names, rewrite, tested_labels
from deepfid.formula.syntax.values import evaluate
from deepfid.frames.columns import floats, labels, one_column, row_name, tidy_label
from deepfid.frames.conversion import like_column, narrow_float
from deepfid.frames.spellings import spelling_doubts


class Selection(NamedTuple):
    kept: np.ndarray  # a mask of rows
    note: str
    doubts: list[Doubt]


def frame_where(frame: pd.DataFrame, condition: str | None) -> tuple[pd.DataFrame, list[str], list[Doubt]]:
    """The rows that meet the condition, if there is one, with notes and doubts."""
    if condition is None:
        return frame, [], []

    def text(name: str) -> pd.Series:
        return pd.Series(np.where(one_column(frame, name).isna(), "NA", labels(frame, name)), dtype=object)

    selection = rows_where(condition, frame, lambda name: floats(frame, name), text)
    return frame[selection.kept], [selection.note], selection.doubts


def rows_where(
    condition: str,
    rows: pd.DataFrame,
    numbers: Callable[[str], np.ndarray],
    text: Callable[[str], pd.Series],
) -> Selection:
    """The `rows` that meet the condition.

    The two functions give a column by name: as floats, with NaN for a bad value, and as text.
    """
    try:
        tree = parse_condition(condition)
    except InputError as error:
        raise InputError(f"In the condition on rows: {error.cause}", error.remedy) from None
    try:
        values = {name: numbers(name) for name in names(tree)}
    except InputError as error:
        raise InputError(
            error.cause, f'{error.remedy} A label goes in quotes, as in state == "treated".'
        ) from None
    tests, doubts = tested_labels(tree), []
    for column in dict.fromkeys(test.column for test in tests):
        cells = text(column).to_numpy(dtype=object)
        tested = {test.name: tidy_label(test.label) for test in tests if test.column == column}
        for key, label in tested.items():
            values[key] = (cells == label).astype(float)
            if not values[key].any():
                cause = f"The column {column!r} has no label {label!r}."
                raise InputError(cause, suggest(label, pd.unique(cells)))
        doubts += spelling_doubts(rows, column, cells, tested.values())
    met = np.broadcast_to(evaluate(_at_precision_of(rows, tree), values).numpy(), len(rows))
    if np.isnan(met).any():
        raise InputError(
            f"In {row_name(rows, int(np.isnan(met).argmax()))}, the condition meets what is not a number.",
            'Correct it, or leave such rows out by their text, as in y != "NA" & y > 0.',
        )
    if not met.any():
        raise InputError(f"No row meets the condition {condition[:80]!r}.", "Check its values and its signs.")
    note = f"{int(met.sum()):,} of {len(rows):,} rows meet the condition {condition}."
    return Selection(met == 1, note, doubts)


def _at_precision_of(rows: pd.DataFrame, tree: Tree) -> Tree:
    """A number printed from a float32 column, such as 0.30000001192092896, still equals its value."""
    precisions = (narrow_float(rows[name].dtype) for name in names(tree) if name in rows)
    precision = next((dtype for dtype in precisions if dtype is not None), None)

    def matched(leaf: Tree) -> Tree:
        if precision is None or not isinstance(leaf, Number):
            return leaf
        return Number(like_column(leaf.value, precision).item())

    return rewrite(tree, matched)
