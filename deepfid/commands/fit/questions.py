"""What `deepfid fit` is asked beside the intervals: --read and --compare.

Mistakes that need no fit are refused at once. A later failure is a warning, and the fit keeps its result.
"""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator

import pandas as pd

from deepfid.base import digits
from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError, InputError
from deepfid.base.progress import progress_bar
from deepfid.commands.fit.problems import Problem, problem_of
from deepfid.commands.terminal import show, tell
from deepfid.families.table import WITH_TRIALS
from deepfid.files.table.reader import Table, read_table
from deepfid.formula.curve_noise import NoiseSpec
from deepfid.formula.grouping import parse_terms, term_names
from deepfid.formula.syntax.parser import parse
from deepfid.formula.syntax.tree import names, pooled
from deepfid.frames.columns import UNITS, labels, loose_matches
from deepfid.likelihood.outcomes import raised
from deepfid.report.abridged import GROUP_ROWS, SCREEN, first_rows
from deepfid.report.gathering import labelled_doubts
from deepfid.report.overview import WHOLE
from deepfid.report.tables import Appendix, Cells, as_text
from deepfid.results.comparing.compare import compare
from deepfid.results.curve_result import CurveFit
from deepfid.results.fit import Fit
from deepfid.results.groups import Groups
from deepfid.results.reading.read_off import read_off
from deepfid.results.reading.unknowns import wanted_from

RIVAL_DRAWS = 1000  # they only start the climb to the maximum of the likelihood, and show its warnings
Answer = tuple[pd.DataFrame, list[Doubt]]


def prints_whole(arguments: Namespace) -> bool:
    """Whether standard output is a file or a pipe that alone gets the results, so that none may be cut."""
    return arguments.out is None and not sys.stdout.isatty()


class Questions:
    def __init__(self, arguments: Namespace, table: Table) -> None:
        self.arguments = arguments
        self.readings = None if arguments.read_file is None else read_table(arguments.read_file)
        if self.readings is not None and arguments.read_by is not None:
            self.readings.cells(arguments.read_by)
        if self.readings is not None:
            for option in ("event", "upper", "count"):
                if (column := getattr(arguments, option)) and loose_matches(column, self.readings.columns):
                    remedy = "Take that column out. Give each reading a row, and write a limit as in >40."
                    raise InputError(f"--{option} {column} does not apply to the readings.", remedy)
        # A table is read, and sorted into its groups, once for all groups.
        self._frames: dict[str, pd.DataFrame] = {}
        self._places: dict[int, dict] = {}
        self.rivals: list[Problem] = []
        for text in arguments.compare or []:
            try:
                self.rivals.append(problem_of(_rival(arguments, text, table), table))
            except DeepfidError as error:
                raise type(error)(f"--compare {text[:60]!r}: {error.cause}", error.remedy) from None

    def answer(self, result: Fit | Groups, doubts: list[Doubt]) -> list[Appendix]:
        """Show each table that was asked for, and add to `doubts`."""
        arguments, appendices = self.arguments, []
        if arguments.compare is not None:
            for table in _for_each(result, self._compared, "--compare", doubts):
                note = "A lower AICc is better. A small p says that the curve misses the means of replicates."
                appendices.append(
                    Appendix("compared", "Models compared", note, _compared_cells(table), table)
                )
        if arguments.read or self.readings is not None:
            for table in _for_each(result, self._read_off, "--read", doubts):
                note = "Each interval holds the uncertainty of the curve and the noise of the readings."
                cells, heading = _read_cells(table), f"{table['predictor'].iloc[0]}, read off the curve"
                appendices.append(Appendix("read_off", heading, note, cells, table))
        for appendix in appendices:
            heading, cells = appendix.heading, appendix.cells
            if isinstance(result, Groups) and len(cells) - 1 > SCREEN and not prints_whole(arguments):
                heading += f". All {len(cells) - 1:,} rows are in {appendix.name}.csv."
                cells = first_rows(cells, GROUP_ROWS)
            show(f"\n{as_text(heading, cells)}")
        return appendices

    def _compared(self, fit: Fit) -> Answer:
        fits, doubts = [fit], []
        for text, rival in zip(self.arguments.compare, self.rivals, strict=True):
            try:
                fits.append(raised(rival.fit_tables([self._group_rows(rival.frame, fit)], [fit.seed])[0]))
            except DeepfidError as error:
                doubts.append(Doubt("unanswered", f"{text!r} was not compared. {error.cause}", error.remedy))
        return compare(fits).reset_index(), doubts

    def _read_off(self, fit: Fit) -> Answer:
        assert isinstance(fit, CurveFit)
        arguments, by = self.arguments, self.arguments.read_by
        if self.readings is None:
            typed = [name or values[0] for name, values in arguments.read]
            # The same value typed twice is two unknowns.
            index = [f"{name} ({i + 1})" if typed.count(name) > 1 else name for i, name in enumerate(typed)]
            readings = pd.Series([values for _, values in arguments.read], index)
        elif (readings := self._from_file(fit, self.readings)).empty:
            return readings, []
        table, doubts = read_off(
            fit.curve, fit._draws_for, readings, arguments.level, by, arguments.read_within
        )
        if self.readings is not None and by is None:
            table = table.rename(index=lambda line: f"line {line}")
        flat = table.reset_index().rename_axis(columns=None)
        flat.insert(1, "predictor", table.columns.name)
        flat.insert(3, "level", arguments.level)
        return flat, doubts

    def _from_file(self, fit: CurveFit, table: Table) -> pd.DataFrame:
        """With --by, a file that has that column gives each fit its own group's rows."""
        by, read_by, told = self.arguments.by, self.arguments.read_by, len(table.notes)
        wanted = wanted_from(fit.curve, [name for name in table.columns if name != read_by])
        grouped = [by] if by is not None and loose_matches(by, table.columns) else []
        labelled = [*wanted.labelled, *grouped, *filter(None, [read_by])]
        try:
            if (key := repr((wanted.numbers, labelled, wanted.response))) not in self._frames:
                self._frames[key] = table.for_fit(wanted.numbers, labelled, {wanted.response: False})
            frame = self._frames[key]
        except InputError as error:
            remedy = "Correct it, or take the row out." if "drop-invalid" in error.remedy else error.remedy
            raise InputError(f"In {self.arguments.read_file}: {error.cause}", remedy) from None
        for note in table.notes[told:]:
            tell(f"Note: In {self.arguments.read_file}: {note}")
        for name, unit in fit.curve.frame.attrs.get(UNITS, {}).items():
            if (readings_unit := frame.attrs.get(UNITS, {}).get(name, unit)) != unit:
                raise InputError(
                    f"The readings give {name} in {readings_unit}, and the data in {unit}.", "Use one unit."
                )
        return self._group_rows(frame, fit) if grouped else frame

    def _group_rows(self, frame: pd.DataFrame, fit: Fit) -> pd.DataFrame:
        """The rows of the fit's group, in a frame that `self` keeps."""
        if self.arguments.by is None:
            return frame
        if id(frame) not in self._places:
            self._places[id(frame)] = frame.groupby(labels(frame, self.arguments.by), sort=False).indices
        return frame.iloc[self._places[id(frame)].get(fit.group, [])]


