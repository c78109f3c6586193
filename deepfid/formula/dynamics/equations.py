"""A system of equations, parted into its constants and the rest.

The constants, such as CL/V or beta[town]/N, become the arguments of a call in the formula. They then get
groups, terms and random effects as any part of a formula does, and the solver sees plain numbers.
The first argument is the time of a row, and the second says which doses it had.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from deepfid.formula.syntax.operations import COMPARISONS
from deepfid.formula.syntax.tree import Call, Chain, Name, Number, Tree, chained, keys, names, nodes

RUNNING_TIME = Name("running time")
TIME, REGIMEN = 0, 1  # places among the arguments


def slot(place: int) -> Name:
    """The name of an argument within the equations."""
    return Name(f"argument {place}")


class Equations(NamedTuple):
    states: tuple[str, ...]
    rates: tuple[Tree, ...]  # of the states, the running time and the slots
    initial: tuple[int, ...]  # the place of each state's initial value
    size: int  # the number of arguments

    def places_in(self, tree: Tree) -> set[int]:
        return {place for place in range(self.size) if slot(place).name in names(tree)}

    def reach(self) -> list[set[int]]:
        """For each state, the arguments that can move it."""
        reach = [self.places_in(rate) | {place} for rate, place in zip(self.rates, self.initial, strict=True)]
        for _ in self.states:
            for places, rate in zip(reach, self.rates, strict=True):
                places.update(*(reach[n] for n, state in enumerate(self.states) if state in names(rate)))
        return reach

    def switches(self) -> list[Tree]:
        """Functions of the time and the arguments, at whose zeros the equations jump or have a kink."""
        sides = (node.arguments for node in self._calls(*COMPARISONS, "min", "max"))
        gaps = dict.fromkeys(Chain(("-",), pair) for pair in sides)
        return [gap for gap in gaps if RUNNING_TIME.name in names(gap) and not self._has_state(gap)]

    def has_moving_jump(self) -> bool:
        """Whether a jump comes at a time that arguments decide. The sensitivities would leave that out."""
        return any(self._has_state(node) or self.places_in(node) for node in self._calls(*COMPARISONS))

    def decay_rates(self) -> list[int]:
        """The arguments k of terms such as k*A, in the equation of A."""
        return list(
            dict.fromkeys(
                place
                for state, rate in zip(self.states, self.rates, strict=True)
                for term in terms_of(rate)
                for place in self.places_in(term)
                if term == Chain(("*",), (slot(place), Name(state)))
            )
        )

    def _has_state(self, tree: Tree) -> bool:
        return not set(self.states).isdisjoint(names(tree))

    def _calls(self, *functions: str) -> Iterator[Call]:
        every = (node for rate in self.rates for node in nodes(rate))
        return (node for node in every if isinstance(node, Call) and node.function in functions)


def terms_of(tree: Tree) -> list[Tree]:
    """The terms of a sum, without their signs."""
    if isinstance(tree, Call | Chain) and (tree.is_sum if isinstance(tree, Chain) else _is_negated(tree)):
        return [term for part in tree.arguments for term in terms_of(part)]
    return [tree]


def parted(rates: Mapping[str, Tree], initial: Mapping[str, Tree]) -> tuple[Equations, list[Tree]]:
    """The equations, and their arguments from the third on."""
    moving, constants = {*rates, RUNNING_TIME.name}, list[Tree]()

    def is_constant(tree: Tree) -> bool:
        return moving.isdisjoint(names(tree))

    def place_of(constant: Tree) -> int:
        if constant not in constants:
            constants.append(constant)
        return REGIMEN + 1 + constants.index(constant)

    def with_slots(tree: Tree) -> Tree:
        if isinstance(tree, Call) and _is_negated(tree):
            return Call("negative", (with_slots(tree.arguments[0]),))
        if is_constant(tree):
            return slot(place_of(tree)) if keys(tree) else tree
        if isinstance(tree, Chain) and tree.is_product:
            return of_product(tree.operands)
        if isinstance(tree, Chain):
            return Chain(tree.operators, tuple(map(with_slots, tree.arguments)))
        return tree.with_arguments(map(with_slots, tree.arguments)) if isinstance(tree, Call) else tree

    def of_product(operands: list[tuple[str, Tree]]) -> Tree:
        """Its constant factors make one argument, and a leading minus stays outside."""
        (_, first), *rest = operands
        if isinstance(first, Call) and _is_negated(first):
            return Call("negative", (of_product([("*", first.arguments[0]), *rest]),))
        fixed = [pair for pair in operands if is_constant(pair[1])]
        fixed = [("*", Number(1.0)), *fixed] if fixed and fixed[0][0] == "/" else fixed
        factor = [("*", with_slots(chained(fixed)))] if fixed else []
        return chained(
            [*factor, *((sign, with_slots(item)) for sign, item in operands if not is_constant(item))]
        )

    trees = tuple(map(with_slots, rates.values()))
    places = tuple(place_of(initial[state]) for state in rates)
    return Equations(tuple(rates), trees, places, REGIMEN + 1 + len(constants)), constants


def _is_negated(call: Call) -> bool:
    return call.function == "negative"
