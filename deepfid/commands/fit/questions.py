"""What `deepfid fit` is asked beside the intervals: --compare and --read.

Mistakes that need no fit are refused when a question is made. `ask` answers it for one fit, and `appendix`
formats the answers for all.
"""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import pandas as pd

from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError, InputError
from deepfid.commands.fit.factors import Means, Tests, factor_questions, with_doubts
from deepfid.commands.fit.limits import Limit, limit_questions
from deepfid.commands.fit.problems import mean_options, noise_of, problem_of
from deepfid.commands.terminal import tell
from deepfid.families.table import WITH_TRIALS
from deepfid.files.table.reader import Table, read_table
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.dynamics.mean import Mean
from deepfid.formula.grouping import parse_terms, term_names
from deepfid.formula.syntax.parser import Formula, parse_expression
from deepfid.formula.syntax.tokens import tokenize
from deepfid.formula.syntax.tree import names, pooled
from deepfid.formula.terms.regression import Regression
from deepfid.frames.columns import UNITS, labels, loose_matches
from deepfid.likelihood.outcomes import raised
from deepfid.report.tables import Appendix, cells_of, interval_columns, labels_of
from deepfid.results.comparing.compare import compare
from deepfid.results.curve_result import CurveFit
from deepfid.results.fit import Fit
from deepfid.results.reading.unknowns import reading_columns

RIVAL_DRAWS = 1000  # they only start the search for the maximum of the likelihood, and show its warnings
_COMPARED = (  # each number's heading, its column and its format
    ("log likelihood", "log_likelihood", ".2f"),
    ("AICc", "aicc", ".2f"),
    ("delta", "delta", ".2f"),
    ("weight", "weight", ".2f"),
    ("lack of fit p", "p", ".2g"),
)
Answer = tuple[pd.DataFrame, list[Doubt]]
RowsOf = Callable[[Fit], pd.DataFrame]


class Comparison:
    option = "--compare"

    def __init__(self, arguments: Namespace, table: Table) -> None:
        self.rivals = []
        for text in arguments.compare:
            try:
                rival = problem_of(_rival(arguments, text, table), table)
            except DeepfidError as error:
                raise type(error)(f"--compare {text[:60]!r}: {error.cause}", error.remedy) from None
            self.rivals.append((text, rival.fit_tables, _by_group(rival.frame, arguments.by)))

    def ask(self, fit: Fit) -> Answer:
        fits, doubts = [fit], []
        for text, fit_tables, rows_of in self.rivals:
            try:
                fits.append(raised(fit_tables([rows_of(fit)], [fit.seed])[0]))
            except DeepfidError as error:
                doubts.append(Doubt("unanswered", f"{text!r} was not compared. {error.cause}", error.remedy))
        return compare(fits).reset_index(), doubts

    def appendix(self, table: pd.DataFrame) -> Appendix:
        rows = [
            labels_of(row, "group", "model", "parameters")
            | {title: format(row[name], digits).replace("nan", "") for title, name, digits in _COMPARED}
            | labels_of(row, "remark")
            for row in table.to_dict("records")
        ]
        note = "A lower AICc is better. A small p says that the curve misses the means of replicates."
        return Appendix("compared", "Models compared", note, cells_of(rows), table)


class Readings:
    option = "--read"

    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments
        self.file = None if arguments.read_file is None else read_table(arguments.read_file)
        self.rows_of: RowsOf | None = None  # The first fit tells which of the file's columns are needed.
        if self.file is None:
            return
        if arguments.read_by is not None:
            self.file.cells(arguments.read_by)
        for option in ("event", "upper", "count"):
            if (column := getattr(arguments, option)) and loose_matches(column, self.file.columns):
                remedy = "Take that column out. Give each reading a row, and write a limit as in >40."
                raise InputError(f"--{option} {column} does not apply to the readings.", remedy)

    def ask(self, fit: Fit) -> Answer:
        assert isinstance(fit, CurveFit)
        level, by, within = self.arguments.level, self.arguments.read_by, self.arguments.read_within
        if self.file is None:
            readings = self._typed()
        else:
            self.rows_of = self.rows_of or self._from_file(fit, self.file)
            if (readings := self.rows_of(fit)).empty:
                return readings, []
        table, doubts = with_doubts(fit.read_off(readings, level, by=by, within=within))
        if self.file is not None and by is None:
            table = table.rename(index=lambda line: f"line {line}")
        flat = table.reset_index().rename_axis(columns=None)
        flat.insert(1, "predictor", table.columns.name)
        flat.insert(3, "level", level)
        return flat, doubts

    def appendix(self, table: pd.DataFrame) -> Appendix:
        rows = [
            labels_of(row, "group", "unknown", "readings")
            | interval_columns(row["level"], row["lower"], row["median"], row["upper"])
            | labels_of(row, "interval", "remark")
            for row in table.to_dict("records")
        ]
        heading = f"{table['predictor'].iloc[0]}, read off the curve"
        note = "Each interval holds the uncertainty of the curve and the noise of the readings."
        return Appendix("read_off", heading, note, cells_of(rows), table)

    def _typed(self) -> Any:
        """The readings on the command line. The same value typed twice is two unknowns."""
        typed = [name or values[0] for name, values in self.arguments.read]
        index = [f"{name} ({i + 1})" if typed.count(name) > 1 else name for i, name in enumerate(typed)]
        return pd.Series([values for _, values in self.arguments.read], index)

    def _from_file(self, fit: CurveFit, file: Table) -> RowsOf:
        """With --by, a file that has that column gives each fit its own group's rows."""
        by, read_by, path = self.arguments.by, self.arguments.read_by, self.arguments.read_file
        wanted = reading_columns(fit.curve, [name for name in file.columns if name != read_by])
        told = len(file.notes)
        by = by if by is not None and loose_matches(by, file.columns) else None
        labelled = [*wanted.labelled, *filter(None, [by, read_by])]
        try:
            frame = file.for_fit(wanted.numbers, labelled, {wanted.response: False})
        except InputError as error:
            remedy = "Correct it, or take the row out." if "drop-invalid" in error.remedy else error.remedy
            raise InputError(f"In {path}: {error.cause}", remedy) from None
        for note in file.notes[told:]:
            tell(f"Note: In {path}: {note}")
        for name, unit in fit.curve.frame.attrs.get(UNITS, {}).items():
            if (readings_unit := frame.attrs.get(UNITS, {}).get(name, unit)) != unit:
                cause = f"The readings give {name} in {readings_unit}, and the data in {unit}."
                raise InputError(cause, "Use one unit.")
        return _by_group(frame, by)


