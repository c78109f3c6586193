"""What a run leaves behind: its tables, report.html and run.json.

A folder that holds run.json is whole, and one that does not is never read as a result.
"""

import json
import logging
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from deepfid.base.atomic import storage_errors, write_text
from deepfid.base.doubts import Doubt
from deepfid.base.errors import StorageError
from deepfid.base.store import plain
from deepfid.files.csv_tables import read_csv
from deepfid.files.publishing import locked, require_replaceable, staged, was_interrupted
from deepfid.files.run_tables import COVERAGE, EFFECTS, SAMPLES, SUMMARY, TABLES, samples_note, write_tables
from deepfid.report.contents import Contents, Coverage, Fits, package_versions
from deepfid.report.tables import Appendix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 2
RECORD = "run.json"
FILES = (*TABLES, "report.html", RECORD)
_UNWRITABLE = "Check the path, its permissions and the free space, then run again."


def is_finished(folder: str | Path) -> bool:
    """Whether the folder holds a whole run."""
    return (Path(folder) / RECORD).is_file()


def claim_folder(folder: str | Path, overwrite: bool = False) -> Path:
    """Make the folder, and refuse it if it cannot be written or a run would replace files in it.

    Call this before the work, so that the refusal costs nothing.
    """
    folder = Path(folder)
    with storage_errors(f"write to the folder {folder}", _UNWRITABLE):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        present = [name for name in FILES if (folder / name).exists()]
    if present and not overwrite and not was_interrupted(folder / RECORD):
        what = "an earlier run" if RECORD in present else ", ".join(present)
        raise StorageError(
            f"{folder} already holds {what}.", "Choose another folder, or ask to overwrite (--overwrite)."
        )
    require_replaceable(folder / name for name in present)
    return folder


def write_fits(
    folder: str | Path,
    fits: Fits,
    level: float = 0.9,
    coverage: Coverage | None = None,
    extra: Mapping[str, Any] | None = None,
    *,
    warnings: Iterable[Doubt] = (),
    title: str | None = None,
    figures: Mapping[str, "Figure"] | None = None,
    appendices: Sequence[Appendix] = (),
    overwrite: bool = False,
    all_samples: bool = False,
) -> Path:
    """Write summary.csv, samples.csv, report.html, run.json, and whichever other tables have rows.

    Args:
        folder: made if it is missing.
        fits: one fit, several methods' fits, or `Groups`.
        level: of the intervals.
        coverage: a `Study`, a `CoverageCheck`, their table, or a mapping from group to one of these.
        extra: further entries for run.json.
        warnings: doubts that join the fits' own.
        title: of the report.
        figures: further figures for the report, by caption.
        appendices: further tables, each for the report and for a file of its own.
        overwrite: replace an earlier run, in place of refusing the folder.
        all_samples: past 1,000 groups, write the draws of all, and not only of those that the report lists.

    Examples:
        >>> from deepfid.files.run_folder import write_fits
        >>> folder = write_fits("weights", deepfid.fit_family("normal", [9.8, 10.1, 10.3, 9.8], draws=500))
        >>> sorted(path.name for path in folder.iterdir())
        ['report.html', 'run.json', 'samples.csv', 'summary.csv']
    """
    from deepfid.report.page import render

    contents = Contents.of(fits, level, coverage, warnings)
    labels = contents.fits if contents.in_full or all_samples else contents.listed
    sampled, extra = [contents.fits[label] for label in labels], dict(extra or {})
    if not contents.in_full:
        extra["samples_omitted"] = len(contents.fits) - len(sampled)
    folder = claim_folder(folder, overwrite)
    if note := samples_note(contents, all_samples):
        logging.getLogger("deepfid").warning("Note: %s", note)
    with storage_errors(f"write to the folder {folder}", _UNWRITABLE), locked(folder):
        claim_folder(folder, overwrite)  # Another job may have held the lock first.
        with staged(folder, FILES) as staging:
            extra["table_rows"] = write_tables(staging, contents, sampled, appendices)
            write_text(staging / "report.html", render(contents, title, figures, appendices))
            write_text(staging / RECORD, _record(contents, extra))
    return folder


