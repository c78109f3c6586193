"""The tree that a formula is parsed into.

Sums and products are flat chains, so the depth of a tree follows the nesting of its text and never
its length. Everything else, powers and minus signs included, is a call.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Number:
    """A literal or, after folding, the values of a sub-tree that holds no parameter."""

    value: float | Tensor


@dataclass(frozen=True)
class Name:
    """A column or a parameter."""

    name: str


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Tree", ...]


@dataclass(frozen=True)
class Chain:
    """Operands joined from left to right; there is one operator fewer than there are operands."""

    operators: tuple[str, ...]
    arguments: tuple["Tree", ...]


Tree = Number | Name | Call | Chain

PI = Call("pi", ())


def nodes(tree: Tree) -> Iterator[Tree]:
    """Every node, in the order of the text."""
    pending = [tree]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Call | Chain):
            pending.extend(reversed(node.arguments))


def names(tree: Tree) -> list[str]:
    """The columns and parameters that a tree uses, once each, in the order of the text."""
    return list(dict.fromkeys(node.name for node in nodes(tree) if isinstance(node, Name)))
