"""The tree that a formula is parsed into.

Sums and products are flat chains, so the depth of a tree follows the nesting of its text and never
its length. Everything else, powers, comparisons and minus signs included, is a call.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from deepfid.formula.syntax.external import External


@dataclass(frozen=True)
class Number:
    """A literal or, after folding, the values of a sub-tree that holds no parameter."""

    value: float | Tensor


@dataclass(frozen=True)
class Name:
    """A column or a parameter."""

    name: str


@dataclass(frozen=True)
class Indexed:
    """`Vm[state]`: a parameter with a value for each label in a column. `name` is its key among values.

    In a derived quantity the brackets hold one label, so that `name` is that of a fitted parameter.
    """

    parameter: str
    column: str

    @property
    def name(self) -> str:
        return f"{self.parameter}[{self.column}]"


@dataclass(frozen=True)
class HasLabel:
    """`state == "treated"`. `name` is its key among values."""

    column: str
    label: str

    @property
    def name(self) -> str:
        return f"{self.column} == {self.label!r}"


@dataclass(frozen=True)
class Call:
    """With an `external`, the function is one of its outputs."""

    function: str
    arguments: tuple["Tree", ...]
    external: External | None = None

    def with_arguments(self, arguments: Iterable["Tree"]) -> "Call":
        return Call(self.function, tuple(arguments), self.external)


@dataclass(frozen=True)
class Chain:
    """Operands joined from left to right; there is one operator fewer than there are operands."""

    operators: tuple[str, ...]
    arguments: tuple["Tree", ...]

    @property
    def is_sum(self) -> bool:
        return self.operators[0] in "+-"

    @property
    def is_product(self) -> bool:
        return self.operators[0] in "*/"

    @property
    def operands(self) -> list[tuple[str, "Tree"]]:
        """Each with the operator before it. The first of a sum has a +, and that of a product a *."""
        first = "+" if self.is_sum else "*" if self.is_product else self.operators[0]
        return list(zip((first, *self.operators), self.arguments, strict=True))


Tree = Number | Name | Indexed | HasLabel | Call | Chain

PI = Call("pi", ())


def negated(tree: Tree) -> Tree:
    return Call("negative", (tree,))


def chained(operands: Sequence[tuple[str, Tree]]) -> Tree:
    """The reverse of `Chain.operands`. The first may be subtracted, and one alone needs no chain."""
    operators, (first, *rest) = zip(*operands, strict=True)
    first = negated(first) if operators[0] == "-" else first
    return Chain(operators[1:], (first, *rest)) if rest else first


def requiring(curve: Tree, conditions: Sequence[Tree]) -> Tree:
    """The curve times a factor that is 1 where the conditions hold, and else NaN.

    So every search and sampler keeps to them, as it does to the domain of a logarithm.
    """
    curve, factor = without_requirements(curve)
    every = [("&", condition) for condition in (*(factor.arguments if factor else ()), *conditions)]
    return Chain(("*",), (curve, Call("required", (chained(every),)))) if every else curve


def without_requirements(tree: Tree) -> tuple[Tree, Call | None]:
    """The curve alone, and that factor if it has one."""
    match tree:
        case Chain(_, (curve, Call("required") as factor)):
            return curve, factor
    return tree, None


def nodes(tree: Tree) -> Iterator[Tree]:
    """Every node, in the order of the text."""
    pending = [tree]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Call | Chain):
            pending.extend(reversed(node.arguments))


def names(tree: Tree) -> list[str]:
    """The columns and plain parameters that a tree uses, once each, in the order of the text."""
    return list(dict.fromkeys(node.name for node in nodes(tree) if isinstance(node, Name)))


def indexed(tree: Tree) -> list[Indexed]:
    """The indexed parameters, once each, in the order of the text."""
    return list(dict.fromkeys(node for node in nodes(tree) if isinstance(node, Indexed)))


def keys(tree: Tree) -> list[str]:
    """All that a tree looks up among its values."""
    return list(dict.fromkeys(n.name for n in nodes(tree) if isinstance(n, Name | Indexed | HasLabel)))


def tested_labels(tree: Tree) -> list[HasLabel]:
    return list(dict.fromkeys(node for node in nodes(tree) if isinstance(node, HasLabel)))


def externals(tree: Tree) -> list[Call]:
    """The calls that other code works out."""
    return [node for node in nodes(tree) if isinstance(node, Call) and node.external is not None]


def with_externals(tree: Tree, change: Callable[[External], External]) -> Tree:
    """The tree with `change(external)` for each. Calls that shared one still do."""
    changed = {call.external: change(call.external) for call in externals(tree) if call.external}

    def rebuilt(node: Tree) -> Tree:
        if isinstance(node, Chain):
            return Chain(node.operators, tuple(map(rebuilt, node.arguments)))
        if isinstance(node, Call):
            return Call(
                node.function, tuple(map(rebuilt, node.arguments)), node.external and changed[node.external]
            )
        return node

    return rebuilt(tree) if changed else tree


def substituted(tree: Tree, trees: Mapping[str, Tree]) -> Tree:
    """The tree with these in place of their names."""
    return rewrite(tree, lambda leaf: trees.get(leaf.name, leaf) if isinstance(leaf, Name) else leaf)


def pooled(tree: Tree) -> Tree:
    """The tree with one value for all groups: `Vm` in place of `Vm[state]`."""
    return rewrite(tree, lambda leaf: Name(leaf.parameter) if isinstance(leaf, Indexed) else leaf)


def rewrite(tree: Tree, change: Callable[[Tree], Tree]) -> Tree:
    """The tree with `change(leaf)` in place of each number and name."""
    if not isinstance(tree, Call | Chain):
        return change(tree)
    parts = tuple([rewrite(argument, change) for argument in tree.arguments])
    if isinstance(tree, Chain):
        return Chain(tree.operators, parts)
    return tree.with_arguments(parts) if parts else tree
