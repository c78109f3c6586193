"""The bounds that a noise's domain puts on parameters: a chance lies in (0, 1), and a mean count is above 0.

Each row's range is handed down the sums and products of the curve by interval arithmetic, as in the HC4
algorithm of constraint solvers. So no value that the noise allows is ever cut off. A limit on a combination,
such as a + b, is no bound of either, and stays an edge of the likelihood.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from deepfid.formula.curve_data import CurveData
from deepfid.formula.curve_noise import FITTED
from deepfid.formula.grouping import level_codes
from deepfid.formula.starts import Stated
from deepfid.formula.syntax.tree import Call, Chain, Indexed, Name, Number, Tree, names
from deepfid.formula.syntax.values import evaluate, fold
from deepfid.models.parameter import Parameter


class Interval(NamedTuple):
    """The ends for each row, or one pair for all."""

    low: np.ndarray | float
    high: np.ndarray | float


_ANY, _POSITIVE = Interval(-math.inf, math.inf), Interval(0.0, math.inf)
_ZERO, _ONE = Interval(0.0, 0.0), Interval(1.0, 1.0)
_PASSES = 2  # the sign of one factor may settle that of the next
_RISING = ("exp", "expm1", "logistic", "pnorm", "tanh")


def within_domain(data: CurveData, parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """The parameters, each kept to the values at which the curve can suit the noise in every row."""
    if (link := data.noise_spec.family.curve_link) is None:
        return dict(parameters)
    curve = fold(data.formula.curve, data.inputs(data.formula.curve, data.frame))
    propagation = _Propagation(data, parameters)
    with np.errstate(all="ignore"):  # Infinite ends are usual, and an undefined one is taken as open.
        for _ in range(_PASSES):
            propagation.require(curve, Interval(*link.domain))
        if data.noise_spec.zeros is not None and FITTED not in names(chance := data.trees[-1]):
            propagation.require(fold(chance, data.inputs(chance, data.frame)), Interval(0.0, 1.0))
    return {name: _narrowed(name, item, *propagation.bounds[name]) for name, item in parameters.items()}


def _narrowed(name: str, parameter: Parameter, low: float, high: float) -> Parameter:
    if parameter.fixed or (low, high) == parameter.interval or not low < high:
        return parameter
    return Stated({}, {name: (low, high)}).near(name, parameter.start)


class _Propagation:
    def __init__(self, data: CurveData, parameters: Mapping[str, Parameter]) -> None:
        self.data = data
        self.bounds = {
            name: (item.start, item.start) if item.fixed else item.interval
            for name, item in parameters.items()
        }

    def require(self, node: Tree, allowed: Interval) -> None:
        """Narrow the bounds to those within which the node can lie in `allowed`."""
        if not (np.isfinite(allowed.low).any() or np.isfinite(allowed.high).any()):
            return
        match node:
            case Name() | Indexed() if not self.is_random(node):
                names, codes = self.parameters_by_row(node)
                lows, highs = np.array([self.bounds[name] for name in names]).T
                np.fmax.at(lows, codes, allowed.low)
                np.fmin.at(highs, codes, allowed.high)
                # Adding 0 turns -0 into 0.
                self.bounds.update(zip(names, zip(lows + 0.0, highs + 0.0, strict=True), strict=True))
            case Call("negative", (inner,)):
                self.require(inner, _negated(allowed))
            case Call("pow", (base, exponent)):
                least, most = self.range_of(exponent)
                even = (least == most) & (least % 2 == 0)
                self.require(base, _only(np.logical_and(allowed.low >= 0, ~np.asarray(even)), _POSITIVE))
            case Call("ifelse", (Number(condition), yes, no)):
                chosen = np.asarray(condition) != 0
                self.require(yes, _only(chosen, allowed))
                self.require(no, _only(~chosen, allowed))
            case Chain(is_sum=True):
                rests = _all_but_each(self.operand_ranges(node), _sum, _ZERO)
                for (sign, operand), rest in zip(node.operands, rests, strict=True):
                    needed = _sum(allowed, _negated(rest))
                    self.require(operand, needed if sign == "+" else _negated(needed))
            case Chain(is_product=True):
                rests = _all_but_each(self.operand_ranges(node), _product, _ONE)
                for (sign, operand), rest in zip(node.operands, rests, strict=True):
                    needed = _only(_has_one_sign(rest), _product(allowed, _reciprocal(rest)))
                    self.require(operand, needed if sign == "*" else _reciprocal(needed))

    def range_of(self, node: Tree) -> Interval:
        """An interval that holds every value which the node takes within the bounds."""
        match node:
            case Number(value):
                return Interval(np.asarray(value), np.asarray(value))
            case Name() | Indexed() if not self.is_random(node):
                names, codes = self.parameters_by_row(node)
                return Interval(*np.array([self.bounds[name] for name in names])[codes].T)
            case Call("negative", (inner,)):
                return _negated(self.range_of(inner))
            case Call("pow", (base, exponent)):
                low, high = _only(np.asarray(self.range_of(base).low >= 0), _POSITIVE)
                least, most = self.range_of(exponent)
                is_one = (least == 0) & (most == 0)
                return Interval(np.where(is_one, 1.0, low), np.where(is_one, 1.0, high))
            case Call("sqrt" | "abs"):
                return _POSITIVE
            case Call(function, (inner,)) if function in _RISING:
                rising = Call(function, (Name("end"),))
                return Interval(*(evaluate(rising, {"end": end}).numpy() for end in self.range_of(inner)))
            case Chain() if node.is_sum or node.is_product:
                return reduce(_sum if node.is_sum else _product, self.operand_ranges(node))
        return _ANY

    def operand_ranges(self, chain: Chain) -> list[Interval]:
        """As the chain adds or multiplies them: negated after a minus, and inverted after a slash."""
        inverses = {"-": _negated, "/": _reciprocal}
        ranges = [(sign, self.range_of(operand)) for sign, operand in chain.operands]
        return [inverses[sign](ends) if sign in inverses else ends for sign, ends in ranges]

    def is_random(self, leaf: Name | Indexed) -> bool:
        """A normal effect takes its parameter anywhere."""
        name = leaf.name if isinstance(leaf, Name) else leaf.parameter
        return any(name in term.parameters for term in self.data.terms)

    def parameters_by_row(self, leaf: Name | Indexed) -> tuple[list[str], np.ndarray]:
        """The parameters that a leaf stands for, and each row's place among them."""
        data = self.data
        if isinstance(leaf, Name):
            return [leaf.name], np.zeros(len(data.frame), dtype=int)
        codes = level_codes(data.frame, leaf.column, data.levels[leaf.column])
        return data.expanded([leaf.parameter]), codes.numpy()


