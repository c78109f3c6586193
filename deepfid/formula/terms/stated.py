"""Terms as the user stated them, before any rows: which columns they read, and which of those are factors."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError, suggest
from deepfid.formula.syntax.tree import names, tested_labels
from deepfid.formula.terms.bases import OPTIONS, choose_knots
from deepfid.formula.terms.coding import Coding, column_of, numbers_of
from deepfid.formula.terms.parser import FACTOR, Terms, Variable, parse_right_side
from deepfid.frames.cells import is_missing
from deepfid.frames.columns import floats, labels, loose_matches, one_column, require, tidy_label
from deepfid.frames.times import read_times

# For a table's column: None if it holds numbers, and otherwise any order that its labels were given.
LabelOrder = Callable[[str], Sequence[str] | None]


@dataclass(frozen=True)
class StatedTerms:
    """`factors` has each column of labels with their stated order, if any. `link` is that of a regression."""

    by_parameter: Mapping[str, Terms] = field(default_factory=dict)
    factors: Mapping[str, Sequence[str]] = field(default_factory=dict)
    reference: Mapping[str, str] = field(default_factory=dict)
    link: str | None = None
    settled: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # a saved fit's labels and knots

    @classmethod
    def of(
        cls,
        by_parameter: Mapping[str, Terms],
        columns: Collection[str],
        label_order: LabelOrder,
        reference: Mapping[str, object] | None = None,
        link: str | None = None,
    ) -> "StatedTerms":
        factors, named = {}, dict[str, str]()
        for variable in cls(by_parameter).variables:
            name = column_of(variable)
            matches = [name] if name in columns else loose_matches(name, columns)
            if name and len(matches) == 1 and (order := label_order(matches[0])) is not None:
                factors[name] = order
            if name in factors or variable.kind == FACTOR:
                named |= dict.fromkeys([name, variable.text, *matches], name)
        if not isinstance(reference, Mapping | None):
            raise InputError(f"reference is {reference!r}.", "Give a dict, such as {'arm': 'placebo'}.")
        for name in (name for name in reference or {} if name not in named):
            remedy = (
                suggest(name, named) if named else "Write a column of numbers as factor(x) to make it one."
            )
            raise InputError(f"The reference names {name!r}, which is not a factor among the terms.", remedy)
        first = {named[name]: tidy_label(label) for name, label in (reference or {}).items()}
        return cls(by_parameter, factors, first, link)

    @property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(each for terms in self.by_parameter.values() for each in terms.variables))

    def is_factor(self, variable: Variable) -> bool:
        is_offset = any(variable in terms.offsets for terms in self.by_parameter.values())
        return variable.kind == FACTOR or (column_of(variable) in self.factors and not is_offset)

    def reads(self, variables: Sequence[Variable]) -> tuple[list[str], list[str]]:
        """The columns of numbers and of labels in these variables."""
        numbers, labelled = [], []
        for variable in variables:
            if self.is_factor(variable):
                labelled.append(column_of(variable))
            else:
                numbers += names(variable.tree)
                labelled += [test.column for test in tested_labels(variable.tree)]
        return list(dict.fromkeys(numbers)), list(dict.fromkeys(labelled))

    @property
    def numbers(self) -> list[str]:
        return self.reads(self.variables)[0]

    @property
    def labelled(self) -> list[str]:
        """With the columns that group random effects."""
        random = (term for terms in self.by_parameter.values() for term in terms.random)
        groups = [column for term in random for column in term.groups]
        return list(dict.fromkeys([*self.reads(self.variables)[1], *groups]))

    def coding(self, frame: pd.DataFrame) -> Coding:
        levels, knots = {}, {}
        for variable in self.variables:
            saved = self.settled.get(variable.text)
            if self.is_factor(variable):
                levels[variable] = self._levels(column_of(variable), frame) if saved is None else tuple(saved)
                continue
            x = numbers_of(variable, frame)
            remedy = "Correct the row, or choose a term that is defined there."
            require(frame, np.isfinite(x), f"{variable.text} is not finite", remedy)
            for test in tested_labels(variable.tree):
                if test.label not in (known := list(pd.unique(labels(frame, test.column)))):
                    cause = f"The column {test.column!r} has no label {test.label!r}."
                    raise InputError(cause, suggest(test.label, known))
            if variable.kind in OPTIONS:
                stated = variable.text, variable.kind, variable.options
                knots[variable] = choose_knots(*stated, x) if saved is None else tuple(saved)
        return Coding(levels, knots)

    def _levels(self, column: str, frame: pd.DataFrame) -> tuple[str, ...]:
        seen = set(labels(frame, column))
        ordered = [label for label in dict.fromkeys(self.factors.get(column, ())) if label in seen]
        levels = [*ordered, *_sorted(seen.difference(ordered))]
        if len(levels) < 2:
            raise InputError(f"The factor {column!r} has only the label {levels[0]!r}.", "Leave it out.")
        if (first := self.reference.get(column, levels[0])) not in seen:
            raise InputError(f"The factor {column!r} has no label {first!r}.", suggest(first, levels))
        return first, *(label for label in levels if label != first)


def parse_linear(linear: Mapping[str, str] | None) -> dict[str, Terms]:
    """The option `linear`, which has terms by parameter."""
    if not isinstance(linear, Mapping | None):
        raise InputError(f"linear is {linear!r}.", "Give a dict, such as {'ec50': 'compound + age'}.")
    parsed = {}
    for parameter, text in (linear or {}).items():
        try:
            parsed[str(parameter)] = parse_right_side(text)
        except InputError as error:
            raise InputError(f"In the terms of {parameter}: {error.cause}", error.remedy) from None
    return parsed


def label_order_in(frame: pd.DataFrame) -> LabelOrder:
    """As in R, text is a factor even if it is all digits. Numbers with a few bad cells stay numbers."""

    def label_order(name: str) -> Sequence[str] | None:
        column = one_column(frame, name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return [tidy_label(label) for label in column.dtype.categories]
        kind = pd.api.types.infer_dtype(column)
        if kind == "boolean":
            return ()
        if column.dtype.kind in "fiucmM" or read_times(column, name) is not None:
            return None
        is_number = ~np.isnan(floats(frame, name))
        if kind == "string" and is_number[column.notna().to_numpy()].all():
            return ()
        filled = sum(not is_missing(cell) for cell in labels(frame, name))
        return None if 2 * is_number.sum() > filled else ()

    return label_order


def factor_notes(coding: Coding) -> Iterator[str]:
    by_column = {column_of(variable): levels for variable, levels in coding.levels.items()}
    if by_column:
        each = (
            f"{column} ({len(levels)} labels, reference {levels[0]})" for column, levels in by_column.items()
        )
        yield f"The factors are {', '.join(each)}."
    for column, levels in by_column.items():
        for label in filter(is_missing, levels):
            yield f"In column {column!r}, {label!r} was taken as a label, and not as a missing value."


def _sorted(distinct: Collection[str]) -> list[str]:
    """By value if all are numbers, so that 2 comes before 10."""
    try:
        return sorted(sorted(distinct), key=lambda label: float(label.replace(",", ".")))
    except ValueError:
        return sorted(distinct)
