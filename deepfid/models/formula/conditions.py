"""Choosing rows with a condition such as `dose > 0 & state == "treated"`."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError, suggest
from deepfid.models.columns import Columns, as_frame, floats, label_of, one_column, row_name
from deepfid.models.formula.parser import parse_condition
from deepfid.models.formula.tree import HasLabel, names, nodes
from deepfid.models.formula.values import evaluate


def frame_where(data: Columns, condition: str | None) -> tuple[Columns, list[str]]:
    """The rows of a DataFrame or a dict that meet the condition, if there is one, and notes."""
    if condition is None:
        return data, []
    frame = as_frame(data)

    def labels(name: str) -> pd.Series:
        column = one_column(frame, name)
        return column.astype(object).map(label_of).where(column.notna(), "NA")

    kept, note = rows_where(condition, frame, lambda name: floats(frame, name), labels)
    return frame[kept], [note]


def rows_where(
    condition: str,
    rows: pd.DataFrame,
    numbers: Callable[[str], np.ndarray],
    labels: Callable[[str], pd.Series],
) -> tuple[np.ndarray, str]:
    """A mask of the `rows` that meet the condition, and a note on them.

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
    for node in nodes(tree):
        if isinstance(node, HasLabel):
            column = labels(node.column)
            values[node.name] = (column == node.label).to_numpy(dtype=float, na_value=0)
            if not values[node.name].any():
                cause = f"The column {node.column!r} has no label {node.label!r}."
                raise InputError(cause, suggest(node.label, column.unique()))
    met = np.broadcast_to(evaluate(tree, values).numpy(), len(rows))
    if np.isnan(met).any():
        raise InputError(
            f"In {row_name(rows, int(np.isnan(met).argmax()))}, the condition meets what is not a number.",
            'Correct it, or leave such rows out by their text, as in y != "NA" & y > 0.',
        )
    if not met.any():
        raise InputError(f"No row meets the condition {condition[:80]!r}.", "Check its values and its signs.")
    return met == 1, f"{int(met.sum()):,} of {len(rows):,} rows meet the condition {condition}."
