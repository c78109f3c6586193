"""Guesses for the arguments of a call that other code works out, whose formula the search cannot follow.

In a system of equations, each term should change its state by a good part within the span of the times.
Of a user's function nothing is known, so its arguments get the sizes that occur in the data.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from deepfid.formula.dynamics.equations import REGIMEN, RUNNING_TIME, TIME, slot, terms_of
from deepfid.formula.dynamics.system import System
from deepfid.formula.syntax.tree import Call, Name, Tree, externals, names, nodes, substituted
from deepfid.likelihood.search.rows import Rows

RATES = (-0.3, 2.0)  # decades of the changes of a state within the span
SCATTER = 0.5  # decades, about a size that is aimed at


class Guessing(Protocol):
    rows: Rows
    count: int
    rng: np.random.Generator
    values: dict[str, np.ndarray]

    def is_open(self, node: Tree) -> bool: ...
    def value(self, node: Tree) -> np.ndarray: ...
    def at_a_row(self, values: np.ndarray, nonzero: bool = True) -> np.ndarray: ...


def sizes_in(tree: Tree) -> set[str]:
    """The names that a solver gets as rates or amounts, which are sought above 0: k, but not a in exp(a)."""
    arguments = [argument for call in externals(tree) for argument in call.arguments]
    calls = (node for argument in arguments for node in nodes(argument) if isinstance(node, Call))
    signed = {name for call in calls if call.function not in ("negative", "pow") for name in names(call)}
    return {name for argument in arguments for name in names(argument)} - signed


def wanted_sizes(call: Call, guesser: Guessing) -> Iterator[tuple[Tree, np.ndarray]]:
    """Parts of the call, each with a size (count,) to aim at. Each must get its values before the next."""
    rng, count = guesser.rng, guesser.count

    def scattered(*sizes: np.ndarray | float) -> np.ndarray:
        table = np.abs(np.broadcast_arrays(*sizes, np.empty(count))[:-1])
        chosen = (rng.random(table.shape) * (table > 0)).argmax(0)
        return np.asarray(table[chosen, np.arange(count)] * 10 ** rng.normal(0, SCATTER, count))

    def size_of(tree: Tree) -> np.ndarray:
        return np.abs(guesser.at_a_row(guesser.value(tree)))

    response = np.abs(guesser.at_a_row(guesser.rows.response.numpy()))
    if not isinstance(system := call.external, System):
        columns = [size_of(part) for part in call.arguments if not guesser.is_open(part)]
        for argument in call.arguments:
            yield argument, scattered(1.0, response, *columns[:1], *(3 / size for size in columns[:1]))
        return
    equations, arguments = system.equations, call.arguments
    for place in equations.initial:
        yield arguments[place], scattered(response)
    initial = [size_of(arguments[place]) for place in equations.initial]
    largest = np.maximum(np.max(initial, 0), np.abs(system.regimens.amounts).max(initial=0))
    sizes = {
        state: scattered(size, largest, response)
        for state, size in zip(equations.states, initial, strict=True)
    }
    span = (guesser.value(arguments[TIME]).max() - system.origin) or 1.0
    guesser.values |= {f"{state} ": size for state, size in sizes.items()}  # No parameter has such a name.
    guesser.values[RUNNING_TIME.name] = system.origin + span * rng.random(count)
    stand_ins: dict[str, Tree] = {state: Name(f"{state} ") for state in sizes}
    stand_ins |= {slot(place).name: arguments[place] for place in range(REGIMEN + 1, equations.size)}
    for size, rate in zip(sizes.values(), equations.rates, strict=True):
        for term in terms_of(rate):
            yield substituted(term, stand_ins), size * 10 ** rng.uniform(*RATES, count) / span
