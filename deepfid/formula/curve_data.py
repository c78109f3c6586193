"""A formula beside its table, before any parameter has a value: all that a search for starts needs."""

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, suggest
from deepfid.families.censoring import Censoring, as_ends
from deepfid.families.support import Support
from deepfid.formula.curve_names import Roles, name_roles
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.dynamics.mean import Mean
from deepfid.formula.grades import read_grades
from deepfid.formula.grouping import RandomEffects, Term, level_names, term_names
from deepfid.formula.responses import Recorded, Responses, entries, proportion_remedy, read_responses
from deepfid.formula.series import Series
from deepfid.formula.syntax.parser import Formula
from deepfid.formula.syntax.tree import Name, Tree, indexed, keys, names, tested_labels
from deepfid.formula.syntax.values import evaluate
from deepfid.formula.terms.linear_parts import LinearParts
from deepfid.formula.terms.stated import StatedTerms
from deepfid.frames.columns import UNITS, as_frame, labels, require, with_units
from deepfid.frames.spellings import spelling_doubts

_NUDGE = 1e-6  # relative: shows which way a transformed response moves with its column
SPARE_COLUMNS = 30  # of those that the model leaves out, so many are searched for groups


@dataclass(frozen=True)
class CurveData:
    """`frame` holds the columns that are used, under the formula's names for them, and `spare` some others.

    `shown` (m,) are the responses, with a censored one at its limit.
    """

    formula: Formula
    noise_spec: NoiseSpec
    terms: Sequence[Term]
    roles: Roles
    frame: pd.DataFrame
    shown: Tensor
    censoring: Censoring | None = None
    spare: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: Sequence[str] = ()
    doubts: Sequence[Doubt] = ()
    linear: LinearParts | None = None

    def with_terms(self, stated: StatedTerms) -> "CurveData":
        """With the coefficients of these terms in place of the parameters that they stand for."""
        if not stated.by_parameter:
            return self
        has_cuts, roles = bool(self.noise_spec.family.cuts), self.roles
        linear = LinearParts(self.formula, stated, self.frame, self.terms, has_cuts)
        second = None if roles.second is None else linear.expanded(roles.second)
        further = list(map(linear.expanded, roles.further))
        roles = roles._replace(parameters=linear.parameters(roles.parameters), second=second, further=further)
        notes, terms = [*self.notes, *linear.notes(self.frame)], linear.random_effects()
        return replace(self, formula=linear.formula(), terms=terms, roles=roles, notes=notes, linear=linear)

    @property
    def coding(self) -> Hashable:
        """Tables of one formula have the same curve if they agree in this."""
        return None if self.linear is None else self.linear.kind, self.noise_spec.order

    @property
    def observed(self) -> Tensor:
        return self.shown if self.censoring is None else torch.tensor(self.censoring.ends)

    @property
    def trees(self) -> list[Tree]:
        """One for each of the family's values."""
        second, cuts = self.roles.second, map(Name, self.noise_spec.family.cuts)
        return [self.formula.curve, *([] if second is None else [second]), *self.roles.further, *cuts]

    @cached_property
    def predictors(self) -> list[str]:
        return self.reads(self.formula.curve)[0]

    def reads(self, *trees: Tree) -> tuple[list[str], list[str]]:
        """The table's columns of numbers and of labels that these trees take."""
        numbers = [name for tree in trees for name in self._plain_columns(tree)]
        labelled = [node.column for tree in trees for node in indexed(tree)]
        labelled += [node.column for tree in trees for node in tested_labels(tree)]
        for in_terms in [] if self.linear is None else map(self.linear.reads, trees):
            numbers, labelled = numbers + in_terms[0], labelled + in_terms[1]
        return list(dict.fromkeys(numbers)), list(dict.fromkeys(labelled))

    def _plain_columns(self, tree: Tree) -> list[str]:
        """In a tree, the namesake of a column is its coefficient."""
        return [
            name for name in names(tree) if name in self.roles.columns and name not in self.roles.parameters
        ]

    @cached_property
    def _coded(self) -> dict[str, np.ndarray]:
        return {} if self.linear is None else self.linear.inputs(list(self.linear.columns), self.frame)

    @cached_property
    def numbers(self) -> dict[str, np.ndarray]:
        """The columns of numbers, which pandas is slow to hand out."""
        return {name: self.frame[name].to_numpy() for name in self.roles.columns}

    @cached_property
    def levels(self) -> dict[str, list[str]]:
        """The labels of each column of groups, in the order in which they first appear."""
        return {column: list(pd.unique(labels(self.frame, column))) for column in self.roles.groups}

    @cached_property
    def effects(self) -> RandomEffects | None:
        return RandomEffects(self.terms, self.frame) if self.terms else None

    @cached_property
    def series(self) -> Series | None:
        return None if self.noise_spec.series is None else Series(self.noise_spec.series, self.frame)

    @cached_property
    def entries(self) -> Tensor | None:
        if (entry := self.noise_spec.entry) is None:
            return None
        return torch.tensor(entries(self.frame, entry, as_ends(self.observed.numpy())))

    @cached_property
    def known(self) -> Tensor | None:
        """(m,): the scales or the trials, if they hold no parameter."""
        second = self.roles.second
        inputs = {} if second is None else self.inputs(second, self.frame)
        if second is None or not inputs.keys() >= set(keys(second)):
            return None
        return evaluate(second, inputs).expand(len(self.frame))

    @property
    def is_regression(self) -> bool:
        return self.has_plain_noise and self.series is None

    @property
    def has_plain_noise(self) -> bool:
        """Whether exact responses have normal noise alone, of known scales or of one unknown scale."""
        scaled = self.roles.scale is not None or self.known is not None
        return (
            self.noise_spec.family.is_least_squares and scaled and self.censoring is None and not self.terms
        )

    def expanded(self, parameters: Sequence[str]) -> list[str]:
        """These names, with an indexed one replaced by those of its levels."""
        indexed = self.roles.indexed
        each = (level_names(p, self.levels[indexed[p]]) if p in indexed else [p] for p in parameters)
        return [name for levels in each for name in levels]

    @property
    def parameter_names(self) -> list[str]:
        """All of them, in the order of the results."""
        roles = self.roles
        of_noise = self.expanded([*roles.noise_parameters, *roles.zero_parameters])
        return [*self.expanded(roles.parameters), *term_names(self.terms), *of_noise, *self.noise_spec.added]

    def inputs(self, tree: Tree, rows: pd.DataFrame) -> dict[str, np.ndarray]:
        """What a tree takes from these rows, by its keys."""
        used = self._plain_columns(tree)
        numbers = {name: self.numbers[name] if rows is self.frame else rows[name].to_numpy() for name in used}
        if self.linear is not None and (coded := [key for key in names(tree) if key in self.linear.columns]):
            is_fitted = rows is self.frame
            numbers |= (
                {key: self._coded[key] for key in coded} if is_fitted else self.linear.inputs(coded, rows)
            )
        return numbers | {n.name: 1.0 * (labels(rows, n.column) == n.label) for n in tested_labels(tree)}


