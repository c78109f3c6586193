"""The parts of a formula that may trade places, such as two exponentials or two peaks.

Two parts are alike if they do the same to the same columns, and differ only in their coefficients: the
expressions that hold no column. So exp(-ka*t) is like exp(-CL/V*t), with the coefficients -ka and -CL/V.
"""

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from deepfid.formula.dynamics.system import System
from deepfid.formula.syntax.tree import Call, Chain, Number, Tree, chained, externals, names, nodes

_MOST_EXCHANGES = 28  # all pairs of eight parts
_REMEMBERED = 32  # formulas
_INVERSE = {"+": "-", "-": "+", "*": "/", "/": "*"}


class Coefficient(NamedTuple):
    tree: Tree
    is_shift: bool  # added, as the centre of a peak is; otherwise a factor or an exponent


class Part(NamedTuple):
    """`coefficients` are in the order in which they act on the column."""

    skeleton: str
    coefficients: tuple[Coefficient, ...]


class Exchange(NamedTuple):
    """Corresponding coefficients of two like parts. The first pair differs, and tells the parts apart."""

    first: tuple[Tree, ...]
    second: tuple[Tree, ...]
    by_shift: bool  # whether that pair is of shifts


@lru_cache(_REMEMBERED)
def exchanges(tree: Tree, columns: frozenset[str], parameters: frozenset[str]) -> tuple[Exchange, ...]:
    """In the order of the text, except that a part which is subtracted comes before one that is added."""
    by_parameters: dict[frozenset[frozenset[str]], Exchange] = {}
    for first, second in itertools.chain(_like_pairs([(tree, False)], columns), _like_lines(tree, columns)):
        pairs = list(zip(first.coefficients, second.coefficients, strict=True))
        free = [[parameters.intersection(names(item.tree)) for item in pair] for pair in pairs]
        differing = [place for place, (left, right) in enumerate(free) if left != right]
        if not differing or any(bool(left) != bool(right) for left, right in free):
            continue
        pairs.insert(0, pairs.pop(differing[0]))
        lefts, rights = tuple(left.tree for left, _ in pairs), tuple(right.tree for _, right in pairs)
        # A sine and a cosine of each of two periods make one exchange.
        key = frozenset(frozenset().union(*side) for side in zip(*free, strict=True))
        by_parameters.setdefault(key, Exchange(lefts, rights, pairs[0][0].is_shift))
    return (*by_parameters.values(), *_decay_rates(tree, columns, parameters))[:_MOST_EXCHANGES]


def _decay_rates(tree: Tree, columns: frozenset[str], parameters: frozenset[str]) -> Iterator[Exchange]:
    """Two states of a system that decay in turn give the same last one if they trade rates."""
    for call in externals(tree)[:1]:
        places = call.external.equations.decay_rates() if isinstance(call.external, System) else []
        rates = [call.arguments[place] for place in places]
        free = [rate for rate in rates if _varies(rate, parameters) and not _varies(rate, columns)]
        yield from (Exchange((first,), (second,), False) for first, second in itertools.combinations(free, 2))


def _like_pairs(trees: list[tuple[Tree, bool]], columns: frozenset[str]) -> Iterator[tuple[Part, Part]]:
    """Among the outermost nonlinear parts of these trees, then within those that are like no other."""
    outermost = [node for tree, subtracted in trees for node in _nonlinear_parts(tree, subtracted, columns)]
    by_skeleton: dict[str, dict[Tree, Part]] = {}
    for node, _ in sorted(outermost, key=lambda item: not item[1]):
        part = _part(node, columns)
        by_skeleton.setdefault(part.skeleton, {})[node] = part
    lone: list[tuple[Tree, bool]] = []
    for parts in by_skeleton.values():
        yield from itertools.combinations(parts.values(), 2)
        if len(parts) == 1 and isinstance(node := next(iter(parts)), Call | Chain):
            lone += [(inner, False) for inner in (node.arguments if isinstance(node, Call) else [node])]
    if lone:
        yield from _like_pairs(lone, columns)


def _like_lines(tree: Tree, columns: frozenset[str]) -> Iterator[tuple[Part, Part]]:
    """Among linear factors, as in (x - a)*(x - b), and among the linear sides of a minimum or a maximum."""
    for node in nodes(tree):
        if isinstance(node, Chain) and node.is_product:
            siblings = [operand for operator, operand in node.operands if operator == "*"]
        elif isinstance(node, Call) and node.function in ("min", "max"):
            siblings = list(node.arguments)
        else:
            continue
        varying = [item for item in siblings if _varies(item, columns)]
        lines = [_part(item, columns) for item in varying if not any(_nonlinear_parts(item, False, columns))]
        yield from (pair for pair in itertools.combinations(lines, 2) if pair[0].skeleton == pair[1].skeleton)


def _nonlinear_parts(node: Tree, subtracted: bool, columns: frozenset[str]) -> Iterator[tuple[Tree, bool]]:
    """The outermost calls and divisors that hold a column, and whether each is subtracted."""
    if not _varies(node, columns):
        return
    match node:
        case Call("negative", (inner,)):
            yield from _nonlinear_parts(inner, not subtracted, columns)
        case Call():
            yield node, subtracted
        case Chain():
            for operator, operand in node.operands:
                if operator == "/" and _varies(operand, columns):
                    yield operand, subtracted
                else:
                    yield from _nonlinear_parts(operand, subtracted != (operator == "-"), columns)


def _part(node: Tree, columns: frozenset[str]) -> Part:
    """Of a node that holds a column."""
    if not isinstance(node, Call | Chain):
        return Part(repr(node), ())
    if isinstance(node, Call) and node.function != "negative":
        parts = [_part(inner, columns) if _varies(inner, columns) else None for inner in node.arguments]
        inner = [item for part in parts if part for item in part.coefficients]
        given = [Coefficient(item, False) for item in node.arguments if not _varies(item, columns)]
        skeleton = ",".join(part.skeleton if part else "_" for part in parts)
        return Part(f"{node.function}({skeleton})", (*inner, *given))
    is_sum = isinstance(node, Chain) and node.is_sum
    operands = list(_flattened(node, "+" if is_sum else "*"))
    varying = [(operator, _part(item, columns)) for operator, item in operands if _varies(item, columns)]
    varying.sort(key=lambda pair: (pair[1].skeleton, pair[0]))
    neutral = ("+", Number(0.0)) if is_sum else ("*", Number(1.0))
    constant = chained([neutral, *(pair for pair in operands if not _varies(pair[1], columns))])
    inner = [item for _, part in varying for item in part.coefficients]
    skeleton = "".join(operator + part.skeleton for operator, part in varying)
    return Part(f"({skeleton})", (*inner, Coefficient(constant, is_sum)))


def _flattened(node: Tree, operator: str) -> Iterator[tuple[str, Tree]]:
    """The terms of a sum or the factors of a product, out of their brackets, each after its operator."""
    inverse = _INVERSE[operator]
    if isinstance(node, Chain) and node.operators[0] in (operator, inverse):
        for written, operand in node.operands:
            yield from _flattened(operand, inverse if written in "-/" else operator)
    elif isinstance(node, Call) and node.function == "negative" and operator in "*/":
        yield "*", Number(-1.0)
        yield from _flattened(node.arguments[0], operator)
    else:
        yield operator, node


def _varies(node: Tree, columns: frozenset[str]) -> bool:
    return not columns.isdisjoint(names(node))
