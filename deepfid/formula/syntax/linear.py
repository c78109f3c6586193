"""A curve as `offset + sum(parameter * term)`, for the parameters that a linear solve can give."""

from collections.abc import Collection, Sequence

from deepfid.formula.syntax.tree import Call, Chain, Name, Number, Tree, chained, names, negated

# The term of each linear parameter, and under None the offset, if there is one.
Terms = dict[str | None, Tree]
_ZERO, _ONE = Number(0.0), Number(1.0)


def linear_terms(tree: Tree, parameters: Sequence[str]) -> Terms:
    """The terms of as many parameters as are linear together. Of `a*b*x`, only the first is."""
    terms: Terms = {None: tree}
    for name in parameters:
        terms = _split(tree, {name, *filter(None, terms)}) or terms
    return terms


def _split(tree: Tree, linear: Collection[str]) -> Terms | None:
    """None if the tree is not linear in all of these."""
    if not any(name in linear for name in names(tree)):
        return {None: tree}
    if isinstance(tree, Name):
        return {tree.name: _ONE}
    assert isinstance(tree, Call | Chain)
    parts = list(filter(None, (_split(argument, linear) for argument in tree.arguments)))
    if len(parts) < len(tree.arguments):
        return None
    keys = dict.fromkeys(key for part in parts for key in part)
    with_linear = [place for place, part in enumerate(parts) if list(part) != [None]]
    match tree:
        case Call("negative"):
            return {key: negated(term) for key, term in parts[0].items()}
        case Call("ifelse", (condition, _, _)) if 0 not in with_linear:
            _, yes, no = parts
            return {key: Call("ifelse", (condition, yes.get(key, _ZERO), no.get(key, _ZERO))) for key in keys}
        case Chain(is_sum=True):
            signed = [(sign, part) for (sign, _), part in zip(tree.operands, parts, strict=True)]
            return {key: chained([(sign, part[key]) for sign, part in signed if key in part]) for key in keys}
        case Chain(is_product=True) if len(with_linear) == 1 and tree.operands[with_linear[0]][0] == "*":
            (place,) = with_linear
            before, after = tree.operands[:place], tree.operands[place + 1 :]
            return {key: chained([*before, ("*", term), *after]) for key, term in parts[place].items()}
    return None