def curve_data(
    formula: Formula,
    data: Any,
    stated: Collection[str],
    noise_spec: NoiseSpec,
    terms: Sequence[Term] = (),
    recorded: Recorded | None = None,
    drop_invalid: bool = False,
    linear: StatedTerms | None = None,
) -> CurveData:
    """`stated` are the names that have a start or a bound."""
    table, recorded = as_frame(data), recorded or Recorded()
    linear = linear or StatedTerms()
    roles = name_roles(formula, list(table.columns), stated, noise_spec, terms, linear)
    sources, plain = roles.groups | roles.columns, isinstance(formula.response, Name)
    if not plain and (noise_spec.support.discrete or recorded.resolution):
        raise InputError(
            f"The response {formula.label!r} is transformed, so it is not in whole steps.",
            "Put the column alone to the left of ~. Trials or an exposure go in the model, and lognormal "
            "noise stands for a logarithm.",
        )
    if not plain and noise_spec.entry is not None:
        remedy = "Put the lifetime alone to the left of ~. Lognormal noise stands for a logarithm."
        raise InputError(f"The response {formula.label!r} is transformed, and its entry is not.", remedy)
    response = response_name(formula)
    support = noise_spec.support if plain else Support.ANY
    numbers, labelled = list(roles.columns.values()), list(roles.groups.values())
    how = recorded, numbers, labelled, drop_invalid
    if support is Support.GRADE:
        read, grades = read_grades(table, sources[response], noise_spec.order, *how)
        noise_spec = replace(noise_spec, order=grades)
    else:
        read = read_responses(table, sources[response], support, *how)
    frame = pd.DataFrame(
        {name: read.frame[sources[name]].to_numpy() for name in [*roles.columns, *roles.groups]},
        read.frame.index,
    )
    units = table.attrs.get(UNITS, {})
    with_units(frame, {name: units[source] for name, source in sources.items() if source in units})
    shown = transformed(formula, frame, frame[response].to_numpy())
    problem = f"the response {formula.label!r} is not finite"
    remedy = "Correct it, or choose another transformation. A value too small to measure is written as <0.5."
    require(frame, np.isfinite(shown), problem, remedy)
    used, times = {*sources.values(), *recorded.columns}, Counter(table.columns)
    unused = [place for place, name in enumerate(table.columns) if name not in used and times[name] == 1]
    spare = table.take(unused[:SPARE_COLUMNS], axis=1).take(read.places)
    censoring, notes = censoring_of(formula, frame, read, recorded), [*roles.notes, *read.notes]
    notes += [] if (ode := Mean.behind(formula).ode) is None else ode.notes(frame)
    doubts = [*read.doubts, *_label_doubts(formula, roles, terms, linear, frame)]
    data = CurveData(
        formula, noise_spec, terms, roles, frame, torch.tensor(shown), censoring, spare, notes, doubts
    )
    data = data.with_terms(linear)
    _check(data)
    return data


