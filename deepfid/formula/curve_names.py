"""Which names in a formula are columns and which are parameters.

A name that is no column is a parameter, so a misspelt column would be fitted as one. Whatever looks like
that is refused; giving the name a start or a bound settles it.
"""

import difflib
from collections.abc import Collection, Sequence
from typing import NamedTuple

from deepfid.base.errors import InputError, suggest
from deepfid.formula.curve_noise import FITTED, NoiseSpec
from deepfid.formula.grouping import Term, term_names
from deepfid.formula.syntax.parser import Formula
from deepfid.formula.syntax.tree import PI, Name, Tree, indexed, names, nodes, pooled, tested_labels
from deepfid.formula.terms.predictor import WHOLE
from deepfid.formula.terms.stated import StatedTerms
from deepfid.frames.columns import loose_matches, missing_column, source_column

_ALIKE = 0.75  # difflib's ratio for one slip in a name of four letters


class Roles(NamedTuple):
    """An indexed parameter stands here under its bare name."""

    columns: dict[str, str]  # for each name that is a column of numbers, the table's name for it
    groups: dict[str, str]  # the same for the columns of labels
    parameters: list[str]  # of the curve, in the order of the text
    second: Tree | None  # the family's value beside the curve: a scale, a shape, or the trials
    noise_parameters: list[str]  # those that only `second` holds
    scale: str | None  # the name of the noise's own parameter, if it has one
    indexed: dict[str, str]  # the column of each indexed parameter
    notes: list[str]
    further: Sequence[Tree] = ()  # the values after `second`: a dispersion beside trials, a chance of zero
    zero_parameters: Sequence[str] = ()  # those that only that chance holds


def name_roles(
    formula: Formula,
    columns: Collection[str],
    stated: Collection[str],
    noise_spec: NoiseSpec,
    terms: Sequence[Term] = (),
    linear: StatedTerms | None = None,
) -> Roles:
    """`stated` are the names that have a start, a bound or a fixed value.

    A parameter with `linear` terms stays one name here, since only the rows tell its coefficients.
    """
    linear = linear or StatedTerms()
    _refuse_reserved(formula, columns, stated)
    second, scale = noise_spec.stated(columns), noise_spec.parameter
    zeros, series = noise_spec.zero_chance, noise_spec.series
    trees = [tree for tree in (formula.curve, second, zeros) if tree is not None]
    by_column = _indexed(formula, trees, columns)
    labelled = [*by_column.values(), *(node.column for tree in trees for node in tested_labels(tree))]
    labelled += [*linear.labelled, *(series.groups if series else ())]
    groups = {
        name: source_column(name, columns) for name in [*labelled, *(c for t in terms for c in t.columns)]
    }
    left, right = names(formula.response), names(pooled(formula.curve))
    used = list(dict.fromkeys(left + right))
    _refuse_misplaced_terms(linear, [name for name in right if name not in (*columns, *by_column)])
    while scale in (*used, *linear.numbers):
        scale = f"noise_{scale}"
    stated = [base if (base := name.partition("[")[0]) in by_column else name for name in stated]
    sources, noise_parameters = _in_second(second, columns, [*right, *stated])
    in_zeros, zero_parameters = _in_second(zeros, columns, [] if zeros is None else names(zeros))
    sources |= in_zeros | {name: source_column(name, columns) for name in noise_spec.times}
    added, written = [scale, *term_names(terms)], [*used, *noise_parameters, *zero_parameters]
    for name in set(added).intersection(written):
        owner = "the noise's" if name == scale else "a random effect's"
        raise InputError(f"{name!r} is the name of {owner} parameter.", "Rename yours.")
    for name in filter(noise_spec.adds, [*written, *linear.numbers]):
        if name in (*noise_spec.added, *by_column):
            raise InputError(f"{name!r} is the name of the noise's parameter.", "Rename yours.")
    noise_parameters = [name for name in noise_parameters if name not in right]
    zero_parameters = [name for name in zero_parameters if name not in (*right, *noise_parameters)]
    of_noise = (*added, *noise_parameters, *zero_parameters)
    stated = [
        name for name in stated if name not in of_noise and (name in right or not noise_spec.adds(name))
    ]
    if linear.by_parameter:  # Any other name may be a coefficient's.
        stated = [name for name in stated if name in right]
    _refuse_double(formula, columns, stated)
    settled = (*stated, *formula.implied, *by_column, *linear.by_parameter)
    sources = _match(formula, columns, [name for name in used if name not in settled]) | sources
    for name in left:
        if name not in sources:
            raise missing_column("The data have", name, columns)
    parameters = [name for name in right if name not in sources]
    sources |= {name: source_column(name, columns) for name in linear.numbers}
    unstated = [name for name in parameters if name not in (*stated, WHOLE)]
    _refuse_unused(stated, right, unstated, noise_spec)
    spare = [column for column in columns if column not in (*sources.values(), *groups.values())]
    guessed = [name for name in unstated if name not in settled]
    uses_no_column = len(right) == len(parameters) > 1 and not (labelled or linear.numbers)
    _refuse_misspelt(guessed, spare, constant=uses_no_column)
    of_formulas = [*noise_parameters, *zero_parameters]
    _refuse_misspelt([name for name in of_formulas if name not in by_column], spare, constant=False)
    fitted = [*parameters, *of_formulas]
    _refuse_nothing_to_fit(formula, fitted, scale, terms)
    named = [name for name in fitted if name != WHOLE] if unstated or noise_parameters else []
    notes = _notes(sources | groups, named, noise_spec, scale)
    further = [] if zeros is None else [zeros]
    if scale is not None:
        second, further = (Name(scale), further) if second is None else (second, [Name(scale), *further])
        noise_parameters = [scale]
    return Roles(
        sources,
        groups,
        parameters,
        second,
        noise_parameters,
        scale,
        by_column,
        notes,
        further,
        zero_parameters,
    )


