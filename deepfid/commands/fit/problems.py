"""The things that `deepfid fit` fits: a formula or a regression, a family, or a user's own model.

Whatever is wrong for every group alike is refused here, before any sampling.
"""

from argparse import Namespace
from collections.abc import Callable, Collection, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import pandas as pd

from deepfid.base.errors import DeepfidError, InputError, suggest
from deepfid.base.workers import check_workers
from deepfid.checks.unmodelled import status_note
from deepfid.fae.estimator.settings import Learning
from deepfid.families.support import Support
from deepfid.files.code_file import CodeFile
from deepfid.files.model_file import ModelFile, model_data, stacked
from deepfid.files.table.numbers import is_number
from deepfid.files.table.reader import Table, read_table
from deepfid.formula.column_model import COLUMN_OPTIONS, ColumnData, stated_variant
from deepfid.formula.curve_data import SPARE_COLUMNS, CurveData, response_name
from deepfid.formula.curve_names import name_roles
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.derived import with_backticks
from deepfid.formula.derived_scope import calls_by_name, parse_calling
from deepfid.formula.grouping import term_names
from deepfid.formula.responses import Recorded, with_outcomes
from deepfid.formula.starts import Stated, require_known
from deepfid.formula.statement import MODEL_OPTIONS, NAMING_A_COLUMN, Statement
from deepfid.formula.syntax.tree import Tree, externals, keys, names, tested_labels
from deepfid.formula.terms.regression import Regression, suggesting_regression
from deepfid.formula.terms.stated import LabelOrder
from deepfid.frames.cells import is_missing, mostly, split_sign
from deepfid.frames.columns import source_column
from deepfid.frames.dates import is_date
from deepfid.frames.elapsed import is_elapsed
from deepfid.likelihood.outcomes import each_of, raised
from deepfid.methods.settings import calibrate_names, check_calibrate_names
from deepfid.models.model import Model
from deepfid.models.parameter import Parameter
from deepfid.results.fit import Fit
from deepfid.results.fitting.by_group import FitTables, fit_groups
from deepfid.results.fitting.curves import SamplingRequest, fit_formula
from deepfid.results.groups import Groups
from deepfid.results.infer import infer_quietly
from deepfid.results.interruption import any_interrupted, halted


class Problem(NamedTuple):
    """`fit_tables(tables, seeds)` fits all of `frame` as one table, or groups of its rows."""

    frame: pd.DataFrame
    fit_tables: FitTables

    def solve(self, arguments: Namespace) -> Fit | Groups:
        if arguments.by is None:
            return raised(self.fit_tables([self.frame], [arguments.seed])[0])
        # A user's own model keeps its workers for its simulations.
        workers = 1 if arguments.workers is None or arguments.model else check_workers(arguments.workers)
        return fit_groups(self.frame, arguments.by, self.fit_tables, arguments.seed, workers, arguments.draws)


def problem_of(arguments: Namespace, table: Table) -> Problem:
    if arguments.formula is not None:
        with suggesting_regression(arguments.formula, table.columns):
            return _formula(arguments, table)
    if arguments.regression is not None:
        return _formula(arguments, table)
    return _family(arguments, table) if arguments.family is not None else _user_model(arguments, table)


def mean_options(arguments: Namespace) -> dict[str, Any]:
    """The equations, the doses and the functions, as `fit_curve` takes them."""
    expected = "It should define a function of the formula's arguments."
    files = {name: CodeFile(text, "function", "sir.py:solve", expected) for name, text in arguments.functions}
    return {
        "ode": dict(arguments.ode) or None,
        "initial": dict(arguments.initial) or None,
        "doses": None if arguments.doses is None else _doses(read_table(arguments.doses)),
        "functions": {name: file.defined for name, file in files.items()} or None,
        "require": arguments.require or None,
    }


def _doses(table: Table) -> pd.DataFrame:
    """Whole numbers stay as written, since they may be labels. The others lose any decimal comma."""
    frame = pd.DataFrame({column: table.labels(column) for column in table.columns}, dtype=object)
    for column in table.number_columns():
        numbers = table.as_numbers(column)
        frame[column] = frame[column].where(frame[column].str.isdigit() | pd.isna(numbers), numbers)
    return frame.where(frame != "")


def noise_of(arguments: Namespace) -> NoiseSpec:
    return NoiseSpec(arguments.noise or "normal", arguments.scale, arguments.df, arguments.trials)


