"""Which names in a formula are columns and which are parameters.

A name that is no column is a parameter, so a misspelt column would be fitted as one. Whatever looks like
that is refused; giving the name a start or a bound settles it.
"""

import difflib
from collections.abc import Collection
from typing import NamedTuple

from deepfid.base.errors import InputError, suggest
from deepfid.models.columns import loose_matches, missing_column
from deepfid.models.formula.parser import Formula
from deepfid.models.formula.tree import PI, indexed, names, nodes

SIGMA = "sigma"
_ALIKE = 0.75  # difflib's ratio for one slip in a name of four letters


class Roles(NamedTuple):
    columns: dict[str, str]  # for each of the formula's names that is a column, the table's name for it
    parameters: list[str]  # of the curve, in the order of the text
    scale: str | None  # the name of the noise scale, if that is a parameter
    notes: list[str]

    @property
    def all_parameters(self) -> list[str]:
        return self.parameters if self.scale is None else [*self.parameters, self.scale]


def name_roles(
    formula: Formula, columns: Collection[str], stated: Collection[str], unknown_scale: bool
) -> Roles:
    """`stated` are the names that have a start, a bound or a fixed value."""
    left, right = names(formula.response), names(formula.curve)
    used = list(dict.fromkeys(left + right))
    _refuse_reserved(formula, columns, stated)
    scale = SIGMA
    while scale in used:
        scale = f"noise_{scale}"
    stated = [name for name in stated if not (unknown_scale and name == scale)]
    for name in used:
        if name in columns and name in formula.implied:
            remedy = f"Give the parameter another name in the curve's brackets, as in {name}={name}_fit."
            raise InputError(f"{name!r} is both a column and a parameter of the named curve.", remedy)
        if name in columns and name in stated:
            raise InputError(f"{name!r} is both a column and a parameter.", "Rename the parameter.")
        if name in left and name in stated:
            raise InputError(f"The response holds the parameter {name!r}.", "Move it to the right of ~.")
    found = _match(formula, columns, [name for name in used if name not in (*stated, *formula.implied)])
    for name in left:
        if name not in found:
            raise missing_column("The data have", name, columns)
    parameters = [name for name in right if name not in found]
    unstated = [name for name in parameters if name not in stated]
    _refuse_unused(stated, right, unstated)
    spare = [column for column in columns if column not in found.values()]
    guessed = [name for name in unstated if name not in formula.implied]
    _refuse_misspelt(guessed, spare, constant=len(right) == len(parameters) > 1)
    if set(left) <= set(right):
        raise InputError(
            f"The response {formula.label!r} has no column that the curve does not also use.",
            "Put the measured column to the left of ~ only.",
        )
    notes = [
        f"{name!r} was taken to be the column {column!r}." for name, column in found.items() if name != column
    ]
    if unstated:
        notes.append(f"The parameters are {', '.join(parameters)}, as no column has such a name.")
    if unknown_scale and scale != SIGMA:
        notes.append(f"The formula uses the name {SIGMA}, so the noise scale is called {scale}.")
    return Roles(found, parameters, scale if unknown_scale else None, notes)


def _match(formula: Formula, columns: Collection[str], wanted: list[str]) -> dict[str, str]:
    """Exact names first, and then those that differ only in case or by a unit in brackets."""
    exact = [name for name in wanted if name in columns]
    spare = [column for column in columns if column not in exact]
    loose = {name: loose_matches(name, spare) for name in wanted if name not in exact}
    in_curve = names(formula.curve)
    for name, matches in loose.items():
        rivals = [other for other in loose if other != name and set(loose[other]) & set(matches)]
        # The k of exp(-k*t) is hardly the column K, in a table whose t is spelt as the formula has it.
        chance = (
            name in in_curve and len(name) == 1 and name.swapcase() in matches and set(exact) & set(in_curve)
        )
        if len(matches) > 1 or rivals or chance:
            raise _maybe_a_column(name, f"Did you mean {matches[0]!r}?")
    return {
        name: name if name in exact else loose[name][0] for name in wanted if name in exact or loose[name]
    }


def _refuse_reserved(formula: Formula, columns: Collection[str], stated: Collection[str]) -> None:
    sides = (formula.response, formula.curve)
    for node in (node for side in sides for node in indexed(side)):
        raise InputError(
            f"{node.name} asks for a value of {node.parameter} in each group, which a fit cannot give yet.",
            f"Write {node.parameter} alone, and fit the groups apart with --by {node.column}.",
        )
    if ("pi" in columns or "pi" in stated) and any(node is PI for side in sides for node in nodes(side)):
        raise InputError(
            "'pi' is both the constant and one of your names.",
            "Write yours as `pi` in backticks, and the constant as acos(-1).",
        )


def _refuse_unused(stated: Collection[str], used: list[str], unstated: list[str]) -> None:
    for name in stated:
        if name not in used:
            nearest = suggest(name, [*(unstated or used), SIGMA])
            if name == SIGMA:
                nearest = "The noise scale is given as known: remove either that or this."
            raise InputError(f"{name!r} has a start or a bound, but the formula does not use it.", nearest)


def _refuse_misspelt(guessed: list[str], spare: list[str], constant: bool) -> None:
    """`constant` is true of a curve with several parameters and no column, which no data could determine."""
    pairs = [(_likeness(name, column), name, column) for name in guessed for column in spare]
    for likeness, name, column in sorted(pairs, reverse=True)[:1]:
        if (likeness >= _ALIKE and abs(len(name) - len(column)) <= 1) or (constant and likeness > 1 - _ALIKE):
            raise _maybe_a_column(name, f"Did you mean {column!r}?")
    if constant and guessed:
        raise InputError(
            f"The curve uses no column: the data have none of {', '.join(guessed[:20])}.",
            f"Spell the predictor as the table does. It also has: {', '.join(spare[:20]) or 'none'}.",
        )


def _likeness(name: str, column: str) -> float:
    return difflib.SequenceMatcher(None, name.casefold(), column.casefold()).ratio()


def _maybe_a_column(name: str, nearest: str) -> InputError:
    return InputError(
        f"{name!r} in the formula is not a column, but looks like one.",
        f"{nearest} If it is a parameter, rename it, or give it a start or a bound.",
    )
