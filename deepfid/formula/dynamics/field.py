"""Formulas of the states, and their derivatives in the arguments, as lists of NumPy steps.

The formulas are the right sides of the equations, or their exact solution. The derivative of a state obeys
the derivative of its formula, and so on for higher orders. Each is taken times the argument's size, so that
all have the unit of their state. Shapes are as in `numerics/ode/steps.py`.
"""

import itertools
import operator
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from deepfid.formula.dynamics.equations import RUNNING_TIME, Equations, slot
from deepfid.formula.syntax.external import Order, Request
from deepfid.formula.syntax.operations import OPERATIONS
from deepfid.formula.syntax.program import Program
from deepfid.formula.syntax.tree import Call, Number, Tree, nodes

# On short arrays NumPy takes a fifth of torch's time for a call. The rarer operations stay with torch.
_NUMPY: dict[str, Callable[..., Any]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "negative": operator.neg,
    "pow": np.power, "exp": np.exp, "log": np.log, "sqrt": np.sqrt, "sin": np.sin, "cos": np.cos,
    "min": np.minimum, "max": np.maximum, "finite": lambda u: np.where(np.isfinite(u), u, 0.0),
    "ifelse": lambda condition, yes, no: np.where(condition != 0, yes, no),
}  # fmt: skip

Step = tuple[int, Callable[..., Any], tuple[int, ...]]


def size_name(place: int) -> str:
    return f"size of {place}"


