"""The work of `deepfid fit`: sample, derive, check coverage, print and write."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from deepfid.base.devices import resolve_device
from deepfid.base.doubts import Doubt, silenced
from deepfid.base.errors import DeepfidError, StorageError
from deepfid.checks.missing_codes import missing_codes, naming_codes
from deepfid.commands.fit.problems import Problem
from deepfid.commands.fit.questions import Questions
from deepfid.commands.terminal import show, tell
from deepfid.files.run_folder import FILES, claim_folder, write_fits
from deepfid.files.table.reader import Table
from deepfid.methods.table import check_method
from deepfid.report.contents import Contents
from deepfid.results.fit import Fit
from deepfid.results.fitting.by_group import fit_groups
from deepfid.results.groups import Groups
from deepfid.results.studies.check import CoverageCheck


def solve(problem: Problem, questions: Questions, arguments: Namespace, table: Table) -> None:
    check_method(arguments.method)
    resolve_device(arguments.device or "auto")
    for file in filter(None, (arguments.file, arguments.read_file)):
        if arguments.out is not None and file.resolve() in (arguments.out.resolve() / name for name in FILES):
            raise StorageError(f"The results would replace the data, {file}.", "Choose another --out.")
    codes = missing_codes(problem.frame.drop(columns=arguments.by or []))
    level, doubts = arguments.level, [*codes, *table.doubts]
    with _claimed(arguments.out, arguments.overwrite), silenced():
        with naming_codes(codes):
            if arguments.by is None:
                result: Fit | Groups = problem.fit_rows(problem.frame, arguments.seed)
            else:
                result = fit_groups(problem.frame, arguments.by, problem.fit_rows, arguments.seed)
        _tell_notes(result, table)
        if arguments.derive:
            result = result.derive(**dict(arguments.derive))
        # Shown before the slower steps, so that an interruption or a full disk does not cost the intervals.
        show(result.describe(level, warnings=False))
        told = _warn(Contents.of(result, level, None, doubts), [])
        answers = questions.answer(result, doubts)
        coverage = _check_coverage(result, arguments, doubts) if arguments.check_coverage else {}
        _warn(Contents.of(result, level, coverage, doubts), told)
        if arguments.out is not None:
            given = {name: value for name, value in vars(arguments).items() if value not in (None, [])}
            extra = {"arguments": given, "notes": table.notes}
            write_fits(
                arguments.out,
                result,
                level,
                coverage,
                extra,
                warnings=doubts,
                appendices=answers,
                overwrite=arguments.overwrite,
            )
            tell(f"Wrote {arguments.out / 'report.html'} and the tables beside it.")


def _tell_notes(result: Fit | Groups, table: Table) -> None:
    """Tell the notes that only the fits could make, and keep them with the table's."""
    for fit in result.values() if isinstance(result, Groups) else [result]:
        for note in fit.notes:
            if note not in table.notes:
                table.note(note if fit.group is None else f"Group {fit.group}: {note}")
                tell(f"Note: {table.notes[-1]}")


def _check_coverage(
    result: Fit | Groups, arguments: Namespace, doubts: list[Doubt]
) -> dict[str | None, CoverageCheck]:
    """A study for each fit. One that fails adds to `doubts`, and the fit keeps its result."""
    coverage = {}
    for fit in result.values() if isinstance(result, Groups) else [result]:
        subject = "" if fit.group is None else f"Group {fit.group}: "
        try:
            found = fit.check_coverage(
                arguments.check_coverage, arguments.level, progress=sys.stderr.isatty()
            )
        except DeepfidError as error:
            message = f"{subject}Coverage could not be checked. {error.cause}"
            doubts.append(Doubt("coverage-unchecked", message, error.remedy))
            continue
        show(f"\n{subject}{found.describe(warnings=False)}")
        coverage[fit.group] = found
    return coverage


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