def _formula(arguments: Namespace, table: Table) -> Problem:
    """A curve or a regression."""
    given = vars(arguments) | {"linear": dict(arguments.linear), "reference": dict(arguments.reference)}
    given |= mean_options(arguments)
    regression = None
    if arguments.regression is not None:
        regression = Regression.of(arguments.regression, table.columns, [given[n] for n in NAMING_A_COLUMN])
    options = {name: given[name] for name in MODEL_OPTIONS}
    statement = Statement.of(regression or arguments.formula, options, table.columns, _label_order(table))
    formula, noise_spec, terms, recorded, linear = statement
    computed = [] if regression is None else [part.text for part in regression.computed]
    stated = _stated(arguments)
    roles = name_roles(formula, [*table.columns, *computed], stated.names, noise_spec, terms, linear)
    stated.above_zero(formula.positive)
    parameters = [*roles.parameters, *term_names(terms), *roles.noise_parameters, *roles.zero_parameters]
    parameters += noise_spec.added
    # Only the rows tell the labels, the coefficients and the cuts.
    needs_rows = bool(linear.by_parameter or noise_spec.family.cuts)
    if not needs_rows:
        plain = [name for name in parameters if name not in roles.indexed]
        _check_derived(arguments, plain, roles.indexed, table.columns, formula.curve)
    for note in roles.notes:
        table.note(note)

    def read(rows: pd.DataFrame) -> CurveData:
        data = statement.read(rows, stated.names, arguments.drop_invalid)
        _check_derived(arguments, data.parameter_names, (), table.columns, formula.curve)
        return data

    request = SamplingRequest(arguments.method, arguments.draws, _options(arguments), codes=False)

    def fit_tables(tables: Sequence[pd.DataFrame], seeds: Sequence[int]) -> Sequence[Fit | DeepfidError]:
        return fit_formula(each_of(tables, read), stated, seeds, request)

    response = roles.columns[response_name(formula)]
    numbers = [name for name in roles.columns.values() if name != response]
    labelled = [*roles.groups.values()]
    if regression is not None:
        for part in regression.computed:
            numbers += [source_column(name, table.columns) for name in names(part.tree)]
            labelled += [source_column(test.column, table.columns) for test in tested_labels(part.tree)]
    frame = _frame(arguments, table, response, noise_spec.support, numbers, labelled, recorded, computed)
    if regression is not None:
        frame, notes = regression.with_computed(frame)
        for note in notes:
            table.note(note)
    if any("[" in name or needs_rows for name in calibrate_names(arguments.calibrate)):
        parameters = list(read(frame).parameter_names)
    _check_calibrated(arguments, parameters)
    return Problem(frame, fit_tables)


def _label_order(table: Table) -> LabelOrder:
    """A file has no types, so a column is a factor unless most of its cells are numbers or times."""

    def is_measured(cell: str) -> bool:
        return (is_number(cell) and not split_sign(cell)[0]) or is_date(cell) or is_elapsed(cell)

    def label_order(column: str) -> Sequence[str] | None:
        filled = (cell for cell in table.cells(column) if not is_missing(cell))
        return None if mostly(is_measured, filled) else ()

    return label_order


def _family(arguments: Namespace, table: Table) -> Problem:
    options = {name: getattr(arguments, name) for name in COLUMN_OPTIONS}
    family = stated_variant(arguments.family, options).family(arguments.family)
    stated, recorded = _stated(arguments), _recorded(arguments)

    def check_names(known: Sequence[str]) -> None:
        require_known(stated.names, known)
        _check_derived(arguments, known)
        _check_calibrated(arguments, known)

    if not family.cuts:  # Only the rows tell those.
        check_names(family.column_parameters)
    others = [given for given in (arguments.trials, arguments.entry) if isinstance(given, str)]
    (column,) = arguments.column or [
        table.value_column(apart_from=[arguments.by, *others, *recorded.columns])
    ]

    def fit_rows(rows: pd.DataFrame, seed: int, arguments: Namespace) -> Fit:
        sample = ColumnData(
            arguments.family, rows, column, recorded, drop_invalid=arguments.drop_invalid, **options
        )
        check_names(sample.family.column_parameters)
        parameters = stated.completed(stated.parameters, lambda start: sample.model(start).parameters)
        notes = list(sample.read.notes)
        if sample.family.is_lifetime and sample.censoring is None and not recorded.columns:
            notes += status_note(rows.drop(columns=sample.read.frame.columns))
        return _infer(sample.model(parameters), sample.observed, arguments, seed).with_notes(notes)

    return Problem(
        _frame(arguments, table, column, family.support, others, [], recorded), _in_turn(fit_rows, arguments)
    )


