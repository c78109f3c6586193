"""Which names in a formula are columns and which are parameters. No name may be both, or neither."""

from collections.abc import Collection

from deepfid.base.errors import InputError, suggest
from deepfid.models.formula.parser import Formula
from deepfid.models.formula.tree import PI, names, nodes

SIGMA = "sigma"


def formula_columns(
    formula: Formula, columns: Collection[str], started: Collection[str], sigma: bool
) -> list[str]:
    """The columns that the formula uses. `started` have a start; `sigma` is true for an unknown scale."""
    left, right = names(formula.response), names(formula.curve)
    _refuse_reserved(formula, columns, started, sigma)
    parameters = [name for name in started if not (sigma and name == SIGMA)]
    for name in left + right:
        if name in columns and name in parameters:
            raise InputError(f"{name!r} is both a column and a parameter.", "Rename the parameter.")
        if name in left and name in parameters:
            raise InputError(f"The response holds the parameter {name!r}.", "Move it to the right of ~.")
        if name in left and name not in columns:
            raise InputError(f"The data have no column {name!r}.", suggest(name, columns))
    if unknown := [name for name in right if name not in columns and name not in parameters]:
        raise _unknown(unknown, [*columns, *(name for name in parameters if name not in right)])
    for name in parameters:
        if name not in right:
            remedy = "Remove its start, or use it."
            if name == SIGMA:
                remedy = "The noise scale is given as known: remove either that or this start."
            raise InputError(f"{name!r} has a start, but the formula does not use it.", remedy)
    if set(left) <= set(right):
        raise InputError(
            f"The response {formula.label!r} has no column that the curve does not also use.",
            "Put the measured column to the left of ~ only.",
        )
    return [name for name in dict.fromkeys(left + right) if name not in parameters]


def _refuse_reserved(
    formula: Formula, columns: Collection[str], started: Collection[str], sigma: bool
) -> None:
    sides = (formula.response, formula.curve)
    if sigma and any(SIGMA in names(side) for side in sides):
        raise InputError(
            "The formula uses 'sigma', which names the noise scale.", "Choose another name, such as 's'."
        )
    if ("pi" in columns or "pi" in started) and any(node is PI for side in sides for node in nodes(side)):
        raise InputError(
            "'pi' is both the constant and one of your names.",
            "Write yours as `pi` in backticks, and the constant as acos(-1).",
        )


def _unknown(unknown: list[str], known: list[str]) -> InputError:
    others = f" Nor is {', '.join(map(repr, unknown[1:20]))}." if len(unknown) > 1 else ""
    return InputError(
        f"{unknown[0]!r} in the formula is neither a column nor a parameter with a start.{others}",
        f"Give each parameter a start, and check the spelling of columns. {suggest(unknown[0], known)}",
    )