def _record(contents: Contents, extra: Mapping[str, Any]) -> str:
    kept = contents.fits if contents.in_full else {label: contents.fits[label] for label in contents.listed}
    fits = [
        {
            "method": fit.method,
            "group": fit.group,
            "reason": fit.reason,
            "seed": fit.seed,
            "draws": len(fit.samples),
            "calibrate": fit.calibrate,
            "calibrated": {name: curve.method for name, curve in fit.calibrated.items()},
            "warnings": fit.warnings_at(contents.level),
        }
        for fit in kept.values()
    ]
    record = {
        "format": FORMAT,
        "seed": contents.seed,
        "level": contents.level,
        "versions": package_versions(),
        "warnings": contents.doubts if contents.in_full else contents.warnings,
        "fits": fits,
        "diagnostics": {label: fit.diagnostics for label, fit in kept.items()},
    }
    merged = {**record, **extra, "format": FORMAT, "warnings": record["warnings"]}
    return json.dumps(plain(merged), indent=2, allow_nan=False) + "\n"


@dataclass(frozen=True, eq=False)
class Run:
    """A finished run's folder.

    Attributes:
        record: run.json.
        warnings: the doubts in it.
        summary: summary.csv.
        coverage: coverage.csv, if the run had a study.

    Examples:
        >>> from deepfid.files.run_folder import write_fits
        >>> run = deepfid.read_run(write_fits("empty", [], level=0.8, extra={"batch": 7}))
        >>> run.record["level"], run.record["batch"], run.coverage
        (0.8, 7, None)
    """

    folder: Path
    record: dict[str, Any]
    warnings: list[Doubt]
    summary: pd.DataFrame
    coverage: pd.DataFrame | None

    @property
    def samples(self) -> pd.DataFrame:
        """samples.csv, which is read only when asked for. Past 1,000 groups it may hold only some."""
        if omitted := self.record.get("samples_omitted"):
            logging.getLogger("deepfid").warning("Note: samples.csv leaves out %s groups.", omitted)
        return _read_table(self.folder / SAMPLES, self.record)

    @property
    def effects(self) -> pd.DataFrame | None:
        """random_effects.csv, if the fit had any."""
        return _read_table(self.folder / EFFECTS, self.record) if (self.folder / EFFECTS).exists() else None


def read_run(folder: str | Path) -> Run:
    """Read the folder that a command or `write_fits` wrote.

    Raises:
        StorageError: if the run is unfinished, damaged or of a newer format.

    Examples:
        >>> from deepfid.files.run_folder import write_fits
        >>> folder = write_fits("weights", deepfid.fit_family("normal", [9.8, 10.1, 10.3, 9.8], draws=500))
        >>> deepfid.read_run(folder).summary["parameter"].tolist()
        ['mu', 'sigma']
    """
    folder = Path(folder)
    if not is_finished(folder):
        raise StorageError(f"{folder} holds no finished run: {RECORD} is missing.", "Run the job again.")
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        if record["format"] > FORMAT:
            raise StorageError(
                f"{folder} has format {record['format']}, and this deepfid reads up to {FORMAT}.",
                "Upgrade deepfid.",
            )
        warnings = [Doubt.from_dict(entry) for entry in record["warnings"]]
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise StorageError(
            f"{folder / RECORD} is not a run's record ({error!r}).", "Run the job again."
        ) from error
    coverage = _read_table(folder / COVERAGE, record) if (folder / COVERAGE).exists() else None
    return Run(folder, record, warnings, _read_table(folder / SUMMARY, record), coverage)


def _read_table(path: Path, record: Mapping[str, Any]) -> pd.DataFrame:
    last_label = {SAMPLES: "method", EFFECTS: "group"}.get(path.name, "parameter")
    # The kind of each interval ends these tables, unless they are of an older format.
    last_text = "interval" if path.name in (SUMMARY, EFFECTS) else None
    table = read_csv(path, last_label, _rows_written(path.name, record), last_text)
    try:
        return table.astype({"datasets": int, "short": int}) if path.name == COVERAGE else table
    except (KeyError, ValueError) as error:
        raise StorageError(f"{path} cannot be read ({error!r}).", "Run the job again.") from error


def _rows_written(name: str, record: Mapping[str, Any]) -> int:
    """The table's number of rows, or 0 if unknown. An older record counts only the draws of each fit."""
    try:
        return int(record["table_rows"][name])
    except (KeyError, TypeError, ValueError):
        with suppress(KeyError, TypeError, ValueError):
            return sum(int(fit["draws"]) for fit in record["fits"]) if name == SAMPLES else 0
    return 0
