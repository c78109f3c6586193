"""The reference grid, from which marginal means follow (Searle, Speed and Milliken, 1980).

It crosses the labels of all factors, with each other predictor at its mean and random effects at zero. A
cell's mean is the plain average of its rows of the grid, on the scale of the link.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.formula.curve import Curve
from deepfid.formula.grouping import level_codes
from deepfid.formula.syntax.linear import linear_terms
from deepfid.formula.syntax.tails import accurate
from deepfid.formula.syntax.tree import Call, Indexed, Name, Tree, names, pooled
from deepfid.formula.syntax.values import evaluate
from deepfid.formula.terms.coding import column_of
from deepfid.formula.terms.predictor import WHOLE
from deepfid.formula.terms.regression import inverse_link
from deepfid.frames.columns import floats, loose_matches, tidy_label
from deepfid.intervals.joint.functions import Affine, VectorFunction

MOST_ROWS = 50_000
Factors = str | Sequence[str]
RISING_LINKS = ("identity", "log", "logit", "probit", "cloglog")  # these keep the order of an interval's ends
_WRITTEN_LINKS = {"exp": "log", "logistic": "logit", "pnorm": "probit"}


class Grid:
    """The cells are the combinations of `by`, and within each those of `factors`.

    `of` names the parameter whose means they are, and is None for the curve.
    """

    def __init__(
        self, curve: Curve, factors: Factors, by: Factors | None, at: Mapping[str, Any] | None, of: str | None
    ) -> None:
        self.curve, self.varying = curve, varying_parameters(curve)
        if not isinstance(at, Mapping | None):
            raise InputError(f"at is {at!r}.", "Give values by column, such as {'age': 40}.")
        if (
            isinstance(factors, str)
            and of is None
            and factors in self.varying
            and self._column(factors) is None
        ):
            of, factors = factors, curve.data.reads(self.varying[factors])[1]
        self.factors, self.by = self._columns(factors), self._columns(() if by is None else by)
        if not self.factors or len({*self.factors, *self.by}) < len(self.factors) + len(self.by):
            raise InputError("No factor is named, or one is named twice.", "Name each factor once.")
        at = {self._columns(name)[0]: value for name, value in (at or {}).items()}
        self.of = of if of is not None or at.keys() & set(curve.predictors) else self._usual_target()
        self.tree, self.link = self._target()
        self.cut_link = curve.noise_spec.family.cut_link if self.of is None else ""
        numbers, labelled = curve.data.reads(self.tree)
        keys = [*self.by, *self.factors]
        for name in (name for name in [*keys, *at] if name not in (*numbers, *labelled)):
            raise InputError(f"{self.of} does not depend on {name}.", suggest(name, [*labelled, *numbers]))
        self.values = {
            name: self._labels(name, at) if name in labelled else self._numbers(name, at, name in keys)
            for name in dict.fromkeys([*keys, *labelled, *numbers])
        }
        if (size := math.prod(map(len, self.values.values()))) > MOST_ROWS:
            cause = f"The factors have {size:,} combinations; the limit is {MOST_ROWS:,}."
            raise InputError(cause, "Hold a factor with many labels at one of them, with the option at.")
        self.rows = pd.DataFrame(itertools.product(*self.values.values()), columns=list(self.values))
        cells = itertools.product(*(self.values[name] for name in keys))
        self.cells = pd.DataFrame(cells, columns=keys)[[*self.factors, *self.by]]
        for name in set(numbers).intersection(labelled):
            self.rows[name] = self.rows[name].astype(float)

    @cached_property
    def means(self) -> VectorFunction:
        """Of the cells, on the scale of the link."""
        at_rows = self.curve.evaluator(self.tree, self.rows)

        def means(theta: Tensor) -> Tensor:
            return at_rows(theta).unflatten(1, (len(self.cells), -1)).mean(2)

        return Affine.of(means, len(self.curve.model.names)) if self._is_linear(self.tree) else means

    @cached_property
    def defects(self) -> np.ndarray:
        """(cells, d): zero where a mean is estimable. Those of a linear predictor combine as means do."""
        if (linear := self.curve.data.linear) is None:
            return np.zeros((len(self.cells), 0))
        by_row = linear.defects(self.tree, self.rows)
        by_row = by_row if isinstance(self.means, Affine) else np.abs(by_row)
        return by_row.reshape(len(self.cells), len(self.rows) // len(self.cells), -1).mean(1)

    def response_means(self, theta: Tensor) -> Tensor:
        return self.on_response_scale(self.means(theta))

    def on_response_scale(self, means: Tensor) -> Tensor:
        return through_link(self.link, means)

    def describe(self) -> str:
        """Whose means these are, and at what."""
        others = {name: values for name, values in self.values.items() if name not in self.cells}
        averaged = [name for name, values in others.items() if len(values) > 1]
        held = [
            f"{name} = {values[0] if isinstance(values[0], str) else format(values[0], '.4g')}"
            for name, values in others.items()
            if len(values) == 1
        ]
        parts = [self.of or self.curve.response]
        if self.of is None and (caveat := self.curve.noise_spec.family.curve_caveat):
            parts += [caveat]
        parts += [f"averaged over {', '.join(averaged)}"] if averaged else []
        parts += [f"at {', '.join(held)}"] if held else []
        parts += ["with random effects of zero"] if self.curve.effects is not None else []
        return ", ".join(parts)

    def _column(self, name: str) -> str | None:
        """The curve's name for a column, which may be given as its term is written."""
        numbers, labelled = self.curve.needs(noise=False)
        linear, known = self.curve.data.linear, list(dict.fromkeys([*labelled, *numbers]))
        if name in known:
            return name
        for factor in () if linear is None else linear.coding.levels:
            if factor.text == name:
                return column_of(factor)
        matches = loose_matches(name, known)
        return matches[0] if len(matches) == 1 else None

    def _columns(self, given: Factors) -> list[str]:
        listed = list(map(str, given if isinstance(given, list | tuple) else [given]))
        columns = [self._column(name) for name in listed]
        if None in columns:
            name, factors = listed[columns.index(None)], self.curve.needs(noise=False)[1]
            remedy = suggest(name, factors) if factors else "Fit one, as in y ~ arm with fit_regression."
            raise InputError(f"The curve has no factor {name!r}.", remedy)
        return list(filter(None, columns))

    def _usual_target(self) -> str | None:
        """A bent curve at its mean predictor says little, so there a factor stands for its one parameter."""
        curve = self.curve
        if not curve.predictors or self._is_linear(on_link_scale(curve)[0]):
            return None
        affected = [
            name for name, tree in self.varying.items() if self.factors[0] in curve.data.reads(tree)[1]
        ]
        if len(affected) > 1:
            raise InputError(
                f"{self.factors[0]} acts on several parameters: {', '.join(affected)}.",
                f"Name one with the option of, or give a value of {curve.predictors[0]} with the option at.",
            )
        return affected[0] if affected else None

    def _target(self) -> tuple[Tree, str]:
        """What is averaged, and the link that it is on."""
        if self.of is None:
            return on_link_scale(self.curve)
        if self.of not in self.varying:
            remedy = (
                suggest(self.of, self.varying) if self.varying else "Leave it out for those of the curve."
            )
            raise InputError(f"There are no means of {self.of!r}, which is no parameter with terms.", remedy)
        return self.varying[self.of], "identity"

    def _is_linear(self, tree: Tree) -> bool:
        data, free = self.curve.data, set(self.curve.model.names)
        used = [name for name in names(pooled(tree)) if not free.isdisjoint(data.expanded([name]))]
        return linear_terms(pooled(tree), used).keys() >= set(used)

    def _labels(self, name: str, at: Mapping[str, Any]) -> list[str]:
        data = self.curve.data
        coded = {} if data.linear is None else data.linear.coding.levels
        known = next(
            (list(each) for factor, each in coded.items() if column_of(factor) == name), data.levels[name]
        )
        if name not in at:
            return known
        chosen = list(dict.fromkeys(map(tidy_label, _listed(name, at[name]))))
        level_codes(pd.DataFrame({name: chosen}), name, known)
        return chosen

    def _numbers(self, name: str, at: Mapping[str, Any], is_compared: bool) -> list[float]:
        column = self.curve.data.numbers[name]
        if name in at:
            values = floats(pd.DataFrame({name: _listed(name, at[name])}, dtype=object), name)
            if not np.isfinite(values).all():
                raise InputError(f"at gives {name} the value {at[name]!r}.", "Give one or more numbers.")
            return list(dict.fromkeys(values.tolist()))
        if not is_compared:
            return [float(column.mean())]
        if len(distinct := np.unique(column)) > 2:
            remedy = f"Fit it as factor({name}), or give the values to compare with the option at."
            raise InputError(f"{name} is a column of numbers, and no factor.", remedy)
        return distinct.tolist()


