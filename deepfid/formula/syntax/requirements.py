"""Conditions on the parameters that the user states, such as ka > ke."""

from deepfid.base.errors import InputError, suggest
from deepfid.formula.syntax.parser import is_condition, parse_expression
from deepfid.formula.syntax.tree import Call, Tree, indexed, keys, names, nodes, pooled, substituted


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