def _notes(
    columns: dict[str, str], guessed: list[str], noise_spec: NoiseSpec, scale: str | None
) -> list[str]:
    """On what was assumed: which columns were meant, which names are parameters, and the scale's name."""
    renamed = [(name, column) for name, column in columns.items() if name != column]
    notes = [f"{name!r} was taken to be the column {column!r}." for name, column in renamed]
    if guessed:
        notes.append(f"The parameters are {', '.join(guessed)}, as no column has such a name.")
    if scale != (usual := noise_spec.parameter):
        notes.append(f"The formula uses the name {usual}, so the noise scale is called {scale}.")
    return notes


def _refuse_misplaced_terms(linear: StatedTerms, parameters: list[str]) -> None:
    for name in linear.by_parameter:
        if name not in parameters:
            cause = f"{name!r} has linear terms, but is not a plain parameter of the curve."
            raise InputError(cause, suggest(name, parameters))
    for name in set(linear.numbers).intersection(parameters):
        raise InputError(f"{name!r} is both a parameter and a term.", "Make the terms of columns alone.")


def _refuse_nothing_to_fit(
    formula: Formula, parameters: list[str], scale: str | None, terms: Sequence[Term]
) -> None:
    """A formula needs a response and a parameter, and so does each random effect."""
    if set(names(formula.response)) <= set(names(pooled(formula.curve))):
        raise InputError(
            f"The response {formula.label!r} has no column that the curve does not also use.",
            "Put the measured column to the left of ~ only.",
        )
    if not parameters and (scale is None or terms):
        raise InputError(
            "The formula has no parameter. Unlike in R, + adds the columns themselves, and no intercept is "
            "implied.",
            "Name each parameter that is to be fitted, as in a + b*x. No link is implied either: write "
            "exp(a + b*x) for a count, and logistic(a + b*x) for a chance.",
        )
    for term in terms:
        for name in set(term.parameters).difference(parameters):
            remedy = f"Name one of {', '.join(parameters)} to the left of the bar."
            raise InputError(f"{name!r} in the random effect {term} is not a parameter.", remedy)


