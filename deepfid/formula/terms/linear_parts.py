"""Terms put in the place of a curve's parameters, which makes an ordinary formula of them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError
from deepfid.formula.grouping import Term, refuse_repeats
from deepfid.formula.syntax.parser import Formula
from deepfid.formula.syntax.tree import Name, Tree, names, rewrite
from deepfid.formula.terms.coding import INTERCEPT
from deepfid.formula.terms.parser import parse_right_side
from deepfid.formula.terms.predictor import REDUNDANT, WHOLE, LinearPredictor, input_name
from deepfid.formula.terms.stated import StatedTerms, factor_notes

NOT_ESTIMABLE = 10 * REDUNDANT  # a larger defect is no rounding error


class LinearParts:
    """The linear predictors of one table, by parameter. In the `written` formula they are still names.

    With `has_cuts`, a regression has no intercept of its own, as the cuts between grades stand for it.
    """

    def __init__(
        self,
        written: Formula,
        stated: StatedTerms,
        frame: pd.DataFrame,
        random: Sequence[Term] = (),
        has_cuts: bool = False,
    ) -> None:
        self.written, self.stated, self.coding = written, stated, stated.coding(frame)
        self._written_random = list(random)
        varying = {name for term in random for name in term.parameters}
        self.predictors = {
            parameter: LinearPredictor(
                parameter, terms, self.coding, frame, parameter in varying, has_cuts and parameter == WHOLE
            )
            for parameter, terms in stated.by_parameter.items()
        }
        self.columns = {
            key: column for each in self.predictors.values() for key, column in each.inputs.items()
        }
        self.zeros = [name for each in self.predictors.values() for name in each.zeros]

    @property
    def is_regression(self) -> bool:
        return WHOLE in self.predictors

    @property
    def kind(self) -> Hashable:
        return tuple(each.kind for each in self.predictors.values())

    def formula(self) -> Formula:
        positive = [name for parameter in self.written.positive for name in self._baselines(parameter)]
        return replace(self.written, curve=self.expanded(self.written.curve), positive=tuple(positive))

    def expanded(self, tree: Tree) -> Tree:
        """With each predictor for its parameter. A column that is a coefficient's namesake is renamed."""

        def replaced(leaf: Tree) -> Tree:
            if not isinstance(leaf, Name):
                return leaf
            if leaf.name in self.predictors:
                return self.predictors[leaf.name].tree
            return Name(key) if (key := input_name(leaf.name)) in self.columns else leaf

        return rewrite(tree, replaced)

    def parameters(self, written: Sequence[str]) -> list[str]:
        """These, with its coefficients in place of each that has terms."""
        each = (names(self.predictors[name].tree) if name in self.predictors else [name] for name in written)
        expanded = [name for parts in each for name in parts if name not in self.columns]
        for name in (name for name in written if expanded.count(name) > 1):
            raise InputError(f"{name!r} is both a parameter and a coefficient.", "Rename the parameter.")
        return expanded

    def random_effects(self) -> list[Term]:
        """An effect that was stated on a parameter with terms goes to its intercept."""

        def moved(name: str) -> str:
            return self.predictors[name].prefix + INTERCEPT if name in self.predictors else name

        terms = [
            term._replace(parameters=tuple(map(moved, term.parameters))) for term in self._written_random
        ]
        terms += [term for each in self.predictors.values() for term in each.random_effects()]
        refuse_repeats(terms)
        return terms

    def reads(self, tree: Tree) -> tuple[list[str], list[str]]:
        """The table's columns of numbers and of labels behind the coded columns of this tree."""
        used = set(names(tree))
        predictors = [each for each in self.predictors.values() if not used.isdisjoint(names(each.tree))]
        return self.stated.reads([variable for each in predictors for variable in each.variables])

    def inputs(self, keys: Sequence[str], rows: pd.DataFrame) -> dict[str, np.ndarray]:
        return dict(zip(keys, self.coding.matrix([self.columns[key] for key in keys], rows), strict=True))

    def defects(self, tree: Tree, rows: pd.DataFrame) -> np.ndarray:
        """As `LinearPredictor.defects`, for all the predictors in this tree."""
        used = set(names(tree))
        each = (p.defects(rows) for p in self.predictors.values() if not used.isdisjoint(p.coefficients))
        return np.hstack([np.zeros((len(rows), 0)), *each])

    def notes(self, frame: pd.DataFrame) -> list[str]:
        dropped = (note for each in self.predictors.values() for note in each.notes(frame))
        return [*factor_notes(self.coding), *dropped]

    def spec(self) -> dict[str, Any]:
        """Plain JSON, for `stated_from_spec`."""
        settled = {**self.coding.levels, **self.coding.knots}
        return {
            "terms": [[parameter, terms.text] for parameter, terms in self.stated.by_parameter.items()],
            "factors": list(self.stated.factors),
            "link": self.stated.link,
            "settled": {variable.text: list(values) for variable, values in settled.items()},
            "random": [list(map(list, term)) for term in self._written_random],
        }

    def _baselines(self, parameter: str) -> list[str]:
        """The coefficients that are values of the parameter itself, and so share its sign."""
        if (predictor := self.predictors.get(parameter)) is None:
            return [parameter]
        if not (predictor.kept and all(map(self.stated.is_factor, predictor.variables))):
            return []
        first = predictor.kept[0].product
        return [predictor.prefix + column.name for column in predictor.kept if column.product == first]


def stated_from_spec(spec: Mapping[str, Any]) -> StatedTerms:
    terms = {parameter: parse_right_side(text) for parameter, text in spec["terms"]}
    return StatedTerms(terms, dict.fromkeys(spec["factors"], ()), link=spec["link"], settled=spec["settled"])


def is_estimable(defects: np.ndarray) -> np.ndarray:
    """(m,), from defects (m, d)."""
    return ~(np.abs(defects) > NOT_ESTIMABLE).any(1)
