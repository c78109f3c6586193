"""The work of `deepfid fit`: sample, derive, check coverage, print and write."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from deepfid.base.devices import resolve_device
from deepfid.base.doubts import Doubt, silenced
from deepfid.base.errors import DeepfidError, StorageError
from deepfid.base.progress import progress_bar
from deepfid.checks.missing_codes import missing_codes, naming_codes
from deepfid.commands.fit.problems import Problem
from deepfid.commands.fit.questions import Questions, prints_whole
from deepfid.commands.terminal import show, tell
from deepfid.files.run_folder import FILES, claim_folder, samples_note, write_fits
from deepfid.files.table.reader import Table
from deepfid.methods.table import check_method
from deepfid.report.contents import Contents
from deepfid.report.gathering import about, gathered_notes
from deepfid.report.overview import WHOLE, pooled_coverage_cells
from deepfid.report.tables import as_text
from deepfid.results.fit import Fit
from deepfid.results.groups import Groups
from deepfid.results.studies.check import CoverageCheck

_GROUPS_SHOWN = 10  # whose tables are sure to fit a screen or two


def solve(problem: Problem, questions: Questions, arguments: Namespace, table: Table) -> None:
    check_method(arguments.method)
    resolve_device(arguments.device or "auto")
    for file in filter(None, (arguments.file, arguments.read_file)):
        if arguments.out is not None and file.resolve() in (arguments.out.resolve() / name for name in FILES):
            raise StorageError(f"The results would replace the data, {file}.", "Choose another --out.")
    codes = missing_codes(problem.frame.drop(columns=arguments.by or []))
    level, doubts = arguments.level, [*codes, *table.doubts]
    if arguments.by is not None:
        _tell_what_is_kept(problem.frame[arguments.by].nunique(), arguments)
    with _claimed(arguments.out, arguments.overwrite), silenced():
        with naming_codes(codes):
            result = problem.solve(arguments)
        _tell_notes(result, table)
        if arguments.derive:
            result = result.derive(**dict(arguments.derive))
        # Shown before the slower steps, so that an interruption or a full disk does not cost the intervals.
        if isinstance(result, Groups):
            show(result.describe(level, warnings=False, whole=prints_whole(arguments)))
        else:
            show(result.describe(level, warnings=False))
        told = _warn(Contents.of(result, level, None, doubts), [])
        answers = questions.answer(result, doubts)
        coverage = _check_coverage(result, arguments, doubts) if arguments.check_coverage else {}
        contents = Contents.of(result, level, coverage, doubts)
        _warn(contents, told)
        if arguments.out is not None:
            given = {name: value for name, value in vars(arguments).items() if value not in (None, [])}
            extra = {"arguments": given, "notes": table.notes}
            if note := samples_note(contents, bool(arguments.all_samples)):
                tell(f"Note: {note}")
            write_fits(
                arguments.out,
                result,
                level,
                coverage,
                extra,
                warnings=doubts,
                appendices=answers,
                overwrite=arguments.overwrite,
                all_samples=bool(arguments.all_samples),
            )
            tell(f"Wrote {arguments.out / 'report.html'} and the tables beside it.")


def _tell_what_is_kept(groups: int, arguments: Namespace) -> None:
    """Before the fits, while it is cheap to start again."""
    if arguments.out is None and groups > _GROUPS_SHOWN and not prints_whole(arguments):
        tell(f"Note: A terminal may get only an overview of {groups:,} groups. To keep all, give --out.")
    if arguments.out is not None and groups > WHOLE and not arguments.all_samples:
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
        table.notes += dict.fromkeys(each if len(result) <= WHOLE else told)
    else:
        told = [note for note in dict.fromkeys(result.notes) if note not in known]
        table.notes += told
    for note in told:
        tell(f"Note: {note}")


def _check_coverage(
    result: Fit | Groups, arguments: Namespace, doubts: list[Doubt]
) -> dict[str | None, CoverageCheck]:
    """A study for each fit. One that fails adds to `doubts`, and the fit keeps its result."""
    fits = list(result.values()) if isinstance(result, Groups) else [result]
    if isinstance(result, Groups) and len(fits) > WHOLE:
        fits = [result[group] for group in Contents.of(result, arguments.level, None, doubts).listed]
        tell(f"Note: Coverage is checked for the {len(fits)} groups that the report lists.")
    coverage, pooled = {}, len(fits) > _GROUPS_SHOWN and not prints_whole(arguments)
    with progress_bar(len(fits), "coverage", pooled) as bar:
        for fit in fits:
            try:
                check = coverage[fit.group] = fit.check_coverage(
                    arguments.check_coverage, arguments.level, progress=sys.stderr.isatty() and not pooled
                )
            except DeepfidError as error:
                doubt = Doubt(
                    "coverage-unchecked", f"Coverage could not be checked. {error.cause}", error.remedy
                )
                doubts.append(doubt if fit.group is None else about("Group", fit.group, doubt))
            else:
                subject = "" if fit.group is None else f"Group {fit.group}: "
                if not pooled:
                    show(f"\n{subject}{check.describe(warnings=False)}")
            bar.update(1)
    if pooled and (table := Contents.of([], arguments.level, coverage).coverage) is not None:
        heading = "Coverage over the groups (+- one standard error). Each is in coverage.csv."
        show(f"\n{as_text(heading, pooled_coverage_cells(table))}")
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