def _rival(arguments: Namespace, text: str, table: Table) -> Namespace:
    """The same arguments with another formula, noise or family, less those that then mean nothing."""
    changes = {"derive": [], "calibrate": False, "draws": RIVAL_DRAWS, "method": "auto", "eps": None}
    if arguments.family is not None:
        changes |= {"family": text, "start": [], "bounds": [], "fix": []}
        return Namespace(**vars(arguments) | changes | ({} if text in WITH_TRIALS else {"trials": None}))
    noise, colon, formula = (part.strip() for part in text.partition(":"))
    if "~" in noise:
        noise, formula = "", text
    changes["formula"] = formula = formula if colon or not noise else arguments.formula
    if noise:
        trials = arguments.trials if noise in WITH_TRIALS else None
        changes |= {"noise": NoiseSpec(noise).kind, "scale": None, "df": None, "trials": trials}
    rival, parsed = Namespace(**vars(arguments) | changes), parse(formula)
    # A noise scale means the same only for the same noise about the same left side.
    if rival.scale is not None and parsed.response != parse(arguments.formula).response:
        rival.scale = None
    rival_names = set(names(pooled(parsed.curve)))
    if not noise and parsed.response == parse(arguments.formula).response:
        noise_spec = NoiseSpec(rival.noise or "normal", rival.scale, rival.df, rival.trials)
        second = noise_spec.stated(table.columns)
        rival_names |= {noise_spec.family.parameter or ""} if second is None else set(names(pooled(second)))
        rival_names |= set(term_names(parse_terms(rival.random)))
    for option in ("start", "bounds", "fix"):
        setattr(
            rival,
            option,
            [pair for pair in getattr(rival, option) if pair[0].partition("[")[0] in rival_names],
        )
    return rival


def _for_each(
    result: Fit | Groups, ask: Callable[[Fit], Answer], option: str, doubts: list[Doubt]
) -> Iterator[pd.DataFrame]:
    """One table for all groups, unless there is none for any."""
    parts, doubts_by_group, fits = [], {}, result.values() if isinstance(result, Groups) else [result]
    with progress_bar(len(fits), option, len(fits) > WHOLE) as bar:
        for fit in fits:
            try:
                table, doubts_by_group[fit.group] = ask(fit)
            except DeepfidError as error:
                doubts_by_group[fit.group] = [
                    Doubt("unanswered", f"{option} has no result. {error.cause}", error.remedy)
                ]
            else:
                if fit.group is not None:
                    table.insert(0, "group", fit.group)
                parts += [table] * (not table.empty)
            bar.update(1)
    doubts += (
        doubts_by_group[None]
        if None in doubts_by_group
        else labelled_doubts("Group", {str(k): v for k, v in doubts_by_group.items()})
    )
    if parts:
        yield pd.concat(parts, ignore_index=True)


def _compared_cells(table: pd.DataFrame) -> Cells:
    names = [name for name in ("group", "model") if name in table]
    cells = [[*names, "parameters", "log likelihood", "AICc", "delta", "weight", "lack of fit p", "remark"]]
    for row in table.to_dict("records"):
        numbers = [f"{row[name]:.2f}" for name in ("log_likelihood", "aicc", "delta", "weight")]
        numbers = [text.replace("nan", "") for text in (*numbers, f"{row['p']:.2g}")]
        cells.append([*(row[name] for name in names), str(row["parameters"]), *numbers, row["remark"]])
    return cells


def _read_cells(table: pd.DataFrame) -> Cells:
    names = [name for name in ("group", "unknown", "readings") if name in table]
    level = digits.percent(table["level"].iloc[0])
    cells = [[*names, "median", f"{level} lower", f"{level} upper", "remark"]]
    for row in table.to_dict("records"):
        lower, median, upper = (row[name] for name in ("lower", "median", "upper"))
        if pd.isna(median):
            lower, median, upper = (
                digits.number(lower, upper - lower),
                "",
                digits.number(upper, upper - lower),
            )
        else:
            lower, median, upper = digits.interval(lower, median, upper)
        cells.append([*(str(row[name]) for name in names), median, lower, upper, row["remark"]])
    return cells
