"""The work of `deepfid fit`: sample, derive, answer any questions, check coverage, print and write."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from deepfid.base.devices import resolve_device
from deepfid.base.doubts import Doubt, silenced
from deepfid.base.errors import DeepfidError, StorageError
from deepfid.base.progress import progress_bar, stage
from deepfid.checks.missing_codes import missing_codes, naming_codes
from deepfid.commands.fit.limits import drawn_out
from deepfid.commands.fit.problems import problem_of
from deepfid.commands.fit.questions import Question, questions_of
from deepfid.commands.terminal import show, tell
from deepfid.files.run_folder import FILES, claim_folder, write_fits
from deepfid.files.run_tables import samples_note
from deepfid.files.table.reader import Table
from deepfid.methods.table import check_method
from deepfid.report.contents import MOST_GROUPS_IN_FULL, Contents
from deepfid.report.gathering import gathered_notes, labelled_doubts
from deepfid.report.overview import SCREEN, first_rows, pooled_coverage_cells
from deepfid.report.tables import Appendix, as_text
from deepfid.results.fit import Fit
from deepfid.results.groups import Groups
from deepfid.results.interruption import any_interrupted, halted
from deepfid.results.studies.check import CoverageCheck

_GROUPS_SHOWN = 10  # whose tables are sure to fit a screen or two
Result = TypeVar("Result")


def run(arguments: Namespace, table: Table) -> None:
    try:
        problem, questions = problem_of(arguments, table), questions_of(arguments, table)
    finally:  # What the reader assumed often explains an error.
        for note in table.notes:
            tell(f"Note: {note}")
    check_method(arguments.method)
    resolve_device(arguments.device or "auto")
    out, level, all_samples = arguments.out, arguments.level, bool(arguments.all_samples)
    for file in filter(None, (arguments.file, arguments.read_file)):
        if out is not None and file.resolve() in (out.resolve() / name for name in FILES):
            raise StorageError(f"The results would replace the data, {file}.", "Choose another --out.")
    codes = missing_codes(problem.frame.drop(columns=arguments.by or []))
    doubts = [*codes, *table.doubts]
    if arguments.by is not None:
        _tell_what_is_kept(problem.frame[arguments.by].nunique(), arguments)
    with _claimed(out, arguments.overwrite), silenced():
        with naming_codes(codes), stage("fit"):
            result = problem.solve(arguments)
        _tell_notes(result, table)
        if arguments.derive:
            result = _derived(result, dict(arguments.derive))
        # Shown before the slower steps, so that an interruption or a full disk does not cost the intervals.
        if isinstance(result, Groups):
            show(result.describe(level, warnings=False, whole=_prints_whole(arguments)))
        else:
            show(result.describe(level, warnings=False))
        told = _warn(Contents.of(result, level, None, doubts), [])
        fits, checks_coverage = _fits_of(result), bool(arguments.check_coverage)
        if interrupted := any_interrupted(fits):
            questions, checks_coverage = [], False
        answers = [answer for question in questions if (answer := _answer(question, fits, arguments, doubts))]
        if checks_coverage and isinstance(result, Groups) and len(fits) > MOST_GROUPS_IN_FULL:
            fits = [result[group] for group in Contents.of(result, level, None, doubts).listed]
            tell(f"Note: Coverage is checked for the {len(fits)} groups that the report lists.")
        coverage = _check_coverage(fits, arguments, doubts) if checks_coverage else {}
        contents = Contents.of(result, level, coverage, doubts)
        _warn(contents, told)
        if out is not None:
            given = {name: value for name, value in vars(arguments).items() if value not in (None, [])}
            extra = {"arguments": given, "notes": table.notes}
            if note := samples_note(contents, all_samples):
                tell(f"Note: {note}")
            options = {"overwrite": arguments.overwrite, "all_samples": all_samples}
            options["figures"] = {} if interrupted else drawn_out(fits, arguments)
            write_fits(out, result, level, coverage, extra, warnings=doubts, appendices=answers, **options)
            tell(f"Wrote {out / 'report.html'} and the tables beside it.")
    if interrupted:
        again = "Run the command again" if out is None else "Run the command again with --overwrite"
        raise KeyboardInterrupt(f"The results so far are kept. {again} for the rest.")


def _fits_of(result: Fit | Groups) -> list[Fit]:
    return list(result.values()) if isinstance(result, Groups) else [result]


def _derived(result: Fit | Groups, quantities: dict[str, str]) -> Fit | Groups:
    """Only the new quantities are calibrated, and after Ctrl-C not even those."""
    if not any_interrupted(_fits_of(result)):
        return result.derive(**quantities)
    if isinstance(result, Groups):
        return replace(result, fits={name: halted(fit) for name, fit in result.items()}).derive(**quantities)
    return halted(result).derive(**quantities)


def _prints_whole(arguments: Namespace) -> bool:
    """Whether standard output is a file or a pipe that alone gets the results, so that none may be cut."""
    return arguments.out is None and not sys.stdout.isatty()


def _tell_what_is_kept(groups: int, arguments: Namespace) -> None:
    """Before the fits, while it is cheap to start again."""
    if arguments.out is None and groups > _GROUPS_SHOWN and not _prints_whole(arguments):
        tell(f"Note: A terminal may get only an overview of {groups:,} groups. To keep all, give --out.")
    if arguments.out is not None and groups > MOST_GROUPS_IN_FULL and not arguments.all_samples:
        tell(f"Note: To keep the draws of all {groups:,} groups beside their intervals, add --all-samples.")


def _tell_notes(result: Fit | Groups, table: Table) -> None:
    """Tell the notes that only the fits could make, and keep them with the table's."""
    known = set(table.notes)
    if isinstance(result, Groups):
        new_notes = {
            group: [note for note in fit.notes if note not in known] for group, fit in result.fits.items()
        }
        told = gathered_notes(new_notes)
        each = (f"Group {group}: {note}" for group, notes in new_notes.items() for note in notes)
        table.notes += dict.fromkeys(each if len(result) <= MOST_GROUPS_IN_FULL else told)
    else:
        told = [note for note in dict.fromkeys(result.notes) if note not in known]
        table.notes += told
    for note in told:
        tell(f"Note: {note}")


