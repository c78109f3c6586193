"""New readings of the response, sorted into the unknowns that they are replicates of."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from deepfid.base import limits
from deepfid.base.errors import InputError
from deepfid.base.spelling import respell
from deepfid.families.support import Support
from deepfid.formula.curve import Curve
from deepfid.formula.curve_data import censoring_of, response_name, transformed
from deepfid.formula.responses import Recorded, read_responses
from deepfid.formula.syntax.tree import Name, names
from deepfid.frames.columns import UNITS, as_frame, labels, loose_matches, missing_column, require
from deepfid.frames.conversion import is_table
from deepfid.frames.times import with_days


class Unknown(NamedTuple):
    label: Any
    predictor: str  # that is sought
    rows: pd.DataFrame  # the other columns that the model needs, for each of its k readings
    ends: np.ndarray  # (k, 2): the least and the greatest value of each, on the scale of the left side

    def at(self, x: np.ndarray) -> pd.DataFrame:
        """Its rows for each of these values of the predictor."""
        others = {name: np.tile(column, len(x)) for name, column in self.rows.items()}
        return pd.DataFrame(others | {self.predictor: x.repeat(len(self.rows))})


class ReadingColumns(NamedTuple):
    """The predictor that is sought, and the columns that readings give, by the formula's names for them."""

    predictor: str
    response: str
    numbers: list[str]
    labelled: list[str]
    sources: dict[str, str]  # the readings' own name for each column


def reading_columns(curve: Curve, columns: list[str]) -> ReadingColumns:
    """Of several predictors, the one that `columns` lack is sought."""
    left, response = names(curve.formula.response), response_name(curve.formula)
    numbers, labelled = curve.needs(noise=True)
    grouped = [column for term in curve.data.terms for column in term.columns]
    sources = {}
    for name in [*left, *numbers, *labelled, *grouped]:
        if len(matches := [name] if name in columns else loose_matches(name, columns)) == 1:
            sources[name] = matches[0]
    if not curve.predictors:
        raise InputError("The curve has no predictor to read off.", "Fit it to a column of numbers.")
    absent = [name for name in curve.predictors if name not in sources] or curve.predictors
    if len(absent) > 1:
        raise InputError(
            f"It is not clear which of {', '.join(absent)} to read off.",
            f"Give the readings as a table with {response} and every predictor but that one.",
        )
    (predictor,) = absent
    if predictor in left or predictor in labelled:
        raise InputError(
            f"{predictor} cannot be read off, as it is also a label or a part of the response.",
            "Use it only as a number, to the right of ~.",
        )
    numbers = [name for name in dict.fromkeys([*left, *numbers]) if name not in (predictor, response)]
    if columns != [response] and response not in sources:
        raise missing_column("The readings have", response, columns)
    if missing := [name for name in [*numbers, *labelled] if name not in sources]:
        remedy = f"Give them as a table with the columns {', '.join([response, *numbers, *labelled])}."
        raise InputError(f"The model needs {missing[0]!r} for each reading.", remedy)
    labelled += [name for name in grouped if name in sources and name != predictor]
    return ReadingColumns(predictor, response, numbers, labelled, sources)


def unknowns_of(curve: Curve, readings: Any, by: str | None) -> list[Unknown]:
    """In the order in which they first appear."""
    if is_table(readings):
        if isinstance(readings, Mapping) and not any(np.ndim(values) for values in readings.values()):
            readings = {name: [value] for name, value in readings.items()}
        table = as_frame(readings)
        unknown_of_row = table.index if by is None else labels(table, by)
        require(table, np.asarray(unknown_of_row != ""), f"the column {by!r} names no unknown", "Name it.")
    elif by is None:
        table = _listed(readings, response_name(curve.formula))
        unknown_of_row = table.index
    else:
        raise InputError("by names a column, but the readings are no table.", "Put replicates in a list.")
    wanted = reading_columns(curve, [name for name in table.columns if name != by])
    kept = dict.fromkeys([wanted.response, *wanted.numbers, *wanted.labelled])
    table = pd.concat(
        [table[[wanted.sources[name]]].rename(columns=lambda _, n=name: n) for name in kept], axis=1
    )
    rows, ends = _read(curve, with_days(table, wanted.numbers, curve.frame.attrs.get(UNITS, {}))[0], wanted)
    # Rows of a table are apart unless `by` joins them, even where its index repeats.
    apart = by is None and is_table(readings)
    codes = np.arange(len(rows)) if apart else pd.factorize(unknown_of_row)[0]
    if codes.max() >= limits.UNKNOWNS:
        raise InputError(f"There are over {limits.UNKNOWNS:,} unknowns.", "Read them off in parts.")
    each = (np.flatnonzero(codes == code) for code in range(codes.max() + 1))
    return [
        Unknown(unknown_of_row[members[0]], wanted.predictor, rows.iloc[members], ends[members])
        for members in each
    ]


def _listed(readings: Any, response: str) -> pd.DataFrame:
    """A row for each reading, indexed by its unknown."""
    entries = list(readings) if np.iterable(readings) and not isinstance(readings, str) else [readings]
    index = readings.index if isinstance(readings, pd.Series) and readings.index.is_unique else None
    values = pd.Series(entries, index, object, response).explode()
    return as_frame(values.map(lambda value: str(value) if np.iterable(value) else value).to_frame())


def _read(curve: Curve, table: pd.DataFrame, wanted: ReadingColumns) -> tuple[pd.DataFrame, np.ndarray]:
    """Readings are taken to be rounded as the data were, and to stop at the same limit."""
    formula, censoring, plain = curve.formula, curve.data.censoring, isinstance(curve.formula.response, Name)
    support = curve.noise_spec.support if plain else Support.ANY
    recorded = Recorded(resolution=None if censoring is None else censoring.resolution)
    try:
        read = read_responses(table, wanted.response, support, recorded, wanted.numbers, wanted.labelled)
    except InputError as error:
        remedy = (
            "Correct it, or leave it out." if respell("drop_invalid=True") in error.remedy else error.remedy
        )
        raise InputError(f"Among the readings: {error.cause}", remedy) from None
    if read.notes:
        raise InputError("The readings are not numbers.", "Write 1 for a success and 0 for a failure.")
    shown = transformed(formula, read.frame, read.frame[wanted.response].to_numpy())
    least, most = curve.noise_spec.support.ends
    usable = np.isfinite(shown) & (plain | ((shown > least) & (shown < most)))
    remedy = "A value too small to measure is written as <0.5."
    require(read.frame, usable, f"the reading gives no {formula.label} that the model allows", remedy)
    readings_censoring = censoring_of(formula, read.frame, read, recorded)
    ends = np.column_stack([shown, shown]) if readings_censoring is None else readings_censoring.ends.copy()
    if censoring is not None and censoring.limit is not None and np.ptp(censoring.limit) == 0:
        sign, side = (1, 1) if censoring.is_ceiling else (-1, 0)
        ends[(shown == censoring.limit[0]) & np.isfinite(ends).all(1), side] = sign * np.inf
    return read.frame.drop(columns=wanted.response), ends