def _label_doubts(
    formula: Formula, roles: Roles, terms: Sequence[Term], linear: StatedTerms, frame: pd.DataFrame
) -> list[Doubt]:
    grouping = {
        *roles.indexed.values(),
        *linear.labelled,
        *(column for term in terms for column in term.columns),
    }
    trees = [formula.curve, roles.second, *roles.further]
    tests = [test for tree in trees if tree is not None for test in tested_labels(tree)]
    doubts = []
    for name, source in roles.groups.items():
        tested = None if name in grouping else [test.label for test in tests if test.column == name]
        doubts += spelling_doubts(frame, source, labels(frame, name), tested)
    return doubts


def response_name(formula: Formula) -> str:
    """The measured column: the first to the left of ~ that the curve does not use."""
    return next(name for name in names(formula.response) if name not in names(formula.curve))


def transformed(formula: Formula, frame: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    columns = {name: frame[name].to_numpy() for name in names(formula.response)}
    return evaluate(formula.response, columns | {response_name(formula): values}).numpy()


def censoring_of(
    formula: Formula, frame: pd.DataFrame, read: Responses, recorded: Recorded
) -> Censoring | None:
    """On the scale of the formula's left side."""
    censoring = Censoring.of(read.ends, read.limit, recorded.resolution)
    if censoring is None or isinstance(formula.response, Name):
        return censoring
    values = frame[response_name(formula)].to_numpy()
    nudged = values + _NUDGE * np.where(values, np.abs(values), 1)
    direction = np.sign(transformed(formula, frame, nudged) - transformed(formula, frame, values))
    problem = f"{formula.label!r} does not move as in the first row, so a limit has no clear meaning"
    require(
        frame,
        (direction == direction[0]) & (direction != 0),
        problem,
        "Choose a transformation that only rises or falls.",
    )
    moved = np.column_stack([transformed(formula, frame, end) for end in read.ends.T])
    ends = np.sort(np.where(np.isinf(read.ends), direction[0] * read.ends, moved), 1)
    return Censoring(ends, None if read.limit is None else transformed(formula, frame, read.limit))


def _check(data: CurveData) -> None:
    noise_spec, frame = data.noise_spec, data.frame
    if data.terms and noise_spec.family.has_kink:
        cause = f"Random effects cannot be integrated out under {noise_spec.kind} noise"
        raise InputError(f"{cause}, whose density has a kink.", "Use the noise student for heavy tails.")
    if data.series is not None:
        data.series.check(data.effects, is_censored=data.censoring is not None)
    _ = data.entries
    ode = Mean.behind(data.formula).ode
    dosed = () if ode is None else ode.doses.keys  # The doses may be those of more subjects than are fitted.
    for node in (node for tree in data.trees for node in tested_labels(tree)):
        if node.label not in (known := data.levels[node.column]) and node.column not in dosed:
            raise InputError(
                f"The column {node.column!r} has no label {node.label!r}.", suggest(node.label, known)
            )
    if data.known is not None and noise_spec.family.has_trials:
        noise_spec.check_successes(frame, data.shown, data.known)
    elif data.known is not None:
        noise_spec.check_known(frame, data.known)
    support = noise_spec.support
    if support is not Support.ANY and not isinstance(data.formula.response, Name):
        least, most = support.ends
        inside = (data.shown > least) & (data.shown < most)
        problem = f"{data.formula.label!r} is not {support.value}, as {noise_spec.kind} noise is"
        remedy = "Choose another noise, or leave the response as it is."
        if support is Support.PROPORTION:
            value = data.shown[inside.int().argmin()].item()
            remedy = f"Put the proportion itself in a column. {proportion_remedy(value)}"
        require(frame, inside, problem, remedy)
