"""Formulas and their derivatives as one list of steps, worked out once from their trees.

A part that occurs twice is one step, and a part that holds no parameter is run once for all parameter values.
A derivative that is 0 times infinity counts as 0: the curve is flat there, as at a dose of 0.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache, partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.formula.syntax.external import External, Order
from deepfid.formula.syntax.operations import OPERATIONS
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.tree import Call, Chain, Number, Tree

Values = dict[int, Tensor]  # by the number of the step


class Output(NamedTuple):
    """The operation of a step that other code works out."""

    external: External
    name: str
    order: Order = ()


class Program:
    """Steps are known by their numbers. Every name that is not among `parameters` is a column."""

    def __init__(self, parameters: Collection[str]) -> None:
        self._numbers: dict[object, int] = {}
        self._steps: list[tuple[str | Output, tuple[int, ...]]] = []
        self._functions: dict[int, Callable[..., Tensor]] = {}
        self.constants: Values = {}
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
        return self._forward(step, {self.places[name]: self._one})

    def along(self, step: int, tangents: Mapping[str, str]) -> int:
        """A directional derivative. `tangents` names, for each parameter that moves, its rate of change."""
        seeds = {self.places[name]: self.places[rate] for name, rate in tangents.items()}
        return self._step("finite", self._forward(step, seeds))

    def listing(self, steps: Sequence[int]) -> list[tuple[int, str, tuple[int, ...]]]:
        """For running these steps by other means: each number, with its operation and its arguments."""
        listed = ((number, *self._steps[number]) for number in self._plan(tuple(steps)))
        return [(number, str(operation), arguments) for number, operation, arguments in listed if arguments]

    def _forward(self, step: int, derivatives: dict[int, int]) -> int:
        for number in self._plan((step,)):
            arguments = self._steps[number][1]
            if derivatives.keys().isdisjoint(arguments):
                continue
            parts = [
                part
                for place, argument in enumerate(arguments)
                if argument in derivatives
                and (part := self._chain_rule(number, place, derivatives[argument])) is not None
            ]
            if len(parts) > 1:
                parts = [self._step("finite", part) for part in parts]
            if parts:
                derivatives[number] = reduce(partial(self._step, "+"), parts)
        derivative = derivatives.get(step, self._constant(0.0))
        self._outputs.add(derivative)
        return derivative

    def _chain_rule(self, number: int, place: int, tangent: int) -> int | None:
        """The part of a step's derivative that comes through one argument, unless that is 0."""
        operation, arguments = self._steps[number]
        if isinstance(operation, Output):
            higher = operation._replace(order=tuple(sorted((*operation.order, place))))
            return self._step("*", self._step(higher, *arguments), tangent)
        roles = dict(zip("uvw", arguments, strict=False)) | {"f": number, "d": tangent}
        return self._emit(_rule(text), roles) if (text := OPERATIONS[operation].rules[place]) else None

    def prepared(self, columns: Mapping[str, Tensor]) -> Values:
        """The values that `run` needs and that do not depend on the parameters."""
        inputs = {argument for number in self._varying for argument in self._steps[number][1]}
        wanted = (self._outputs | inputs) - self._varying
        values = self.constants | {number: columns[name] for number, name in self._columns.items()}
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
            case Call(function, arguments, external):
                operation = function if external is None else Output(external, function)
                return self._step(operation, *[self._emit(argument, roles) for argument in arguments])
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

    def _step(self, operation: str | Output, *arguments: int) -> int:
        if isinstance(operation, Output):
            active = tuple(place for place, argument in enumerate(arguments) if argument in self._varying)
            function: Callable[..., Tensor] = partial(
                operation.external.derivative, operation.name, operation.order, active
            )
        else:
            function = OPERATIONS[operation].value
        if all(argument in self.constants for argument in arguments):
            return self._constant(float(function(*(self.constants[argument] for argument in arguments))))
        if operation in ("*", "/", "pow") and arguments[1] == self._one:
            return arguments[0]
        if operation == "*" and arguments[0] == self._one:
            return arguments[1]
        if operation == "pow" and arguments[1] in self._varying:
            # This takes a third of a power's time, and the log is often constant or needed for a derivative.
            return self._step("exp", self._step("*", arguments[1], self._step("log", arguments[0])))
        if operation == "pow" and arguments[1] in self.constants:
            function = partial(_constant_power, float(self.constants[arguments[1]]))
        if (operation, arguments) not in self._numbers:
            number = self._numbers[operation, arguments] = len(self._steps)
            self._steps.append((operation, arguments))
            self._functions[number] = function
            if not self._varying.isdisjoint(arguments):
                self._varying.add(number)
        return self._numbers[operation, arguments]

    def _constant(self, value: float) -> int:
        number = self._leaf((value.hex(),))
        self.constants.setdefault(number, torch.tensor(value, dtype=torch.float64))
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