def _in_second(
    second: Tree | None, columns: Collection[str], known: Collection[str]
) -> tuple[dict[str, str], list[str]]:
    """The columns and the parameters of a stated scale. A name alone is a column, unless it is `known`."""
    if isinstance(second, Name) and (second.name in columns or second.name not in (*known, FITTED)):
        return {second.name: source_column(second.name, columns)}, []
    used = [name for name in ([] if second is None else names(pooled(second))) if name != FITTED]
    return {name: name for name in used if name in columns}, [name for name in used if name not in columns]


def _indexed(formula: Formula, trees: list[Tree], columns: Collection[str]) -> dict[str, str]:
    if indexed(formula.response) or tested_labels(formula.response):
        raise InputError(
            "The response holds an index or a label.", "Put the measured column to the left of ~."
        )
    by_column: dict[str, str] = {}
    for node in (node for tree in trees for node in indexed(tree)):
        if node.parameter in columns:
            raise InputError(f"{node.parameter!r} is both a column and a parameter.", "Rename the parameter.")
        plain = any(node.parameter in names(tree) for tree in trees)
        if by_column.setdefault(node.parameter, node.column) != node.column or plain:
            remedy = f"Write {node.name} throughout, or give the other another name."
            raise InputError(f"{node.parameter!r} is indexed in one way here and in another there.", remedy)
    return by_column


def _refuse_double(formula: Formula, columns: Collection[str], stated: Collection[str]) -> None:
    left = names(formula.response)
    for name in [*left, *names(formula.curve)]:
        if name in columns and name in formula.implied:
            remedy = f"Give the parameter another name in the curve's brackets, as in {name}={name}_fit."
            raise InputError(f"{name!r} is both a column and a parameter of the named curve.", remedy)
        if name in columns and name in stated:
            raise InputError(f"{name!r} is both a column and a parameter.", "Rename the parameter.")
        if name in left and name in stated:
            raise InputError(f"The response holds the parameter {name!r}.", "Move it to the right of ~.")


def _match(formula: Formula, columns: Collection[str], wanted: list[str]) -> dict[str, str]:
    """Exact names first, and then those that differ only in case or by a unit in brackets."""
    exact = [name for name in wanted if name in columns]
    spare = [column for column in columns if column not in exact]
    loose = {name: loose_matches(name, spare) for name in wanted if name not in exact}
    in_curve = names(formula.curve)
    for name, matches in loose.items():
        rivals = [other for other in loose if other != name and set(loose[other]) & set(matches)]
        # The k of exp(-k*t) is hardly the column K, in a table whose t is spelt as the formula has it.
        letter_in_other_case = name in in_curve and len(name) == 1 and name.swapcase() in matches
        coincidence = letter_in_other_case and set(exact) & set(in_curve)
        if len(matches) > 1 or rivals or coincidence:
            raise _maybe_a_column(name, f"Did you mean {matches[0]!r}?")
    return {
        name: name if name in exact else loose[name][0] for name in wanted if name in exact or loose[name]
    }


def _refuse_reserved(formula: Formula, columns: Collection[str], stated: Collection[str]) -> None:
    sides = (formula.response, formula.curve)
    if ("pi" in columns or "pi" in stated) and any(node is PI for side in sides for node in nodes(side)):
        raise InputError(
            "'pi' is both the constant and one of your names.",
            "Write yours as `pi` in backticks, and the constant as acos(-1).",
        )


def _refuse_unused(
    stated: Collection[str], used: list[str], unstated: list[str], noise_spec: NoiseSpec
) -> None:
    for name in stated:
        if name not in used:
            nearest = suggest(name, [*(unstated or used), *filter(None, [noise_spec.parameter])])
            if name == "sigma" and noise_spec.scale is not None:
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
