"""The value of a formula's tree: float64, elementwise, and twice differentiable by autograd."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.formula.syntax.external import External
from deepfid.formula.syntax.operations import COMPARISONS, OPERATIONS
from deepfid.formula.syntax.tree import Call, Chain, HasLabel, Indexed, Name, Number, Tree, names


def evaluate(tree: Tree, values: Mapping[str, Any], *, through_infinity: bool = False) -> Tensor:
    """The tree's value, given a number, array or tensor for each name. Shapes broadcast.

    An indexed parameter takes its value for each row from the key "Vm[state]".

    A curve such as 1 / (1 + (c/x)^h) is finite at x = 0 but passes through infinity on the way, which
    makes its derivatives NaN. `through_infinity` keeps them finite, at about three times the cost.
    """
    apply = _apply_through_infinity if through_infinity else _apply
    # A nested function that calls itself is a reference cycle, which would keep `values` in memory.
    value = partial(evaluate, values=values, through_infinity=through_infinity)
    match tree:
        case Number(number):
            return _tensor(number)
        case Name(name=name) | Indexed(name=name) | HasLabel(name=name):
            if name not in values:
                raise InputError(f"The formula uses the unknown name {name!r}.", suggest(name, values))
            return _tensor(values[name])
        case Call(function, arguments, External() as external):
            return external.apply(function, *map(value, arguments))
        case Call("pow", (base, Number(float(exponent)))) if exponent.is_integer() and not through_infinity:
            return value(base) ** exponent
        case Call(function, arguments):
            return apply(function, *map(value, arguments))
    result = value(tree.arguments[0])
    for operator, operand in zip(tree.operators, tree.arguments[1:], strict=True):
        result = apply(operator, result, value(operand))
    return result


def fold(tree: Tree, data: Mapping[str, Any]) -> Tree:
    """The same tree, with each part that holds only numbers and names in `data` worked out once."""
    if isinstance(tree, Number):
        return tree
    if not isinstance(tree, Call | Chain):
        return _evaluated(tree, data) if tree.name in data else tree
    parts = tuple(fold(argument, data) for argument in tree.arguments)
    constants = next((i for i, part in enumerate(parts) if not isinstance(part, Number)), len(parts))
    if isinstance(tree, Call):
        call = tree.with_arguments(parts)
        return _evaluated(call, data) if constants == len(parts) else call
    if constants < 2:
        return Chain(tree.operators, parts)
    # Only the leading operands are joined: reordering the others would change the rounding.
    lead = _evaluated(Chain(tree.operators[: constants - 1], parts[:constants]), data)
    if constants == len(parts):
        return lead
    return Chain(tree.operators[constants - 1 :], (lead, *parts[constants:]))


def only_compared(tree: Tree) -> list[str]:
    """The names that stand only inside comparisons, so that the tree's derivative in them is 0."""

    def outside_comparisons(node: Tree) -> set[str]:
        if not isinstance(node, Call | Chain):
            return set(names(node))
        compares = isinstance(node, Call) and node.function in COMPARISONS
        return set() if compares else set().union(*map(outside_comparisons, node.arguments))

    uncompared = outside_comparisons(tree)
    return [name for name in names(tree) if name not in uncompared]


def _evaluated(tree: Tree, data: Mapping[str, Any]) -> Number:
    value = evaluate(tree, data)
    return Number(value if value.ndim else value.item())


def _tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value if value.dtype == torch.float64 else value.double()
    return torch.from_numpy(np.array(value, dtype=np.float64))


def _apply(operation: str, *arguments: Tensor) -> Tensor:
    return OPERATIONS[operation].value(*arguments)


def _apply_through_infinity(operation: str, *arguments: Tensor) -> Tensor:
    """Treat the result as a constant wherever it, or an argument, is not finite."""
    if operation in ("min", "max", "ifelse"):  # These pass a finite argument on, with its derivative.
        return _apply(operation, *arguments)
    limit = _apply(operation, *(argument.detach() for argument in arguments))
    regular = limit.isfinite()
    for argument in arguments:
        regular = regular & argument.isfinite()
    harmless = (torch.where(regular, argument, 0.5) for argument in arguments)
    return torch.where(regular, _apply(operation, *harmless), limit)