def _all_but_each(
    parts: Sequence[Interval], combine: Callable[[Interval, Interval], Interval], neutral: Interval
) -> Iterator[Interval]:
    """For each part, all the others combined."""
    before = accumulate(parts[:-1], combine, initial=neutral)
    after = list(accumulate(reversed(parts[1:]), combine, initial=neutral))
    return map(combine, before, reversed(after))


def _only(rows: np.ndarray, interval: Interval) -> Interval:
    """The interval in these rows, and no limit in the others."""
    return Interval(np.where(rows, interval.low, -math.inf), np.where(rows, interval.high, math.inf))


def _has_one_sign(interval: Interval) -> np.ndarray:
    """An end at zero is taken as open, as that of a bound or of exp is."""
    low, high = interval
    return np.asarray(((low >= 0) & (high > 0)) | ((low < 0) & (high <= 0)))


def _negated(interval: Interval) -> Interval:
    return Interval(-interval.high, -interval.low)


def _sum(first: Interval, second: Interval) -> Interval:
    return Interval(np.fmax(first.low + second.low, -math.inf), np.fmin(first.high + second.high, math.inf))


def _product(first: Interval, second: Interval) -> Interval:
    corners = [np.where((left == 0) | (right == 0), 0.0, left * right) for left in first for right in second]
    return Interval(reduce(np.minimum, corners), reduce(np.maximum, corners))


def _reciprocal(interval: Interval) -> Interval:
    low = np.where(interval.high == 0, -math.inf, np.divide(1.0, interval.high))
    high = np.where(interval.low == 0, math.inf, np.divide(1.0, interval.low))
    return _only(_has_one_sign(interval), Interval(low, high))
