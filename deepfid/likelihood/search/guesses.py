"""Random parameter values at which every part of a formula does something over the range of the data.

A target is handed down the tree until it reaches a parameter. The argument of exp should be near 1, so
in `exp(-k*t)` k is near 1/t. The parts of a sum should be alike in size, or cancel at some row, so in
`x - m` m is one of the x. Every size thus comes from the columns, and a change of units changes nothing.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch

from deepfid.formula.syntax.external import External
from deepfid.formula.syntax.linear import Terms
from deepfid.formula.syntax.operations import COMPARISONS
from deepfid.formula.syntax.tree import Call, Chain, Name, Number, Tree, names, without_requirements
from deepfid.formula.syntax.values import evaluate
from deepfid.likelihood.search.frequencies import draw_cycles
from deepfid.likelihood.search.projection import Box
from deepfid.likelihood.search.rows import Rows
from deepfid.likelihood.search.sketch import sizes_in, wanted_sizes

_ARGUMENT, _SHARP_ARGUMENT = (-0.7, 1.3), (1.3, 4.0)  # decades: from a gentle curve to a narrow peak
_SHARP = 0.2  # the share of arguments that are drawn from the sharp range
_ALIKE, _EXPONENT, _UNGUIDED = 0.7, 0.4, 2.0  # deviations, in decades, about the size that is aimed at
_POSITIVE = 0.7  # the chance of a positive sign, since people write formulas so that parameters are positive
_BASES = {"log": math.e, "ln": math.e, "log2": 2.0, "log10": 10.0}
_WAVES = ("sin", "cos")


class _Target(NamedTuple):
    """A value for each guess. A part with columns should have this `size`; a constant, this `level`."""

    size: np.ndarray
    level: np.ndarray
    of_range: np.ndarray | bool = False  # whether the size is that of its range, not of its value at a row
    wave: bool = False


class Guesser:
    """Makes `count` guesses of the parameters in `bounds`. `rows` are a sample of the `whole` data."""

    def __init__(self, rows: Rows, whole: Rows, bounds: Box, count: int, rng: np.random.Generator) -> None:
        self.rows, self.whole, self.bounds, self.count, self.rng = rows, whole, bounds, count, rng
        self.values: dict[str, np.ndarray] = {}

    def guess(self, terms: Terms) -> np.ndarray:
        """(count, parameters)"""
        with np.errstate(all="ignore"):  # A guess that is not finite is only a lost guess.
            bare = {name: without_requirements(term)[0] for name, term in terms.items()}
            for name, term in sorted(bare.items(), key=lambda item: self.freedom(item[1])):
                level = self.at_a_row(self.rows.response.numpy())
                self.aim(term, None if name else _Target(level, level))
        return np.column_stack([self.values[name] for name in self.bounds])

    def aim(self, node: Tree, target: _Target | None) -> None:
        """Give values to the parameters in `node` that have none yet."""
        if not self.is_open(node):
            return
        match node:
            case Name(name):
                values = self.about(_UNGUIDED) if target is None else target.size
                self.values[name] = self.inside(name, values)
            case Call(external=External()):
                self.aim_external(node)
            case Chain(is_sum=True):
                self.aim_sum(node, target)
            case Chain(is_product=True):
                self.aim_product(node, target)
            case Chain(_, operands) | Call("ifelse" | "abs" | "!", operands):
                for operand in operands:
                    self.aim(operand, target)
            case Call("negative", (inner,)):
                self.aim(inner, target and target._replace(size=-target.size, level=-target.level))
            case Call("sqrt", (base,)):
                self.aim_power(base, Number(0.5), target)
            case Call("pow", (base, exponent)):
                self.aim_power(base, exponent, target)
            case Call("min" | "max", sides) if target and all(map(self.is_open, sides)):
                for side in sides:
                    self.aim(side, target)
            case Call(function, sides) if function in ("min", "max", "atan2", *COMPARISONS):
                self.aim_sum(Chain(("-",), sides), None)
            case Call(function, (inner,)) if function in _BASES:
                self.aim(inner, target and _exactly(_BASES[function] ** target.level))
            case Call(function, (inner,)) if function in _WAVES and (columns := self.columns(inner)):
                data = self.whole.columns[columns[0]].numpy(), self.whole.response.numpy()
                angle = 2 * math.pi * draw_cycles(*data, self.count, self.rng)
                self.aim(inner, _Target(angle, self.rng.uniform(-math.pi, math.pi, self.count), True, True))
            case Call("exp", (inner,)) if target:
                self.aim(inner, self.argument(inner, np.log(np.abs(target.level))))
            case Call(_, (inner,)):
                self.aim(inner, self.argument(inner, 0.0))

    def aim_external(self, call: Call) -> None:
        stated = self.bounds
        positive = [name for name in sizes_in(call) if name in stated and stated[name][1] > 0]
        self.bounds = {**stated, **{name: (max(stated[name][0], 0.0), stated[name][1]) for name in positive}}
        for part, size in wanted_sizes(call, self):
            self.aim(part, _exactly(size))
        self.bounds = stated

    def aim_sum(self, chain: Chain, target: _Target | None) -> None:
        parts = [(1 if sign == "+" else -1, operand) for sign, operand in chain.operands]
        parts.sort(key=lambda part: (not self.columns(part[1]), self.freedom(part[1])))
        for sign, operand in parts:
            if not self.is_open(operand):
                continue
            known = [other_sign * self.value(other) for other_sign, other in parts if not self.is_open(other)]
            varies, wanted = bool(self.columns(operand)), target
            if target and target.wave:
                wanted = target if varies else _exactly(target.level)
            elif known:
                wanted = self.beside(functools.reduce(np.add, known), sign, varies, target)
            self.aim(operand, wanted and wanted._replace(size=sign * wanted.size, level=sign * wanted.level))

    def beside(self, known: np.ndarray, sign: int, varies: bool, target: _Target | None) -> _Target:
        """For one more part of a sum: to be about as large as the `known` parts, or to make up the target."""
        alike = np.abs(self.at_a_row(known)) * self.about(_ALIKE) * np.where(self.chance(0.5), 1, sign)
        missing = (target.level if target else 0) - self.at_a_row(known, nonzero=False)
        if not varies:
            return _exactly(np.where(self.chance(0.5), missing, alike))
        if target is None:
            return _Target(alike, alike, self.chance(0.5))
        size = np.where(self.chance(0.5) | (alike == 0), target.size, alike)
        return _Target(size, missing, self.chance(0.5))

    def aim_product(self, chain: Chain, target: _Target | None) -> None:
        """The factor that is freest in size makes up for the others."""
        factors = chain.arguments
        *others, last = sorted(range(len(factors)), key=lambda place: self.freedom(factors[place]))
        for place in others:
            self.aim(factors[place], None)
        if target is None:
            self.aim(factors[last], None)
            return
        others_alone = Chain(chain.operators, (*factors[:last], Number(1.0), *factors[last + 1 :]))
        rest, power = self.value(others_alone), 1 if chain.operands[last][0] == "*" else -1
        size = self.at_a_row(rest)
        if self.columns(others_alone):
            finite = np.where(np.isfinite(rest), rest, size[:, None])
            size = np.where(target.of_range, np.ptp(finite, axis=1), size)
            target = _exactly(target.size)
        wanted = target._replace(size=(target.size / size) ** power, level=(target.level / size) ** power)
        self.aim(factors[last], wanted)

    def aim_power(self, base: Tree, exponent: Tree, target: _Target | None) -> None:
        if self.columns(exponent) and not self.is_open(base):
            log_level = np.log(np.abs(target.level)) if target else 0.0
            size, level, of_range, _ = self.argument(exponent, log_level)
            log_base = np.log(np.abs(self.at_a_row(self.value(base))))
            self.aim(exponent, _Target(size / log_base, level / log_base, of_range))
            return
        self.aim(exponent, _exactly(self.about(_EXPONENT)))
        if not self.is_open(base):
            return
        power = self.at_a_row(self.value(exponent))
        if self.columns(exponent):
            self.aim(base, _exactly(np.exp(self.argument(exponent, 0.0).size / power)))
        else:
            self.aim(base, target and _exactly(np.abs(target.size) ** (1 / power)))

    def argument(self, inner: Tree, level: np.ndarray | float) -> _Target:
        """A target for the argument of a function such as exp or atan, at which it is visibly curved."""
        gentle, sharp = (self.rng.uniform(*decades, self.count) for decades in (_ARGUMENT, _SHARP_ARGUMENT))
        size = np.where(self.chance(0.5), 1, -1) * 10 ** np.where(self.chance(_SHARP), sharp, gentle)
        level = level + self.rng.standard_normal(self.count)
        return _Target(size, level, self.chance(0.5)) if self.columns(inner) else _exactly(level)

    def freedom(self, node: Tree) -> int:
        """How freely the open parameters set the node's size: from 3 for a bare one to -1 with none."""
        if not self.is_open(node):
            return -1
        match node:
            case Chain(_, operands) if node.is_sum:
                return min(2, max(0, min(map(self.freedom, operands))))
            case Chain(_, operands) | Call("negative" | "abs" | "sqrt", operands):
                return max(map(self.freedom, operands))
            case Call("pow", (base, _)):
                return min(2, max(0, self.freedom(base)))
            case Call(_, arguments):
                return int(not any(map(self.columns, arguments)))
        return 3

    def inside(self, name: str, values: np.ndarray) -> np.ndarray:
        """A value outside the bounds changes its sign, or else goes somewhere within them."""
        low, high = self.bounds[name]
        if math.isfinite(high - low):
            within = self.rng.uniform(low, high, self.count)
        else:
            within = low + np.abs(values) if math.isfinite(low) else high - np.abs(values)
        mirrored = np.where((low < -values) & (-values < high), -values, within)
        return np.where((low < values) & (values < high), values, mirrored)

    def at_a_row(self, values: np.ndarray, nonzero: bool = True) -> np.ndarray:
        """Each guess's value at a random row, with a second try where the first is of no use."""
        values = np.broadcast_to(values, (self.count, len(self.rows.response)))
        places = self.rng.choice(values.shape[1], (2, self.count), p=self.rows.interest)
        first, second = (np.asarray(values[np.arange(self.count), place]) for place in places)
        return np.where(np.isfinite(first) & ((first != 0) | (not nonzero)), first, second)

    def value(self, node: Tree) -> np.ndarray:
        given = {name: torch.from_numpy(values)[:, None] for name, values in self.values.items()}
        return np.array(evaluate(node, {**self.rows.columns, **given}).numpy(), ndmin=2)

    def about(self, decades: float) -> np.ndarray:
        """Random values whose sizes scatter around 1, with this deviation in decades."""
        return np.where(self.chance(_POSITIVE), 1, -1) * 10 ** self.rng.normal(0, decades, self.count)

    def chance(self, share: float) -> np.ndarray:
        return self.rng.random(self.count) < share

    def is_open(self, node: Tree) -> bool:
        """Whether `node` has a parameter with no value yet."""
        return any(name in self.bounds and name not in self.values for name in names(node))

    def columns(self, node: Tree) -> list[str]:
        """The columns in `node` that vary from row to row."""
        return [name for name in names(node) if name in self.rows.varying]


def _exactly(value: np.ndarray) -> _Target:
    return _Target(value, value)
