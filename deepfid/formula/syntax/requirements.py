"""Conditions on the parameters that the user states, such as ka > ke."""

from collections.abc import Iterable
from functools import reduce

from deepfid.base.errors import InputError, suggest
from deepfid.formula.syntax.parser import is_condition, parse_expression
from deepfid.formula.syntax.tree import (
    Call,
    Chain,
    Tree,
    indexed,
    keys,
    names,
    negated,
    nodes,
    pooled,
    substituted,
)


def requirement(text: str, curve: Tree) -> Tree:
    """One on an indexed parameter holds in every group."""
    tree, known = parse_expression(text), names(pooled(curve))
    is_equation = any(isinstance(node, Call) and node.function in ("==", "!=") for node in nodes(tree))
    if is_equation or not is_condition(tree):
        remedy = "Write it as in ka > ke. For two that are equal, use one name in the formula."
        raise InputError(f"The requirement {text!r} is not an inequality.", remedy)
    for name in (name for name in keys(tree) if name not in (*known, *keys(curve))):
        cause = f"The requirement {text!r} uses {name!r}, which the curve does not."
        raise InputError(cause, suggest(name, known))
    return substituted(tree, {node.parameter: node for node in indexed(curve)})


def margins(condition: Tree) -> list[Tree]:
    """Formulas that are all above 0 just where the condition holds."""

    def joined(function: str, parts: Iterable[Tree]) -> Tree:
        return reduce(lambda *pair: Call(function, pair), parts)

    match condition:
        case Chain(("&", *_), parts):
            return [margin for part in parts for margin in margins(part)]
        case Chain(("|", *_), parts):
            return [joined("max", (joined("min", margins(part)) for part in parts))]
        case Call("!", (inner,)):
            return [negated(joined("min", margins(inner)))]
        case Call(sign, sides):
            return [Chain(("-",), sides if sign in (">", ">=") else sides[::-1])]
    return [condition]
