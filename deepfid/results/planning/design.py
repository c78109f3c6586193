"""A planned study's model at any number of replicates of its design.

Models are built from tables, so the response gets a placeholder. Only simulated values are ever fitted.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.errors import DeepfidError, InputError, suggest
from deepfid.families.family import Family
from deepfid.formula.column_model import COLUMN_OPTIONS, ColumnData, stated_variant
from deepfid.formula.curve import Curve
from deepfid.formula.curve_data import CurveData
from deepfid.formula.domain import within_domain
from deepfid.formula.dynamics.mean import Mean
from deepfid.formula.responses import Recorded
from deepfid.formula.starts import Stated, require_known
from deepfid.formula.statement import NAMING_A_COLUMN, Statement
from deepfid.formula.syntax.tree import names
from deepfid.formula.terms.coding import INTERCEPT
from deepfid.formula.terms.regression import Regression, left_side
from deepfid.formula.terms.stated import label_order_in
from deepfid.frames.columns import labels, numeric_columns, source_column
from deepfid.likelihood.starts.stated import by_level, checked
from deepfid.models.family_model import FamilyModel
from deepfid.models.parameter import Parameter, listed

_PLACEHOLDER = 0.5  # inside every continuous support, and the domain of the usual transformations
_NUDGE = 1e-6  # relative: puts a placeholder on the observed side of its limit
_FROM_DATA = ("event", "upper")  # options that say what became of each unit
# A fit's messages speak of starts, whose place the truth takes here.
_REWORDED = {
    "has a start or a bound": "is in the truth or the bounds",
    "give it a start or a bound": "give its true value",
    "The data have": "The design has",
    "the data have": "the design has",
    "starts at": "its true value is",
    "The start": "The truth",
    "the start": "the truth",
    "Start ": "Give a value ",
    "Choose a start nearer the data": "Choose another truth",
    "start nearer the data": "change the design",
    " with drop_invalid=True": "",
    " with --drop-invalid": "",
    "other starts": "another truth",
}


class Design:
    """A family's name or a formula, with one replicate's `rows`, the `truth`, and any of MODEL_OPTIONS.

    `new_groups` are the columns whose labels each replicate gets afresh. `side` is that of the values which
    a limit hides, "above" or "below".
    """

    def __init__(
        self,
        text: str,
        rows: pd.DataFrame,
        truth: Stated,
        options: Mapping[str, Any],
        new_groups: Any,
        side: str,
    ) -> None:
        self.text, self.rows, self.truth, self.options, self.side = text, rows, truth, options, side
        if not isinstance(text, str):
            remedy = "Give a formula or a family's name. For a model of your own, run_study takes a null."
            raise InputError(f"The model is a {type(text).__name__}.", remedy)
        for name in (name for name in _FROM_DATA if options.get(name) is not None):
            raise InputError(
                f"{name} describes data, and a plan has none.", "Say where they end with `limit=`."
            )
        self.statement: Statement | None = None
        self._regression: Regression | None = None
        self._groups: dict[str, bool] = {}  # for each column of groups, whether its labels can be renewed
        if "~" in text:
            self._read_rows(self._read_formula())
        else:
            self._read_family()
        self.new_groups = self._new_groups(new_groups)

    @property
    def has_either_side(self) -> bool:
        """Whether there is a limit, of which the model does not tell the side."""
        is_life_test = self.family.ends_at_limit or (self._regression and self._regression.is_lifetime)
        return self.recorded.limit is not None and not is_life_test and self.options.get("entry") is None

    def describe(self, share_censored: float) -> str:
        """What was assumed of the replicates and the limit."""
        same = [column for column in self._groups if column not in self.new_groups]
        kinds = [f"new groups of {', '.join(self.new_groups)}"] if self.new_groups else []
        kinds += [f"more rows in the same groups of {', '.join(same)}"] if same else []
        sentences = [f"Each replicate brings {', and '.join(kinds)}."] if kinds else []
        if self.recorded.limit is not None:
            sentences.append(
                f"The limit censors the values {self.side} it, about {share_censored:.0%} of all."
            )
        return " ".join(sentences)

    def model(self, replicates: int) -> FamilyModel:
        """Its parameters start at the truth."""
        rows = self._replicated(replicates)
        if self.statement is None:
            options: dict[str, Any] = {name: self.options.get(name) for name in COLUMN_OPTIONS}
            model = ColumnData(self.text, rows, self._response, self.recorded, **options).model(
                self.truth.parameters
            )
            require_known(self.truth.names, model.parameters)
            self._require_values(model.names, self.truth.parameters)
            return model
        data = self.statement.read(rows, self.truth.names)
        zeros = dict.fromkeys([] if data.linear is None else data.linear.zeros, Parameter(0.0, fixed=True))
        truth = replace(self.truth, parameters=self.truth.parameters | zeros)
        truth = truth.above_zero(data.formula.positive)
        given = by_level(data, truth).parameters
        require_known(given, data.parameter_names)
        self._require_values(data.parameter_names, given)
        parameters = {name: given[name] for name in data.parameter_names}
        data = checked(data, truth)
        curve = Curve(data, within_domain(data, _with_visible_spreads(data, parameters)))
        if data.series is not None:  # A series is measured from its data, so those must lie near the truth.
            curve = Curve(
                replace(data, shown=curve.mean(curve.model.space.start[None], data.frame)[0]),
                curve.parameters,
            )
        return curve.model

    def true_values(self, model: FamilyModel) -> dict[str, float]:
        """Of the free parameters. A value for `a` serves every `a[...]` that has none of its own."""
        given = self.truth.parameters
        return {name: given[name if name in given else name.partition("[")[0]].start for name in model.names}

    def _require_values(self, parameters: Sequence[str], given: Mapping[str, Parameter]) -> None:
        if missing := [name for name in parameters if name not in given]:
            raise InputError(
                f"The truth has no value for {listed(missing)}.",
                f"Give one for each parameter: {listed(parameters)}. A predictor is a column of the design.",
            )
        if (np.diff([given[name].start for name in self.family.cuts]) <= 0).any():
            raise InputError(
                "The true cuts do not rise.", f"Give rising values to {listed(self.family.cuts)}."
            )

    def _read_family(self) -> None:
        self.family: Family = stated_variant(self.text, self.options).family(self.text)
        recording = [item.name for item in fields(Recorded)]
        for name, value in self.options.items():
            if value is not None and name not in (*recording, *COLUMN_OPTIONS):
                raise InputError(f"{name} does not apply to a family.", "Leave it out, or give a formula.")
        self.recorded = Recorded(*(self.options.get(name) for name in recording))
        self._response = "(response)"

    def _read_formula(self) -> Statement:
        """As a regression if every name to the right of ~ is a column, and else as a curve."""
        left, columns = left_side(self.text), list(self.rows.columns)
        apart = [self.options.get(name) for name in NAMING_A_COLUMN]
        try:
            regression = Regression.of(self.text, [*dict.fromkeys([*columns, *left.left_columns])], apart)
            self._regression = regression if set(regression.right_columns) <= set(columns) else None
        except InputError:
            if INTERCEPT in self.truth.names:
                raise
        if self._regression is None:
            taken = names(Mean.of(self.options, columns).formula(self.text).curve)
        else:
            taken = self._regression.right_columns
        responses = [name for name in names(left.response.tree) if name not in taken]
        if not responses:
            raise InputError("The left of ~ has no column of its own.", "Name the response there.")
        self._response = next((name for name in responses if name not in columns), responses[0])
        if left.event is not None:
            if self.options.get("limit") is None:
                raise InputError("Surv() needs the end of follow-up.", "Give it with `limit=`.")
            self._regression = self._regression and replace(self._regression, event=None)
        if left.trials is not None and self._response in names(left.trials.tree):
            raise InputError(
                "The design does not fix the number of trials.", "Write cbind(k, n - k), with a column n."
            )
        model, columns = self._regression or self.text, [*dict.fromkeys([*columns, self._response])]
        statement = Statement.of(model, self.options, columns, label_order_in(self.rows))
        self.family, self.recorded = statement.noise_spec.family, statement.recorded
        return statement

    def _read_rows(self, statement: Statement) -> None:
        """Settle the bases of poly() and splines, which else change with the size, and find the groups."""
        copies = math.ceil(max(len(self.family.grades), 1) / len(self.rows))
        data = statement.read(self._with_response(pd.concat([self.rows] * copies)), self.truth.names)
        coding = statement.linear.coding(data.frame.iloc[: len(data.frame) // copies])
        knots = {variable.text: knots for variable, knots in coding.knots.items()}
        self.statement = statement._replace(linear=replace(statement.linear, settled=knots))
        fixed, series = list(itertools.chain(*data.reads(*data.trees))), data.noise_spec.series
        grouping = [
            *(column for term in data.terms for column in term.columns),
            *(series.groups if series else ()),
        ]
        self._groups = {data.roles.groups[column]: column not in fixed for column in grouping}

    def _new_groups(self, given: Any) -> list[str]:
        renewable = [column for column, can in self._groups.items() if can]
        if isinstance(given, bool):
            return renewable if given else []
        chosen = list(given) if isinstance(given, list | tuple) else [given]
        for name in (name for name in chosen if name not in renewable):
            remedy = suggest(str(name), renewable) if renewable else "Leave it out."
            raise InputError(
                f"{name!r} is to get new groups, but is no column of random groups alone.", remedy
            )
        return chosen

    def _replicated(self, replicates: int) -> pd.DataFrame:
        """Whole copies follow each other, so a larger study begins with the rows of a smaller one."""
        size = len(self.rows)
        if self.options.get("correlation") is not None and replicates > 1 and not self.new_groups:
            raise InputError(
                "A replicate of a series would repeat its times.",
                'Give each its own group, as in "ar1(time|subject)", or ask for one replicate of it all.',
            )
        rows = self.rows.iloc[np.tile(np.arange(size), replicates)]
        copies = np.arange(replicates).repeat(size)
        renamed = {
            column: [f"{label}/{copy}" for label, copy in zip(labels(rows, column), copies, strict=True)]
            for column in self.new_groups
        }
        return self._with_response(rows.assign(**renamed))

    def _with_response(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(**{self._response: self._placeholders(rows)})

    def _placeholders(self, rows: pd.DataFrame) -> np.ndarray:
        """They show every grade, follow any entry, lie on any grid, and tell the side of any limit."""
        if grades := self.family.grades:
            if self.options.get("order") is None:
                raise InputError("A plan cannot tell the grades.", "List them, lowest first, with `order=`.")
            if len(rows) < len(grades):
                raise InputError(
                    f"{len(rows)} row(s) cannot show {len(grades)} grades.", "Try more replicates."
                )
            return np.resize(grades, len(rows))
        inward = -1 if self.side == "above" and self.recorded.limit is not None else 1
        if self.recorded.limit is None:
            inside = _by_row(rows, self.options.get("entry") or 0) + _PLACEHOLDER
        else:
            limit = _by_row(rows, self.recorded.limit)
            inside = limit + inward * _NUDGE * np.where(limit, np.abs(limit), 1)
        step = 1.0 if self.family.discrete else self.recorded.resolution
        return inward * step * np.ceil(inward * inside / step) if step else inside


@contextmanager
def speaking_of_the_truth() -> Iterator[None]:
    """Reword the errors of a model's builders."""
    try:
        yield
    except DeepfidError as error:
        cause, remedy = error.cause, error.remedy
        for old, new in _REWORDED.items():
            cause, remedy = cause.replace(old, new), remedy.replace(old, new)
        raise type(error)(cause, remedy) from None


def _by_row(rows: pd.DataFrame, given: float | str) -> np.ndarray:
    """An option that is a number or a column."""
    if not isinstance(given, str):
        return np.full(len(rows), given, dtype=float)
    column = source_column(given, rows.columns)
    return numeric_columns(rows, [column], [])[column].to_numpy()


def _with_visible_spreads(data: CurveData, parameters: dict[str, Parameter]) -> dict[str, Parameter]:
    """Groups may truly not differ, but no sampler can start there."""
    small = min((abs(item.start) for item in parameters.values() if item.start), default=1.0) / 10
    spreads = [name for term in data.terms for name in term.spreads]
    return parameters | {
        name: replace(parameters[name], start=small) for name in spreads if not parameters[name].start
    }