class Sensitivities:
    """A formula for each state, and the derivatives that are requested. `inputs` names the constants."""

    def __init__(
        self, equations: Equations, trees: Sequence[Tree], request: Request, inputs: Sequence[str]
    ) -> None:
        self.states, self.orders, reach = equations.states, request.orders, equations.reach()
        every = list(itertools.product(range(len(reach)), range(len(self.orders))))
        self.parts = [
            (state, column) for state, column in every if reach[state].issuperset(self.orders[column])
        ]
        self.program = program = Program(
            [RUNNING_TIME.name, *itertools.starmap(self._name, self.parts), *inputs]
        )
        self.time, self.inputs = program.places[RUNNING_TIME.name], [program.places[name] for name in inputs]
        self.places = {program.places[self._name(*part)]: every.index(part) for part in self.parts}
        self.results: dict[tuple[int, int], int] = {}
        for state, column in self.parts:
            if order := self.orders[column]:
                lower = self.results[state, self.orders.index(order[:-1])]
                self.results[state, column] = program.along(lower, self._tangents(order))
            else:
                self.results[state, 0] = program.add(trees[state])
        self.outputs = [self.results.get(part, program.add(Number(0.0))) for part in every]
        is_steep = any(_is_steep(node) for rate in equations.rates for node in nodes(rate))
        self.table = _NUMPY if is_steep else _NUMPY | {"finite": lambda u: u}

    def steps(self, outputs: Sequence[int], moving: Collection[int]) -> tuple[list[Step], list[Step]]:
        """Those that do not depend on what is `moving`, and the others."""
        moving, once, always = set(moving), list[Step](), list[Step]()
        for number, operation, arguments in self.program.listing(outputs):
            step = number, self.table.get(operation) or partial(_by_torch, operation), arguments
            if moving.isdisjoint(arguments):
                once.append(step)
            else:
                always.append(step)
                moving.add(number)
        return once, always

    @cached_property
    def for_rates(self) -> tuple[list[Step], list[Step]]:
        return self.steps(self.outputs, [self.time, *self.places])

    @cached_property
    def for_times(self) -> tuple[list[Step], list[Step]]:
        return self.steps(self.outputs, [self.time])

    @cached_property
    def for_jacobian(self) -> tuple[list[int], list[Step]]:
        """Its entries, and their steps."""
        rates = [self.results[row, 0] for row in range(len(self.states))]
        entries = [self.program.derivative(rate, state) for rate in rates for state in self.states]
        return entries, self.steps(entries, ())[0]

    def values(self, inputs: Iterable[Any]) -> dict[int, Any]:
        """By the number of the step."""
        constants = {number: np.float64(value.item()) for number, value in self.program.constants.items()}
        return constants | dict(zip(self.inputs, inputs, strict=True))

    def at_times(
        self, inputs: np.ndarray, y: np.ndarray, owners: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """(n, c, E): the formulas of the trajectories `owners` (E,), whose `inputs` are (k, T)."""
        (once, always), rows = self.for_times, y.reshape(-1, y.shape[2])
        values = self.values(inputs) | {number: rows[place] for number, place in self.places.items()}
        _run(once, values)
        used = {*self.outputs, *(argument for _, _, arguments in always for argument in arguments)}
        values = {
            n: values[n].take(owners) if np.ndim(values[n]) else values[n] for n in used & values.keys()
        }
        _run(always, values := values | {self.time: times})
        results = np.broadcast_arrays(times, *(values[number] for number in self.outputs))[1:]
        return np.reshape(results, (*y.shape[:2], len(times)))

    def _name(self, state: int, column: int) -> str:
        return self.states[state] + (f" in {self.orders[column]}" if column else "")

    def _tangents(self, order: Order) -> dict[str, str]:
        """How the argument that comes last in `order` moves itself, and each part of a lower degree."""
        place = order[-1]
        tangents = {slot(place).name: size_name(place)}
        for state, column in self.parts:
            if len(self.orders[column]) < len(order):
                higher = self.orders.index(tuple(sorted((*self.orders[column], place))))
                if (state, higher) in self.parts:
                    tangents[self._name(state, column)] = self._name(state, higher)
        return tangents


class Trajectories:
    """The `Field` of T trajectories, whose `inputs` are (k, T)."""

    def __init__(self, system: Sensitivities, inputs: np.ndarray) -> None:
        self.system, self.inputs = system, inputs
        self.is_single = inputs.shape[1] == 1  # Numbers are several times quicker than arrays of one.
        self.values = system.values(inputs[:, 0] if self.is_single else inputs)
        _run(system.for_rates[0], self.values)

    def only(self, rows: np.ndarray) -> "Trajectories":
        return Trajectories(self.system, self.inputs.take(rows, 1))

    def rates(self, t: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
        self._write(self.system.for_rates[1], self.system.outputs, t, y, out)

    def jacobian(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        (entries, steps), out = self.system.for_jacobian, np.empty((len(y), len(y), len(t)))
        # The Jacobian is derived on first use, and may bring constants of its own.
        self.values = self.system.values(self.values[number] for number in self.system.inputs) | self.values
        self._write(steps, entries, t, y, out)
        return np.moveaxis(np.where(np.isfinite(out), out, 0.0), -1, 0)

    def _write(
        self, steps: list[Step], results: list[int], t: np.ndarray, y: np.ndarray, out: np.ndarray
    ) -> None:
        shape, values = (-1,) if self.is_single else (-1, len(t)), self.values
        values[self.system.time], given, rows = (
            t[0] if self.is_single else t,
            y.reshape(shape),
            out.reshape(shape),
        )
        for number, place in self.system.places.items():
            values[number] = given[place]
        _run(steps, values)
        for place, number in enumerate(results):
            rows[place] = values[number]


def _run(steps: list[Step], values: dict[int, Any]) -> None:
    for number, function, arguments in steps:
        if len(arguments) == 2:  # Most are, and this is twice as quick.
            values[number] = function(values[arguments[0]], values[arguments[1]])
        else:
            values[number] = function(*[values[argument] for argument in arguments])


def _is_steep(node: Tree) -> bool:
    """Whether, at a state of 0, it may give a derivative of 0 times infinity."""
    match node:
        case Call("pow", (_, Number(float(power)))):
            return not power.is_integer()
    return isinstance(node, Call) and node.function in ("pow", "sqrt", "log", "ln")


def _by_torch(operation: str, *arguments: Any) -> np.ndarray:
    tensors = (torch.as_tensor(argument, dtype=torch.float64) for argument in arguments)
    return OPERATIONS[operation].value(*tensors).numpy()
