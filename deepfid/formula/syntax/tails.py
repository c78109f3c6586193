"""Formulas for probabilities, rewritten so that rounding loses neither tail.

`1 - pnorm(u)` is 0 in floating point from u = 8.3 on, while `pnorm(-u)` keeps its digits to 1e-300.
So each function that levels off is written as its limit plus an accurate remainder. Where the limits in a sum
cancel on paper, only the remainders are kept. Any other sum is left as the user wrote it.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from deepfid.formula.syntax.tree import Call, Chain, Name, Number, Tree, chained, negated, nodes, rewrite

Terms = dict[Tree, float]  # a sum, as the coefficient of each term; that of ONE is the constant
ZERO, HALF, ONE = Number(0.0), Number(0.5), Number(1.0)
_SYMMETRIC = ("pnorm", "logistic")
_LEAST_PROBABILITY = Number(1e-307)  # added to a probability, so that one of exactly 0 has a finite logarithm
_MOST_NODES = 200  # remainders repeat parts of a formula, so a longer one is left alone


class _Split(NamedTuple):
    """A formula as limit + remainder."""

    limit: Terms
    remainder: Terms


def accurate(tree: Tree) -> Tree:
    """The same function, without the cancellations that are known to lose a tail."""
    if not isinstance(tree, Call | Chain):
        return tree
    arguments = tuple(map(accurate, tree.arguments))
    tree = tree.with_arguments(arguments) if isinstance(tree, Call) else Chain(tree.operators, arguments)
    if _is_long(tree):
        return tree
    match tree:
        case Call("log" | "ln", (probability,)) if rest := complement(probability):
            return _near_one(probability, _log_one_minus(rest), tree)
        case Chain(("-",), (Call(name, (high,)), Call(other, (low,)))) if name == other in _SYMMETRIC:
            mirrored = Chain(("-",), (Call(name, (negated(low),)), Call(name, (negated(high),))))
            return Call("ifelse", (Call(">", (low, ZERO)), mirrored, tree))
        case Chain(is_sum=True) if ONE in _terms(tree):
            return _without_limits(tree) or tree
        case Chain(("/",), (numerator, denominator)) if share := _share(numerator, denominator):
            return share[0]
    return tree


@lru_cache
def complement(probability: Tree) -> Tree | None:
    """1 - probability, accurate where it is tiny. None if the formula does not level off at 1."""
    if isinstance(probability, Call) and probability.function == "ifelse":
        condition, *branches = probability.arguments
        rests = [complement(branch) or Chain(("-",), (ONE, branch)) for branch in branches]
        return Call("ifelse", (condition, *rests))
    difference = _added({ONE: 1.0}, _terms(probability), -1.0)
    if ONE not in difference:
        return _sum(difference)
    return None if _is_long(probability) else _without_limits(_sum(difference))


def on_link_scale(curve: Tree, inverse_link: str | None, fixed: Mapping[str, float]) -> Tree | None:
    """The log or the log odds of a curve, if computing it from the curve's value would lose digits.

    The values of `fixed` parameters are put in, since one of them may be a plateau at exactly 1.
    """
    numbers: dict[Tree, Tree] = {Name(name): Number(float(value)) for name, value in fixed.items()}
    curve = accurate(rewrite(curve, lambda leaf: numbers.get(leaf, leaf)))
    if isinstance(curve, Call) and curve.function == inverse_link:
        return curve.arguments[0]
    if inverse_link != "logistic" or (rest := complement(curve)) is None:
        return None
    if isinstance(curve, Call) and curve.function == "pnorm":
        return Call("log_odds_pnorm", curve.arguments)
    return Chain(("-",), (_log_probability(curve), _log_probability(rest)))


def _log_probability(probability: Tree) -> Tree:
    """The log, exact past underflow if possible: a term that went flat there would make a false maximum."""
    match list(_terms(probability).items()):
        case [(term, coefficient)] if coefficient > 0 and (log := _log_of_term(term)):
            return _sum(_added({log: 1.0}, {ONE: math.log(coefficient)}))
    return Call("log", (Chain(("+",), (probability, _LEAST_PROBABILITY)),))


def _log_of_term(term: Tree) -> Tree | None:
    match term:
        case Call("exp", (u,)):
            return u
        case Call("pnorm" | "logistic" as name, (u,)):
            return Call(f"log_{name}", (u,))
        case Call("erfc", (u,)):
            return _sum({Call("log_pnorm", (_sum({u: -math.sqrt(2)}),)): 1.0, ONE: math.log(2)})
        case Chain((*operators, "*"), (*factors, last)) if log := _log_of_term(last):
            return Chain(("+",), (_log_probability(_chain(operators, factors)), log))
    return None


def _without_limits(tree: Tree) -> Tree | None:
    """The sum of the remainders, if the limits cancel."""
    for side in (1.0, -1.0):
        limit, remainder = _split(tree, side)
        if not limit:
            return _sum(remainder)
    return None


def _split(tree: Tree, side: float) -> _Split:
    """`side` chooses between the two limits of a function such as erf."""
    limit: Terms = {}
    remainder: Terms = {}
    for term, coefficient in _terms(tree).items():
        part = _split_term(term, side)
        limit = _added(limit, part.limit, coefficient)
        remainder = _added(remainder, part.remainder, coefficient)
    return _Split(limit, remainder)


def _split_term(term: Tree, side: float) -> _Split:
    match term:
        case Call("pnorm" | "logistic" as name, (u,)):
            return _Split({ONE: 1.0}, {Call(name, (negated(u),)): -1.0})
        case Call("exp", (u,)):
            return _Split({ONE: 1.0}, {Call("expm1", (u,)): 1.0})
        case Call("expm1", (u,)):
            return _Split({ONE: -1.0}, {Call("exp", (u,)): 1.0})
        case Call("erf", (u,)):
            return _Split({ONE: side}, {Call("erfc", (_sum({u: side}),)): -side})
        case Call("erfc", (u,)) if side > 0:
            return _Split({ONE: 2.0}, {Call("erfc", (negated(u),)): -1.0})
        case Call("erfc", (u,)):
            return _Split({ONE: 1.0}, {Call("erf", (u,)): -1.0})
        case Call("tanh", (u,)):
            return _Split({ONE: side}, {Call("logistic", (_sum({u: -2 * side}),)): -2 * side})
        case Call("pow") if remainder := _power_minus_one(term):
            return _Split({ONE: 1.0}, {remainder: 1.0})
        case Call("ifelse", (_, _, Chain(_, (power, _)))) if term == _power_minus_one(power):
            return _Split({ONE: -1.0}, {power: 1.0})
        case Chain((*operators, "*"), (*factors, last)):
            return _split_product(_chain(operators, factors), last, side)
        case Chain((*operators, "/"), (*factors, last)):
            return _split_ratio(_chain(operators, factors), last, side) or _Split({term: 1.0}, {})
    return _Split({term: 1.0}, {})


def _power_minus_one(power: Tree) -> Tree | None:
    """base^exponent - 1, for a base that levels off at 1."""
    match power:
        case Call("pow", (base, exponent)) if rest := complement(base):
            near = Call("expm1", (Chain(("*",), (exponent, _log_one_minus(rest))),))
            return _near_one(base, near, Chain(("-",), (power, ONE)))
    return None


def _split_product(left: Tree, right: Tree, side: float) -> _Split:
    first, second = _split(left, side), _split(right, side)
    remainder = _added(_times(first.remainder, {right: 1.0}), _times(first.limit, second.remainder))
    return _Split(_times(first.limit, second.limit), remainder)


def _split_ratio(numerator: Tree, denominator: Tree, side: float) -> _Split | None:
    if share := _share(numerator, denominator):
        return _Split({ONE: 1.0}, {share[1]: -1.0})
    if share := _share(ONE, denominator):
        return _split_product(numerator, share[0], side)
    return None


def _share(part: Tree, whole: Tree) -> tuple[Tree, Tree] | None:
    """part / whole and its complement, if `part` is one of the terms of `whole`."""
    parts, terms = _terms(part), _terms(whole)
    others = _added(terms, parts, -1.0)
    if not (parts and others and parts.items() <= terms.items()):
        return None
    log_part, log_others = _exact_log(parts), _exact_log(others)
    if log_part is not None and log_others is not None:
        log_odds = _sum(_added(log_part, log_others, -1.0))
        return Call("logistic", (log_odds,)), Call("logistic", (negated(log_odds),))
    odds = Chain(("/",), (part, _sum(others)))  # Through these, an infinite term gives no NaN.
    return Chain(("/",), (part, whole)), Chain(("/",), (ONE, Chain(("+",), (ONE, odds))))


def _exact_log(terms: Terms) -> Terms | None:
    match list(terms.items()):
        case [(Number(), coefficient)] if coefficient > 0:
            return _terms(Number(math.log(coefficient)))
        case [(Call("exp", (u,)), 1.0)]:
            return {u: 1.0}
    return None


def _terms(tree: Tree) -> Terms:
    """The tree as a sum, with plain numbers multiplied out."""
    match tree:
        case Number(value):
            return {ONE: float(value)} if value else {}
        case Call("negative", (inner,)):
            return _added({}, _terms(inner), -1.0)
        case Chain(is_sum=True):
            terms: Terms = {}
            for operator, operand in tree.operands:
                terms = _added(terms, _terms(operand), 1.0 if operator == "+" else -1.0)
            return terms
        case Chain((*operators, "*" | "/" as operator), (*factors, Number(value))) if value:
            factor = float(value if operator == "*" else 1 / value)
            return _added({}, _terms(_chain(operators, factors)), factor)
        case Chain(("*", *operators), (Number(value), *factors)):
            return _added({}, _terms(_chain(operators, factors)), float(value))
    return {tree: 1.0}


def _added(first: Terms, second: Terms, factor: float = 1.0) -> Terms:
    """first + factor * second."""
    sums = {term: first.get(term, 0.0) + factor * coefficient for term, coefficient in second.items()}
    terms = first | sums
    return {term: coefficient for term, coefficient in terms.items() if coefficient}


def _times(first: Terms, second: Terms) -> Terms:
    for one, other in ((first, second), (second, first)):
        if one.keys() <= {ONE}:
            return _added({}, other, one.get(ONE, 0.0))
    return {Chain(("*",), (_sum(first), _sum(second))): 1.0}


def _sum(terms: Terms) -> Tree:
    def scaled(term: Tree, coefficient: float) -> Tree:
        if term == ONE:
            return Number(coefficient)
        return term if coefficient == 1 else Chain(("*",), (Number(coefficient), term))

    return chained([("+", scaled(*item)) for item in terms.items()]) if terms else ZERO


def _chain(operators: list[str], operands: list[Tree]) -> Tree:
    return Chain(tuple(operators), tuple(operands)) if operators else operands[0]


def _near_one(probability: Tree, near: Tree, elsewhere: Tree) -> Tree:
    return Call("ifelse", (Call(">", (probability, HALF)), near, elsewhere))


def _log_one_minus(rest: Tree) -> Tree:
    """log(1 - rest), for a rest below a half. It stays finite above that, and so do its derivatives."""
    return Call("log1p", (negated(Call("min", (rest, HALF))),))


def _is_long(tree: Tree) -> bool:
    return sum(1 for _ in nodes(tree)) > _MOST_NODES
