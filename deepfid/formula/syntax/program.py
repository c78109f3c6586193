"""Formulas and their derivatives as one list of steps, worked out once from their trees.

A part that occurs twice is one step, and a part that holds no parameter is run once for all parameter values.
A derivative that is 0 times infinity counts as 0: the curve is flat there, as at a dose of 0.
"""

from collections.abc import Callable, Collection, Mapping
from functools import cache, partial

import torch
from torch import Tensor

from deepfid.formula.syntax.operations import OPERATIONS
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.tree import Call, Chain, Number, Tree

Values = dict[int, Tensor]  # by the number of the step


class Program:
    """Steps are known by their numbers. Every name that is not among `parameters` is a column."""

    def __init__(self, parameters: Collection[str]) -> None:
        self._numbers: dict[object, int] = {}
        self._steps: list[tuple[str, tuple[int, ...]]] = []
        self._functions: dict[int, Callable[..., Tensor]] = {}
        self._constants: Values = {}
        self._columns: dict[int, str] = {}
        self._plans: dict[tuple[int, ...], list[int]] = {}
        self._outputs: set[int] = set()
        self.places = {name: self._leaf(name) for name in parameters}
        self._varying = set(self.places.values())  # the steps that depend on a parameter
        self._one = self._constant(1.0)

    def add(self, tree: Tree) -> int:
        """The step that gives this tree's value."""
        self._outputs.add(step := self._emit(tree, {}))
        return step

    def derivative(self, step: int, name: str) -> int:
        """The step that gives the derivative of another in a parameter. It may need `nan_to_num`."""
        derivatives = {self.places[name]: self._one}
        for number in self._plan((step,)):
            operation, arguments = self._steps[number]
            if derivatives.keys().isdisjoint(arguments):
                continue
            roles = dict(zip("uvw", arguments, strict=False)) | {"f": number}
            parts = [
                self._emit(_rule(text), roles | {"d": derivatives[argument]})
                for text, argument in zip(OPERATIONS[operation].rules, arguments, strict=True)
                if text and argument in derivatives
            ]
            if len(parts) == 2:
                parts = [self._step("+", *(self._step("finite", part) for part in parts))]
            if parts:
                derivatives[number] = parts[0]
        derivative = derivatives.get(step, self._constant(0.0))
        self._outputs.add(derivative)
        return derivative

    def prepared(self, columns: Mapping[str, Tensor]) -> Values:
        """The values that `run` needs and that do not depend on the parameters."""
        inputs = {argument for number in self._varying for argument in self._steps[number][1]}
        wanted = (self._outputs | inputs) - self._varying
        values = self._constants | {number: columns[name] for number, name in self._columns.items()}
        for number, (_, arguments) in enumerate(self._steps):
            if number not in values and number not in self._varying:
                values[number] = self._functions[number](*[values[argument] for argument in arguments])
        return {number: values[number] for number in sorted(wanted)}

    def run(self, values: Values, steps: tuple[int, ...]) -> list[Tensor]:
        """The values of these steps. Intermediate ones are kept in `values`, for the next call."""
        for number in self._plan(steps):
            if number not in values:
                _, arguments = self._steps[number]
                values[number] = self._functions[number](*[values[argument] for argument in arguments])
        return [values[number] for number in steps]

    def _plan(self, steps: tuple[int, ...]) -> list[int]:
        """The steps that these need and that depend on a parameter, in the order to run them."""
        if steps not in self._plans:
            needed = set(steps)
            for number in range(max(steps, default=0), -1, -1):
                if number in needed:
                    needed.update(self._steps[number][1])
            self._plans[steps] = sorted(needed & self._varying)
        return self._plans[steps]

    def _emit(self, tree: Tree, roles: Mapping[str, int]) -> int:
        """Add a tree's steps. For a rule of differentiation, `roles` has the steps for u, v, w, f and d."""
        match tree:
            case Number(value):
                return self._constant(float(value))
            case Call(function, arguments):
                return self._step(function, *[self._emit(argument, roles) for argument in arguments])
            case Chain(operators, (first, *rest)):
                step = self._emit(first, roles)
                for operator, operand in zip(operators, rest, strict=True):
                    step = self._step(operator, step, self._emit(operand, roles))
                return step
        assert not isinstance(tree, Chain)
        if roles:
            return roles[tree.name]
        if tree.name not in self.places:
            self._columns[self._leaf(tree.name)] = tree.name
        return self._leaf(tree.name)

    def _step(self, operation: str, *arguments: int) -> int:
        function = OPERATIONS[operation].value
        if all(argument in self._constants for argument in arguments):
            return self._constant(float(function(*(self._constants[argument] for argument in arguments))))
        if operation in ("*", "/", "pow") and arguments[1] == self._one:
            return arguments[0]
        if operation == "*" and arguments[0] == self._one:
            return arguments[1]
        if operation == "pow" and arguments[1] in self._varying:
            # This takes a third of a power's time, and the log is often constant or needed for a derivative.
            return self._step("exp", self._step("*", arguments[1], self._step("log", arguments[0])))
        if operation == "pow" and arguments[1] in self._constants:
            function = partial(_constant_power, float(self._constants[arguments[1]]))
        if (operation, arguments) not in self._numbers:
            number = self._numbers[operation, arguments] = len(self._steps)
            self._steps.append((operation, arguments))
            self._functions[number] = function
            if not self._varying.isdisjoint(arguments):
                self._varying.add(number)
        return self._numbers[operation, arguments]

    def _constant(self, value: float) -> int:
        number = self._leaf((value.hex(),))
        self._constants.setdefault(number, torch.tensor(value, dtype=torch.float64))
        return number

    def _leaf(self, key: object) -> int:
        if key not in self._numbers:
            self._numbers[key] = len(self._steps)
            self._steps.append(("", ()))
        return self._numbers[key]


@cache
def _rule(text: str) -> Tree:
    return parse_expression(text, OPERATIONS)


def _constant_power(exponent: float, base: Tensor, _: Tensor) -> Tensor:
    """Torch has quick routes for small powers that are given as plain numbers."""
    return base**exponent
