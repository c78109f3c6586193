"""A linear predictor on a table: its coefficients, its tree, and what the rows cannot determine.

A column that is a combination of earlier ones is dropped, as R drops it. A new row, or an average of rows, is
estimable only if its columns obey that same combination.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError
from deepfid.formula.grouping import MOST_CORRELATED, Term
from deepfid.formula.syntax.tree import Chain, Name, Number, Tree, chained
from deepfid.formula.terms.coding import INTERCEPT, Coding, Column, column_of
from deepfid.formula.terms.parser import Product, Terms, product_name
from deepfid.frames.columns import labels, require
from deepfid.models.parameter import listed

WHOLE = "linear predictor"  # the one parameter of a regression's curve, for which its terms stand
REDUNDANT = 1e-7  # a column with less than this share of its length outside the earlier ones; as in R
ROUNDING = 1e-13  # of a column's length before it is centred
_MOST_CELLS = 10_000  # of an interaction, that are searched for empty ones


class LinearPredictor:
    """The terms that stand for `parameter`. `varying` says that the caller gives it a random effect.

    If it `omits_intercept`, its columns are those beside an intercept, which other parameters stand for.
    """

    def __init__(
        self,
        parameter: str,
        terms: Terms,
        coding: Coding,
        frame: pd.DataFrame,
        varying: bool = False,
        omits_intercept: bool = False,
    ) -> None:
        terms = replace(terms, intercept=True) if omits_intercept else terms
        self.terms, self.coding, self._omitted = terms, coding, int(omits_intercept)
        self.prefix = "" if parameter == WHOLE else f"{parameter}."
        self.written = coding.columns(terms.intercept, terms.products)
        self.offsets = [Column(variable.text, (variable,), (0,)) for variable in dict.fromkeys(terms.offsets)]
        self._random = [coding.columns(each.terms.intercept, each.terms.products) for each in terms.random]
        random = [*itertools.chain(*self._random), *coding.columns(varying, ())]
        self._check(every := [*self.written, *random, *self.offsets], frame)
        matrix = coding.matrix(self.written, frame)
        self.is_kept = independent(matrix, terms.intercept)
        self._basis = list(itertools.compress(self.written, self.is_kept))
        self.kept = self._basis[self._omitted :]
        self._sizes = np.abs(matrix).max(1, initial=0.0)
        self._aliases = _combinations(matrix[self.is_kept], matrix[~self.is_kept])
        # A random effect with no fixed effect beside it varies about a coefficient of zero.
        fixed = {column.name for column in self.kept}
        self.only_random = list({c.name: c for c in random if c.name not in fixed}.values())
        self.variables = list(dict.fromkeys(variable for column in every for variable in column.product))

    @property
    def coefficients(self) -> list[str]:
        return [self.prefix + column.name for column in self.kept]

    @property
    def zeros(self) -> list[str]:
        return [self.prefix + column.name for column in self.only_random]

    @property
    def is_complete(self) -> bool:
        """Whether no column was dropped."""
        return len(self._basis) == len(self.written)

    @cached_property
    def tree(self) -> Tree:
        parts: list[Tree] = []
        for column in [*self.kept, *self.only_random]:
            coefficient = Name(self.prefix + column.name)
            parts.append(Chain(("*",), (coefficient, self._leaf(column))) if column.product else coefficient)
        parts += map(self._leaf, self.offsets)
        return chained([("+", part) for part in parts]) if parts else Number(0.0)

    @cached_property
    def inputs(self) -> dict[str, Column]:
        """The columns that the tree reads, by its names for them."""
        columns = [*self.kept, *self.only_random, *self.offsets]
        return {self._leaf(column).name: column for column in columns if column.product}

    @property
    def kind(self) -> Hashable:
        """Equal for the tables on which the same terms give the same function."""
        return self.tree, tuple(self.coding.levels.items()), tuple(self.coding.knots.items())

    def random_effects(self) -> Iterator[Term]:
        for term, columns in zip(self.terms.random, self._random, strict=True):
            names = tuple(self.prefix + column.name for column in columns)
            if not term.correlated:
                yield from (Term((name,), term.groups) for name in names)
            elif len(names) <= MOST_CORRELATED:
                yield Term(names, term.groups)
            else:
                cause = f"The random term in {term.terms.text} has over {MOST_CORRELATED} correlated effects."
                raise InputError(cause, "Write || for independent ones.")

    def defects(self, rows: pd.DataFrame) -> np.ndarray:
        """(m, d): how far each row is from obeying each combination. An estimable one has only zeros."""
        if self.is_complete:
            return np.zeros((len(rows), 0))
        matrix = self.coding.matrix(self.written, rows)
        kept, dropped = matrix[self.is_kept], matrix[~self.is_kept]
        sizes = np.abs(self._aliases) @ np.abs(kept).max(1, initial=0.0) + np.abs(dropped).max(1)
        return (dropped - self._aliases @ kept).T / np.maximum(sizes, np.finfo(float).tiny)

    def span(self, products: Sequence[Product], frame: pd.DataFrame) -> np.ndarray:
        """(k, c): for the columns of a model with only these products, the coefficients that give them."""
        columns = self.coding.columns(self.terms.intercept, products)
        span = _combinations(self.coding.matrix(self._basis, frame), self.coding.matrix(columns, frame)).T
        return span[self._omitted :, self._omitted :]

    def notes(self, frame: pd.DataFrame) -> Iterator[str]:
        """On what was dropped, and why."""
        if self.is_complete:
            return
        dropped = list(itertools.compress(self.written, ~self.is_kept))
        for product in dict.fromkeys(column.product for column in dropped):
            if cells := self._empty_cells(product, frame):
                yield f"No row has {listed(cells)}, so {product_name(product)} has an empty cell."
        for column, combination in zip(dropped, self._aliases, strict=True):
            shares = np.abs(combination) * self._sizes[self.is_kept]
            needed = itertools.compress(self._basis, shares > REDUNDANT * shares.max(initial=0.0))
            others = [self.prefix + each.name for each in needed]
            why = "it is 0 in every row"
            if others:
                why = f"its column follows from those of {listed(others)}, which now include its effect"
            yield f"{self.prefix}{column.name} cannot be estimated and was dropped: {why}."

    def _empty_cells(self, product: Product, frame: pd.DataFrame) -> list[str]:
        factors = [variable for variable in product if variable in self.coding.levels]
        levels = [self.coding.levels[variable] for variable in factors]
        if not factors or math.prod(map(len, levels)) > _MOST_CELLS:
            return []
        seen = set(zip(*(labels(frame, column_of(variable)) for variable in factors), strict=True))
        return [
            ":".join(f"{variable.text}[{label}]" for variable, label in zip(factors, cell, strict=True))
            for cell in itertools.product(*levels)
            if cell not in seen
        ]

    def _leaf(self, column: Column) -> Name:
        return Name(input_name(self.prefix + column.name))

    def _check(self, columns: Sequence[Column], frame: pd.DataFrame) -> None:
        by_name: dict[str, Column] = {}
        for column in columns:
            if by_name.setdefault(column.name, column) != column or (
                column.product and column.name == INTERCEPT
            ):
                raise InputError(f"Two coefficients would be named {column.name!r}.", "Rename the column.")
        for name, values in zip(by_name, self.coding.matrix(list(by_name.values()), frame), strict=True):
            remedy = "Correct the row, or choose a term that is defined there."
            require(frame, np.isfinite(values), f"{name} is not finite", remedy)


def input_name(coefficient: str) -> str:
    """The name under which a tree reads a coefficient's column. The table's column may be its namesake."""
    return f"column of {coefficient}"


def independent(columns: np.ndarray, has_intercept: bool = False) -> np.ndarray:
    """Which of the columns (k, m) are not combinations of those before them."""
    columns = columns / np.maximum(np.abs(columns).max(1, initial=0.0), np.finfo(float).tiny)[:, None]
    least = ROUNDING * np.linalg.norm(columns, axis=1)
    if has_intercept:  # So a column far from zero is judged by its spread.
        columns[1:] -= columns[1:].mean(1, keepdims=True)
    least += REDUNDANT * np.linalg.norm(columns, axis=1)
    reduced = np.transpose(np.linalg.qr(columns.T, mode="r"))
    basis, is_kept = np.zeros_like(reduced), np.zeros(len(columns), dtype=bool)
    for place, column in enumerate(reduced):
        for _ in range(2):  # Gram-Schmidt needs a second pass to keep its digits.
            column = column - (basis[:place] @ column) @ basis[:place]
        if (length := np.linalg.norm(column)) > least[place]:
            basis[place], is_kept[place] = column / length, True
    return is_kept


def _combinations(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(c, k): the combination of the independent `columns` (k, m) that gives each of the `others` (c, m)."""
    if not (len(columns) and len(others)):
        return np.zeros((len(others), len(columns)))
    orthonormal, root = np.linalg.qr(columns.T)
    return np.linalg.solve(root, orthonormal.T @ others.T).T
