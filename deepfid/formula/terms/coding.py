"""From terms to the columns of a model matrix, with treatment contrasts.

formulaic decides in which terms a factor loses its first label. It evaluates what it is given as Python, so
it sees only names that are made here.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepfid.base import limits
from deepfid.base.errors import InputError
from deepfid.formula.grouping import level_codes
from deepfid.formula.syntax.tree import Name, names, tested_labels
from deepfid.formula.syntax.values import evaluate
from deepfid.formula.terms.bases import OPTIONS, basis
from deepfid.formula.terms.parser import FACTOR, Product, Variable, product_name
from deepfid.frames.columns import labels

INTERCEPT = "Intercept"


class Column(NamedTuple):
    """A product of one column of each variable: a label's indicator, a basis function, or the numbers."""

    name: str
    product: Product
    places: tuple[int, ...]  # for each variable, which of its columns


@dataclass(frozen=True)
class Coding:
    """What the fitted rows settled: each factor's labels, the reference first, and each basis's knots."""

    levels: Mapping[Variable, tuple[str, ...]]
    knots: Mapping[Variable, tuple[float, ...]]

    def columns(self, intercept: bool, products: Sequence[Product]) -> list[Column]:
        """In R's order, in which the first variable of a product changes fastest."""
        variables = list(dict.fromkeys(variable for product in products for variable in product))
        suffixes = {variable: self._suffixes(variable) for variable in variables}
        numbered = tuple(tuple(map(variables.index, product)) for product in products)
        is_factor = tuple(variable in self.levels for variable in variables)
        columns = [Column(INTERCEPT, (), ())] if intercept else []
        for block in _blocks(intercept, numbered, is_factor):
            product = tuple(variables[number] for number, _ in block)
            ranges = [range(first, len(suffixes[variables[number]])) for number, first in block]
            if len(columns) + math.prod(map(len, ranges)) > limits.PARAMETERS:
                raise InputError(
                    f"With {product_name(product)}, the terms have over {limits.PARAMETERS:,} coefficients.",
                    "Check that each factor is meant as one. Many groups suit a random term, as in (1|site).",
                )
            for backwards in itertools.product(*reversed(ranges)):
                parts = zip(product, places := backwards[::-1], strict=True)
                name = ":".join(variable.text + suffixes[variable][place] for variable, place in parts)
                columns.append(Column(name, product, places))
        return columns

    def matrix(self, columns: Sequence[Column], rows: pd.DataFrame) -> np.ndarray:
        """(k, m): the values of these columns. An unseen label is an error."""
        if len(columns) * len(rows) > limits.JACOBIAN_VALUES:
            cause = f"{len(columns):,} coefficients times {len(rows):,} rows is past the limit"
            raise InputError(f"{cause} of {limits.JACOBIAN_VALUES:,}.", "Use fewer terms or fewer rows.")
        variables = dict.fromkeys(variable for column in columns for variable in column.product)
        values = {variable: self._values(variable, rows) for variable in variables}
        matrix = np.ones((len(columns), len(rows)))
        with np.errstate(all="ignore"):  # The caller judges what is not finite.
            for row, column in zip(matrix, columns, strict=True):
                for variable, place in zip(column.product, column.places, strict=True):
                    row *= (
                        values[variable] == place if variable in self.levels else values[variable][:, place]
                    )
        return matrix

    def _values(self, variable: Variable, rows: pd.DataFrame) -> np.ndarray:
        """Each row's place (m,) among a factor's labels, or else the variable's columns (m, k)."""
        if variable in self.levels:
            return level_codes(rows, column_of(variable), self.levels[variable]).numpy()
        return self._expanded(variable, numbers_of(variable, rows))

    def _expanded(self, variable: Variable, x: np.ndarray) -> np.ndarray:
        if variable.kind not in OPTIONS:
            return x[:, None]
        with np.errstate(all="ignore"):
            return basis(variable.kind, variable.options, self.knots[variable], x)

    def _suffixes(self, variable: Variable) -> list[str]:
        if variable in self.levels:
            return [f"[{label}]" for label in self.levels[variable]]
        count = self._expanded(variable, np.zeros(1)).shape[1]
        return [""] if count == 1 else [f"[{number + 1}]" for number in range(count)]


def column_of(variable: Variable) -> str:
    """The table's column, if the variable could be a factor. Otherwise empty."""
    return variable.tree.name if isinstance(variable.tree, Name) and variable.kind in ("", FACTOR) else ""


def numbers_of(variable: Variable, rows: pd.DataFrame) -> np.ndarray:
    """(m,): a variable that is no factor, before any basis."""
    values = {name: rows[name].to_numpy(dtype=float) for name in names(variable.tree)}
    values |= {test.name: labels(rows, test.column) == test.label for test in tested_labels(variable.tree)}
    return evaluate(variable.tree, values).numpy()


@lru_cache
def _blocks(
    intercept: bool, products: tuple[tuple[int, ...], ...], is_factor: tuple[bool, ...]
) -> list[list[tuple[int, int]]]:
    """The blocks of columns that span these products. Each lists its variables and their first columns."""
    if not any(is_factor):
        return [[(number, 0) for number in product] for product in products]
    from formulaic import model_matrix

    text = " + ".join([str(int(intercept)), *(":".join(f"v{n}" for n in product) for product in products)])
    example = {
        f"v{n}": pd.Categorical([0], [0, 1]) if factor else [1.0] for n, factor in enumerate(is_factor)
    }
    structure = model_matrix(text, pd.DataFrame(example), output="numpy", context={}).model_spec.structure
    blocks = []
    for product, term in zip(products, structure[intercept:], strict=True):
        for scoped in term.scoped_terms:
            reduced = {int(part.factor.expr[1:]): int(part.reduced) for part in scoped.factors}
            blocks.append([(number, reduced[number]) for number in product if number in reduced])
    # A block with no variable is a constant, which a factor with all its labels leaves none of.
    return [block for block in blocks if block]