def _answer(
    question: Question, fits: Sequence[Fit], arguments: Namespace, doubts: list[Doubt]
) -> Appendix | None:
    """Show one table for all fits, unless there is none for any."""

    def failed(error: DeepfidError) -> Doubt:
        return Doubt("unanswered", f"{question.option} has no result. {error.cause}", error.remedy)

    answers = _for_each(fits, question.ask, failed, doubts, question.option)
    if not (tables := {group: table for group, table in answers.items() if not table.empty}):
        return None
    table = pd.concat(tables.values(), ignore_index=True)
    if arguments.by is not None:
        table.insert(0, "group", [group for group, rows in tables.items() for _ in range(len(rows))])
    appendix = question.appendix(table)
    heading, cells = appendix.heading, appendix.cells
    if arguments.by is not None and len(table) > SCREEN and not _prints_whole(arguments):
        heading, cells = f"{heading}. All {len(table):,} rows are in {appendix.name}.csv.", first_rows(cells)
    show(f"\n{as_text(heading, cells)}")
    return appendix


def _check_coverage(
    fits: Sequence[Fit], arguments: Namespace, doubts: list[Doubt]
) -> dict[Any, CoverageCheck]:
    """Show a study for each fit or, of many, one table that pools them."""
    pooled = len(fits) > _GROUPS_SHOWN and not _prints_whole(arguments)

    def study(fit: Fit) -> tuple[CoverageCheck, list[Doubt]]:
        check = fit.check_coverage(arguments.check_coverage, arguments.level, null=dict(arguments.null))
        if not pooled:
            show(f"\n{'' if fit.group is None else f'Group {fit.group}: '}{check.describe(warnings=False)}")
        return check, []

    def failed(error: DeepfidError) -> Doubt:
        return Doubt("coverage-unchecked", f"Coverage could not be checked. {error.cause}", error.remedy)

    coverage = _for_each(fits, study, failed, doubts, "coverage")
    if pooled and (table := Contents.of([], arguments.level, coverage).coverage) is not None:
        heading = "Coverage over the groups (+- one standard error). Each is in coverage.csv."
        show(f"\n{as_text(heading, pooled_coverage_cells(table))}")
    return coverage


def _for_each(
    fits: Sequence[Fit],
    ask: Callable[[Fit], tuple[Result, list[Doubt]]],
    failed: Callable[[DeepfidError], Doubt],
    doubts: list[Doubt],
    stage_name: str,
) -> dict[Any, Result]:
    """The answers by group. Their doubts join `doubts`, and so does a failure: the fit keeps its result."""
    answers, raised = dict[Any, Result](), dict[Any, list[Doubt]]()
    with progress_bar(len(fits), stage_name) as bar:
        for fit in fits:
            try:
                answers[fit.group], raised[fit.group] = ask(fit)
            except DeepfidError as error:
                raised[fit.group] = [failed(error)]
            bar.update(1)
    doubts += raised[None] if None in raised else labelled_doubts("Group", raised)
    return answers


def _warn(contents: Contents, told: list[Doubt]) -> list[Doubt]:
    for doubt in contents.warnings:
        if doubt not in told:
            tell(f"Warning {doubt}")
    return list(contents.warnings)


@contextmanager
def _claimed(folder: Path | None, overwrite: bool) -> Iterator[None]:
    """Check the folder before the work. If the work fails, leave no new, empty folder behind."""
    new = folder is not None and not folder.exists()
    if folder is not None:
        claim_folder(folder, overwrite)
    try:
        yield
    except BaseException:
        if new and folder is not None:
            with suppress(OSError):
                folder.rmdir()
        raise
