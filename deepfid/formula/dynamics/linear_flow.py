"""The exact solution of linear equations with constant coefficients, as a formula in the time gone by.

Sylvester's formula writes the matrix exponential as a sum over the eigenvalues. Those have a closed form
if no more than two states feed each other, as in the usual compartment models. A constant inflow adds the
eigenvalue 0.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from deepfid.formula.dynamics.equations import RUNNING_TIME, Equations
from deepfid.formula.syntax.linear import linear_terms
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.tree import Call, Chain, Name, Number, Tree, chained, names, substituted

MOST_EIGENVALUES = 5  # the formula's length, and its rounding error, grow quickly with their number
ZERO, ONE = Number(0.0), Number(1.0)
# Of the matrix [[a, b], [c, d]]. The second comes from their product, so that it keeps its digits when small.
_FAST = "(a + d - sqrt((a - d)^2 + 4*b*c))/2"
_PAIR = (_FAST, f"(a*d - b*c)/({_FAST})")

Matrix = list[list[Tree]]


class Flow(NamedTuple):
    states: tuple[Tree, ...]  # of the states at the start, and the time since then
    eigenvalues: tuple[Tree, ...]  # the formula holds where they are real and distinct


def linear_flow(equations: Equations) -> Flow | None:
    """None if the equations have no such solution."""
    if (matrix := _matrix(equations)) is None or len(matrix) > MOST_EIGENVALUES:
        return None
    if len(set(eigenvalues := _eigenvalues(matrix))) < len(matrix):
        return None
    start: list[Tree] = [*map(Name, equations.states), ONE]
    modes = []
    for value in eigenvalues:
        vector = start[: len(matrix)]
        for other in (other for other in eigenvalues if other != value):
            vector = [_over(part, _less(value, other)) for part in _shifted_product(matrix, other, vector)]
        growth = Call("exp", (_times(value, RUNNING_TIME),))
        modes.append([_times(part, growth) for part in vector[: len(equations.states)]])
    return Flow(tuple(map(_sum, zip(*modes, strict=True))), tuple(eigenvalues))


def _matrix(equations: Equations) -> Matrix | None:
    """With one more state, which stays at 1, if there is an inflow."""
    states, rows = equations.states, [linear_terms(rate, equations.states) for rate in equations.rates]
    if any({*states, RUNNING_TIME.name}.intersection(names(term)) for row in rows for term in row.values()):
        return None
    if all(row.get(None, ZERO) == ZERO for row in rows):
        return [[row.get(state, ZERO) for state in states] for row in rows]
    return [[row.get(state, ZERO) for state in (*states, None)] for row in [*rows, {}]]


def _eigenvalues(matrix: Matrix) -> list[Tree]:
    """Those of each block of states that feed each other; none for a block of three or more."""
    places = range(len(matrix))
    feeds = [[i == j or matrix[i][j] != ZERO for j in places] for i in places]
    for middle, i, j in itertools.product(places, repeat=3):
        feeds[i][j] |= feeds[i][middle] and feeds[middle][j]
    values: list[Tree] = []
    for block in dict.fromkeys(tuple(j for j in places if feeds[i][j] and feeds[j][i]) for i in places):
        entries = [matrix[i][j] for i in block for j in block]
        if len(block) == 2:
            given = dict(zip("abcd", entries, strict=True))
            values += [substituted(parse_expression(text), given) for text in _PAIR]
        values += entries if len(block) == 1 else []
    return values


def _shifted_product(matrix: Matrix, shift: Tree, vector: Sequence[Tree]) -> list[Tree]:
    """(matrix - shift) times the vector."""
    return [
        _sum([_times(_less(entry, shift) if i == j else entry, vector[j]) for j, entry in enumerate(row)])
        for i, row in enumerate(matrix)
    ]


def _sum(parts: Sequence[Tree]) -> Tree:
    return chained([("+", part) for part in parts if part != ZERO] or [("+", ZERO)])


def _less(left: Tree, right: Tree) -> Tree:
    return ZERO if left == right else Chain(("-",), (left, right))


def _times(left: Tree, right: Tree) -> Tree:
    return ZERO if ZERO in (left, right) else Chain(("*",), (left, right))


def _over(left: Tree, right: Tree) -> Tree:
    return ZERO if left == ZERO else Chain(("/",), (left, right))
