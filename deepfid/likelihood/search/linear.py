"""A curve as `offset + sum(parameter * term)`, for the parameters that a linear solve can give."""

from collections.abc import Collection, Sequence

from deepfid.formula.syntax.tree import Call, Chain, Name, Number, Tree, names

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
    parts = []
    for argument in tree.arguments:
        if (part := _split(argument, linear)) is None:
            return None
        parts.append(part)
    keys = dict.fromkeys(key for part in parts for key in part)
    with_linear = [place for place, part in enumerate(parts) if list(part) != [None]]
    match tree:
        case Call("negative"):
            return {key: Call("negative", (term,)) for key, term in parts[0].items()}
        case Call("ifelse", (condition, _, _)) if 0 not in with_linear:
            return {
                key: Call("ifelse", (condition, *(part.get(key, _ZERO) for part in parts[1:])))
                for key in keys
            }
        case Chain(operators) if operators[0] in "+-":
            return {key: _sum(("+", *operators), [part.get(key) for part in parts]) for key in keys}
        case Chain(operators, factors) if operators[0] in "*/" and len(with_linear) == 1:
            (place,) = with_linear
            if ("*", *operators)[place] == "*":
                before, after = factors[:place], factors[place + 1 :]
                return {key: Chain(operators, (*before, term, *after)) for key, term in parts[place].items()}
    return None


def _sum(signs: Sequence[str], operands: Sequence[Tree | None]) -> Tree:
    (sign, first), *rest = [(s, operand) for s, operand in zip(signs, operands, strict=True) if operand]
    first = first if sign == "+" else Call("negative", (first,))
    return Chain(tuple(s for s, _ in rest), (first, *(operand for _, operand in rest))) if rest else first
