"""How the rows of a fitted formula are laid out in a figure.

Labels and random groups split the rows into series. If one predictor varies within them, each has its curve.
If none does, they stand side by side. If several do, each row stands at its fitted value.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError
from deepfid.figures.scales import LOG_RATIO
from deepfid.formula.curve import Curve
from deepfid.frames.columns import UNITS, as_frame, labels, numeric_columns
from deepfid.frames.conversion import is_table
from deepfid.frames.times import with_days

_DOSE_RANGE, _DOSE_SKEW = 30, 5  # the largest value over the least and the median; even steps have skew 2


class Layout:
    """The columns in `keys` split the rows into series, and the predictors in `along` vary within those.

    Curves reach out to the values of their predictor that are `marked`.
    """

    def __init__(self, curve: Curve) -> None:
        self.marked = np.empty(0)
        self.curve, self.frame = curve, curve.frame.reset_index(drop=True)
        numbers, self.labelled = curve.needs(noise=True)
        self.random = list(dict.fromkeys(name for term in curve.data.terms for name in term.columns))
        # Scales or trials that differ by row are known only at the rows.
        self.noise_by_row = bool(self.varying([], [name for name in numbers if name not in curve.predictors]))
        self.keys, self.along = self._split()

    @cached_property
    def x(self) -> np.ndarray:
        """The values of the one predictor that varies."""
        return self.frame[self.along[0]].to_numpy()

    @cached_property
    def log_x(self) -> bool:
        return is_dose(self.x) and self.marked.min(initial=0) >= 0

    @cached_property
    def covariates(self) -> list[str]:
        """The columns by which two rows' curves can differ."""
        return list(dict.fromkeys([*self.labelled, *self.varying([], self.curve.predictors), *self.random]))

    def mark(self, at: Any) -> None:
        """`at` has values of the predictor, or is a table with its column."""
        if len(self.along) != 1:
            cause = "The figure has no one predictor along which to draw the curve out."
            raise InputError(cause, "Leave out `at`, and take the limits there from confidence_band.")
        name = self.along[0]
        table = at if is_table(at) else {name: at}
        if isinstance(table, Mapping):
            table = {key: np.atleast_1d(values) for key, values in table.items() if key == name} or table
        table = with_days(as_frame(table), [name], self.frame.attrs.get(UNITS, {}))[0]
        self.marked = np.unique(numeric_columns(table, [name], [])[name])

    def distinct(self, rows: np.ndarray) -> int:
        """How many different values of the covariates these rows have."""
        return len(self.frame.loc[rows, self.covariates].drop_duplicates())

    def groups(self, keys: Sequence[str]) -> dict[str, np.ndarray]:
        """The rows of each combination, by its name. Those that share their first label stay together."""
        if not keys:
            return {"": np.arange(len(self.frame))}
        cells = [labels(self.frame, key) for key in keys]
        combinations = self.frame.groupby([pd.factorize(column)[0] for column in cells])
        return {
            ", ".join(f"{key} {column[rows[0]]}" for key, column in zip(keys, cells, strict=True)): rows
            for _, rows in sorted(combinations.indices.items())
        }

    def varying(self, keys: Sequence[str], columns: Sequence[str]) -> list[str]:
        """Those of the columns that are not constant within the groups, as a subject's dose is."""
        grouped = self.frame.groupby([self.frame[key] for key in keys] or np.zeros(len(self.frame)))
        return [name for name in columns if (grouped[name].min() < grouped[name].max()).any()]

    def grid(self, rows: np.ndarray, size: int) -> np.ndarray:
        """Over these rows' range of the predictor, or over everyone's if they have but one value."""
        covered = np.append(self.x[rows] if np.ptp(self.x[rows]) else self.x, self.marked)
        if not self.log_x:
            return np.linspace(covered.min(), covered.max(), size)
        return np.geomspace(covered.min() or self.x[self.x > 0].min() / LOG_RATIO, covered.max(), size)

    def points(self, rows: np.ndarray, keys: Sequence[str], x: np.ndarray | None = None) -> pd.DataFrame:
        """These rows with no random group but those in `keys`, and with the predictor at `x` if given."""
        needed = {*keys, *self.curve.data.roles.columns}
        points = self.frame.iloc[rows].drop(columns=[name for name in self.random if name not in needed])
        return points if x is None else points.assign(**{self.along[0]: x})

    def _split(self) -> tuple[list[str], list[str]]:
        """Split by as many random terms as leave a predictor varying, from the coarsest term on.

        Groups within which nothing varies, such as single rows, are left to the band for a new observation.
        """
        terms = sorted(self.curve.data.terms, key=lambda term: len(self.groups(term.columns)))
        for count in range(len(terms), -1, -1):
            random = [name for term in terms[:count] for name in term.columns]
            keys = list(dict.fromkeys([*self.labelled, *random]))
            along = self.varying(keys, self.curve.predictors)
            if along and not (random and set(along) & set(self.random)):
                # Predictors with two values act as labels, if just one other is then left.
                with_binary = [*keys, *(name for name in along if self.frame[name].nunique() == 2)]
                others = self.varying(with_binary, along)
                return (with_binary, others) if len(others) == 1 < len(along) else (keys, along)
        return self.labelled or self.random, []


def is_dose(x: np.ndarray) -> bool:
    """Whether the values lie more evenly on a logarithmic axis, as doses do."""
    positive = np.unique(x[x > 0])
    if x.min() < 0 or len(positive) < 2:
        return False
    return bool(x.max() >= max(_DOSE_RANGE * positive[0], _DOSE_SKEW * np.median(positive)))