def _recorded(arguments: Namespace) -> Recorded:
    return Recorded(*(getattr(arguments, item.name) for item in fields(Recorded)))


def _frame(
    arguments: Namespace,
    table: Table,
    response: str,
    support: Support,
    others: list[str],
    groups: list[str],
    recorded: Recorded,
    computed: Collection[str] = (),
) -> pd.DataFrame:
    """The response, these columns of numbers and of labels, and the options', but for any `computed`."""
    may_be_empty = {response: recorded.upper is not None, recorded.upper: True, recorded.event: False}
    responses = {
        name: empty for name, empty in may_be_empty.items() if not (name is None or name in computed)
    }
    numbers = [*others, *(name for name in (recorded.limit, recorded.count) if isinstance(name, str))]
    numbers = [name for name in dict.fromkeys(numbers) if name not in computed]
    labelled = [*groups, arguments.by] if arguments.by else groups
    if support is Support.GRADE:  # Grades are labels, even such as <10.
        labelled, responses = [*labelled, response], {}
    frame = table.for_fit(numbers, labelled, responses, arguments.drop_invalid, SPARE_COLUMNS)
    frame, notes = with_outcomes(frame, [response], support) if arguments.by else (frame, [])
    for note in notes:
        table.note(note)
    return frame


def _user_model(arguments: Namespace, table: Table) -> Problem:
    source = ModelFile(arguments.model)
    frame, columns = model_data(table, source, arguments.column, arguments.drop_invalid, arguments.by)

    def fit_rows(rows: pd.DataFrame, seed: int, arguments: Namespace) -> Fit:
        model = source.build(rows)
        _check_derived(arguments, model.parameters)
        _check_calibrated(arguments, model.names)
        return _infer(model, stacked(rows, columns), arguments, seed)

    return Problem(frame, _in_turn(fit_rows, arguments))


def _in_turn(fit_rows: Callable[[pd.DataFrame, int, Namespace], Fit], arguments: Namespace) -> FitTables:
    stopped, uncalibrated = False, Namespace(**vars(arguments) | {"calibrate": False})

    def fit_next(rows: pd.DataFrame, seed: int) -> Fit:
        nonlocal stopped
        fit = halted(fit_rows(rows, seed, uncalibrated)) if stopped else fit_rows(rows, seed, arguments)
        stopped = any_interrupted([fit])
        return fit

    return lambda tables, seeds: each_of(zip(tables, seeds, strict=True), lambda pair: fit_next(*pair))


def _stated(arguments: Namespace) -> Stated:
    """From --start, --fix and --bounds."""
    fixed = {name: Parameter(value, fixed=True) for name, value in arguments.fix}
    return Stated.of(dict(arguments.start) | fixed, dict(arguments.bounds))


def _infer(model: Model, observed: Any, arguments: Namespace, seed: int) -> Fit:
    return infer_quietly(model, observed, arguments.method, arguments.draws, seed, **_options(arguments))


def _options(arguments: Namespace) -> dict[str, Any]:
    def given(*names: str) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(arguments, name)) is not None}

    options, budget = given("eps", "device", "calibrate"), given("simulations", "workers", "store")
    return options | {"learning": Learning(**budget)} if budget else options


def _check_calibrated(arguments: Namespace, parameters: Collection[str]) -> None:
    free = [name for name in parameters if name not in dict(arguments.fix)]
    check_calibrate_names(arguments.calibrate, [*free, *dict(arguments.derive)])


def _check_derived(
    arguments: Namespace,
    parameters: Collection[str],
    indexed: Collection[str] = (),
    columns: Collection[str] = (),
    curve: Tree | None = None,
) -> None:
    """The names in --derive, which may use those before it. The labels of `indexed` are not yet known."""
    known, calls = list(parameters), {} if curve is None else calls_by_name(curve)
    for quantity, expression in arguments.derive:
        if quantity in known:
            raise InputError(f"--derive names the parameter {quantity!r}.", "Choose another name.")
        try:
            tree = parse_calling(with_backticks(expression, known), calls)
        except InputError as error:
            raise InputError(f"--derive {quantity}: {error.cause}", error.remedy) from None
        used = [name for name in keys(tree) if name in known or name not in (*columns, *calls)]
        for name in used:
            if name not in known and name.partition("[")[0] not in indexed:
                raise InputError(f"--derive {quantity} uses the unknown name {name!r}.", suggest(name, known))
        if not (used or externals(tree)):
            raise InputError(f"--derive {quantity} uses no parameter.", f"Use any of: {', '.join(known)}.")
        known.append(quantity)