def varying_parameters(curve: Curve) -> dict[str, Tree]:
    """The curve's parameters that are indexed or have linear terms."""
    roles, linear = curve.data.roles, curve.data.linear
    trees: dict[str, Tree] = {
        name: Indexed(name, column) for name, column in roles.indexed.items() if name in roles.parameters
    }
    predictors = {} if linear is None else linear.predictors
    return trees | {name: predictor.tree for name, predictor in predictors.items() if name != WHOLE}


def through_link(link: str, values: Tensor) -> Tensor:
    """From the scale of the link to that of the response."""
    return evaluate(accurate(inverse_link(link, Name("mean"))), {"mean": values})


def on_link_scale(curve: Curve) -> tuple[Tree, str]:
    """The curve on the scale of its link, which is stated, written out, or else the family's."""
    linear, tree = curve.data.linear, curve.formula.curve
    if linear is not None and linear.stated.link is not None:
        return linear.predictors[WHOLE].tree, linear.stated.link
    if (link := curve.noise_spec.family.curve_link) is None:
        return tree, "identity"
    if isinstance(tree, Call) and tree.function in _WRITTEN_LINKS:
        return tree.arguments[0], _WRITTEN_LINKS[tree.function]
    return Call(link.name, (tree,)), link.name


def _listed(name: str, values: Any) -> list[Any]:
    if not (listed := np.ravel(np.array(values, dtype=object)).tolist()):
        raise InputError(f"at gives {name} no value.", "Give one or more.")
    return listed