Question = Tests | Means | Limit | Comparison | Readings


def questions_of(arguments: Namespace, table: Table) -> list[Question]:
    readings = [Readings(arguments)] if arguments.read or arguments.read_file else []
    compared = [] if arguments.compare is None else [Comparison(arguments, table)]
    return [*factor_questions(arguments), *limit_questions(arguments), *compared, *readings]


def _by_group(frame: pd.DataFrame, by: str | None) -> RowsOf:
    """A function that gives the rows of a fit's group. The frame is sorted once for all groups."""
    if by is None:
        return lambda _: frame
    rows: dict = frame.groupby(labels(frame, by), sort=False).indices
    return lambda fit: frame.iloc[rows.get(fit.group, [])]


def _rival(arguments: Namespace, text: str, table: Table) -> Namespace:
    """The same arguments with another formula, noise or family, less those that then mean nothing."""
    quick = {"derive": [], "calibrate": False, "draws": RIVAL_DRAWS, "method": "auto", "eps": None}
    rival, kept = Namespace(**vars(arguments) | quick), set[str]()
    if arguments.family is not None:
        rival.family, rival.trials = text, arguments.trials if text in WITH_TRIALS else None
    elif arguments.regression is not None:
        noise, rival.regression = _noise_and_formula(text, arguments.regression)
        used = Regression.of(rival.regression, table.columns).right_columns
        rival.reference = [(name, label) for name, label in arguments.reference if name in used]
        if noise:
            rival.noise, rival.df, rival.scale, rival.link = NoiseSpec(noise).kind, None, None, None
            rival.trials = arguments.trials if noise in WITH_TRIALS else None
    else:
        noise, rival.formula = _noise_and_formula(text, arguments.formula)
        if noise:
            rival.noise, rival.df = NoiseSpec(noise).kind, None
            rival.trials = arguments.trials if noise in WITH_TRIALS else None
        formula = _keeping_what_it_uses(rival, arguments, table)
        kept.update(names(pooled(formula.curve)))
        rival.linear = [(name, terms) for name, terms in arguments.linear if name in kept]
        rival.reference = arguments.reference if rival.linear == arguments.linear else []
        # A spread means the same only for the same noise about the same left side.
        if noise or formula.response != parse_expression(arguments.formula.partition("~")[0]):
            rival.scale = None
        else:
            noise_spec = noise_of(rival)
            scale = noise_spec.stated(table.columns)
            kept.update([noise_spec.family.parameter or ""] if scale is None else names(pooled(scale)))
            kept.update(term_names(parse_terms(rival.random)))
    for option in ("start", "bounds", "fix"):
        pairs = getattr(arguments, option)
        setattr(rival, option, [(name, value) for name, value in pairs if name.partition("[")[0] in kept])
    return rival


def _keeping_what_it_uses(rival: Namespace, arguments: Namespace, table: Table) -> Formula:
    """The rival's formula. It loses any equations, functions and requirements that it does not use."""
    written = {token.text for token in tokenize(rival.formula.partition("~")[2])}
    rival.functions = [pair for pair in arguments.functions if pair[0] in written]
    if written.isdisjoint(dict(arguments.ode)):
        vars(rival).update(ode=[], initial=[], time=None, origin=None, doses=None, tolerance=None)
    options = vars(rival) | mean_options(rival) | {"require": None}
    formula = Mean.of(options, table.columns).formula(rival.formula)
    used = set(names(pooled(formula.curve)))
    rival.require = [text for text in arguments.require if used >= set(names(pooled(parse_expression(text))))]
    return formula


def _noise_and_formula(text: str, usual_formula: str) -> tuple[str, str]:
    """From "FORMULA", "NOISE" or "NOISE: FORMULA". An empty noise is the fit's own."""
    noise, colon, formula = (part.strip() for part in text.partition(":"))
    if "~" in noise:
        return "", text
    return noise, usual_formula if noise and not colon else formula
