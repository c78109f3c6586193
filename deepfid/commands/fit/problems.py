"""The three things that `deepfid fit` fits: a formula, a family, or a user's own model.

Whatever is wrong for every group alike is refused here, before any sampling.
"""

import math
from argparse import Namespace
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import pandas as pd

from deepfid.base.errors import InputError, suggest
from deepfid.files.model_file import ModelFile, model_data, stacked
from deepfid.files.table.reader import Table
from deepfid.generator.model import Model
from deepfid.generator.parameter import Parameter
from deepfid.models.curve_names import name_roles
from deepfid.models.curve_noise import Scatter
from deepfid.models.families import family, parameter_names
from deepfid.models.formula.parser import parse, parse_expression
from deepfid.models.formula.tree import names
from deepfid.models.starts import Start, Stated, require_known
from deepfid.results.curve_fit import CurveFit
from deepfid.results.curve_start import started_curve
from deepfid.results.fit import Fit
from deepfid.results.infer import infer_quietly


class Problem(NamedTuple):
    """`fit_rows(rows, seed)` fits all of `frame`, or one group of its rows."""

    frame: pd.DataFrame
    fit_rows: Callable[[pd.DataFrame, int], Fit]


def problem_of(arguments: Namespace, table: Table) -> Problem:
    if arguments.formula is not None:
        return _formula(arguments, table)
    return _family(arguments, table) if arguments.family is not None else _own_model(arguments, table)


def _formula(arguments: Namespace, table: Table) -> Problem:
    scatter = Scatter(arguments.noise or "normal", arguments.scale, arguments.df)
    formula, stated = parse(arguments.formula), _stated(arguments)
    roles = name_roles(formula, table.columns, stated.names, unknown_scale=scatter.scale is None)
    stated.above_zero(formula.positive)
    _check_derived(arguments, roles.all_parameters)
    for note in roles.notes:
        table.note(note)

    def fit_rows(rows: pd.DataFrame, seed: int) -> Fit:
        curve = started_curve(arguments.formula, rows, stated, scatter)
        return CurveFit.of(_infer(curve.model, curve.observed, arguments, seed), curve)

    columns = [*roles.columns.values(), *scatter.columns]
    return Problem(table.numbers(columns, arguments.drop_invalid, arguments.by), fit_rows)


def _family(arguments: Namespace, table: Table) -> Problem:
    known, stated = parameter_names(arguments.family), _stated(arguments)
    require_known(stated.names, known)
    _check_derived(arguments, known)
    (column,) = arguments.column or [table.value_column(apart_from=[arguments.by])]

    def fit_rows(rows: pd.DataFrame, seed: int) -> Fit:
        def bound(start: Start) -> Model:
            return family(arguments.family, rows[column], start)

        model = bound(stated.completed(stated.parameters, lambda start: bound(start).parameters))
        return _infer(model, rows[column], arguments, seed)

    return Problem(table.numbers([column], arguments.drop_invalid, arguments.by), fit_rows)


def _own_model(arguments: Namespace, table: Table) -> Problem:
    source = ModelFile(arguments.model)
    frame, columns = model_data(table, source, arguments.column, arguments.drop_invalid, arguments.by)

    def fit_rows(rows: pd.DataFrame, seed: int) -> Fit:
        model = source.build(rows)
        _check_derived(arguments, model.parameters)
        return _infer(model, stacked(rows, columns), arguments, seed)

    return Problem(frame, fit_rows)


def _stated(arguments: Namespace) -> Stated:
    """From --start, --fix and --bounds."""
    for name, value in [*arguments.start, *arguments.fix]:
        if math.isinf(value):
            raise InputError(f"Parameter {name!r} is given as {value}.", "Give a finite number.")
    fixed = {name: Parameter(value, fixed=True) for name, value in arguments.fix}
    return Stated.of(dict(arguments.start) | fixed, dict(arguments.bounds))


def _infer(model: Model, observed: Any, arguments: Namespace, seed: int) -> Fit:
    options = {name: value for name in ("eps", "device") if (value := getattr(arguments, name)) is not None}
    return infer_quietly(
        model, observed, arguments.method, arguments.draws, seed, calibrate=arguments.calibrate, **options
    )


def _check_derived(arguments: Namespace, parameters: Collection[str]) -> None:
    """The names in --derive. A derived quantity may use those before it."""
    known = list(parameters)
    for quantity, expression in arguments.derive:
        if quantity in known:
            raise InputError(f"--derive names the parameter {quantity!r}.", "Choose another name.")
        try:
            used = names(parse_expression(expression))
        except InputError as error:
            raise InputError(f"--derive {quantity}: {error.cause}", error.remedy) from None
        for name in used:
            if name not in known:
                raise InputError(f"--derive {quantity} uses the unknown name {name!r}.", suggest(name, known))
        if not used:
            raise InputError(f"--derive {quantity} uses no parameter.", f"Use any of: {', '.join(known)}.")
        known.append(quantity)
