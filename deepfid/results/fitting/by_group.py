"""Fit each group of rows. A group that fails does not cost the others their result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from deepfid.base import limits
from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError, InputError, suggest
from deepfid.base.seeds import stream
from deepfid.models.columns import as_frame, label_of, row_name
from deepfid.results.fit import Fit
from deepfid.results.groups import Groups


def fit_groups(data: Any, by: str, fit_rows: Callable[[pd.DataFrame, int], Fit], seed: int = 0) -> Groups:
    """Call `fit_rows(rows, seed)` for each value of the column `by`.

    Each group has its own seed, made from its name. Draws of two groups are thus independent, so that
    their difference has the right spread, and no group's result depends on which others there are.
    """
    seed = limits.whole_number("seed", seed, 0, 2**63 - 1)
    frame = as_frame(data)
    fits, errors = {}, {}
    for group, rows in frame.groupby(_group_names(frame, by).to_numpy(), sort=False):
        try:
            fits[group] = replace(
                fit_rows(rows, int(stream(seed, "group", group).integers(2**31))), group=group
            )
        except DeepfidError as error:
            errors[group] = error
    if not fits:
        group, first = next(iter(errors.items()))
        raise type(first)(f"No group could be fitted. In {by} = {group}: {first.cause}", first.remedy)
    failures = [
        Doubt("group-failed", f"Group {group} has no result. {error.cause}", error.remedy)
        for group, error in errors.items()
    ]
    return Groups(by, fits, failures, seed)


def _group_names(frame: pd.DataFrame, by: str) -> pd.Series:
    if not isinstance(by, str) or list(frame.columns).count(by) != 1:
        raise InputError(f"The data have no single column {by!r} to group by.", suggest(by, frame.columns))
    if frame.empty:
        raise InputError("The data have no rows.", "Check the file, and any filter applied to it.")
    names = frame[by].astype(object).map(label_of)
    missing = (frame[by].isna() | (names.str.strip() == "")).to_numpy()
    if missing.any():
        raise InputError(
            f"In {row_name(frame, int(missing.argmax()))}, the column {by!r} names no group.",
            "Give every row a group, or remove such rows.",
        )
    if names.nunique() > limits.GROUPS:
        raise InputError(
            f"The column {by!r} has {names.nunique():,} groups; the limit is {limits.GROUPS:,}.",
            "Check that it is a label and not a measurement.",
        )
    return names
