"""What a run leaves behind: its tables, report.html and run.json.

Every file is first written to a staging folder, so a full disk or an interruption leaves an earlier
run as it was. The files are then renamed into place with run.json last: a folder that holds
run.json is whole, and one that does not is never read as a result.
"""

import json
import logging
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from filelock import FileLock

from deepfid.base.atomic import write_text
from deepfid.base.doubts import Doubt
from deepfid.base.errors import StorageError
from deepfid.base.spelling import respell
from deepfid.base.store import plain
from deepfid.base.text import from_csv_cell, write_csv
from deepfid.files.names import distinct_names
from deepfid.files.publishing import publish, require_replaceable
from deepfid.report.contents import Contents, Coverage, Fits, package_versions
from deepfid.report.gathering import TABLE as WARNINGS
from deepfid.report.tables import Appendix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 2
RECORD = "run.json"
EFFECTS = "random_effects.csv"
DIAGNOSTICS = "group_diagnostics.csv"
FILES = (
    "summary.csv",
    "samples.csv",
    "coverage.csv",
    EFFECTS,
    "read_off.csv",
    "compared.csv",
    WARNINGS,
    DIAGNOSTICS,
    "report.html",
    RECORD,
)
_VALUE_BYTES = 23  # of a draw in samples.csv, with its share of the labels
_LARGE_BYTES = 100e6  # a file that takes a while to write, and that a spreadsheet will not open
_STAGING = ".deepfid-writing-"
_LOCK, _LOCK_SECONDS = ".deepfid-lock", 600


def is_finished(folder: str | Path) -> bool:
    """Whether the folder holds a whole run."""
    return (Path(folder) / RECORD).is_file()


def claim_folder(folder: str | Path, overwrite: bool = False) -> Path:
    """Make the folder, and refuse it if it cannot be written or a run would replace files in it.

    Call this before the work, so that the refusal costs nothing.
    """
    folder = Path(folder)
    with _storage_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        present = [name for name in FILES if (folder / name).exists()]
    # A staged record with none in place marks the remains of a save that was killed while renaming.
    interrupted = RECORD not in present and any(folder.glob(f"{_STAGING}*/{RECORD}"))
    if present and not overwrite and not interrupted:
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
        appendices: further tables, for the report and for read_off.csv or compared.csv.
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
    sampled = list(contents.fits) if contents.whole or all_samples else contents.listed
    omitted = {} if contents.whole else {"samples_omitted": len(contents.fits) - len(sampled)}
    folder = claim_folder(folder, overwrite)
    if note := samples_note(contents, all_samples):
        logging.getLogger("deepfid").warning("Note: %s", note)
    with _storage_errors(folder), _locked(folder):
        claim_folder(folder, overwrite)  # Another job may have held the lock first.
        staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=folder))
        try:
            rows = _write_tables(staging, contents, sampled, appendices)
            write_text(staging / "report.html", render(contents, title, figures, appendices))
            write_text(staging / RECORD, _record(contents, {**(extra or {}), **omitted, "table_rows": rows}))
        except BaseException as error:
            shutil.rmtree(staging, ignore_errors=True)
            if isinstance(error, StorageError) and isinstance(error.__cause__, OSError):
                raise error.__cause__ from None  # The message should name the folder, not the staging one.
            raise
        publish(staging, folder, FILES, RECORD)
        for remains in folder.glob(f"{_STAGING}*"):
            shutil.rmtree(remains, ignore_errors=True)
    return folder


def _write_tables(
    folder: Path, contents: Contents, sampled: Sequence[str], appendices: Sequence[Appendix]
) -> dict[str, int]:
    """Write each table that there is, and return the number of rows in each."""
    warned = contents.warning_table()
    optional = {
        WARNINGS: warned if len(warned) else None,
        DIAGNOSTICS: None if contents.whole else _diagnostics(contents),
        "coverage.csv": contents.coverage,
        EFFECTS: contents.effects(),
    }
    tables = {"summary.csv": contents.summary}
    tables |= {name: table for name, table in optional.items() if table is not None}
    tables |= {f"{appendix.name}.csv": appendix.table for appendix in appendices}
    for name, table in tables.items():
        write_csv(table, folder / name)
    # A quantity may itself be called method or group.
    blocks = (block.set_axis(distinct_names(block.columns), axis=1) for block in contents.samples(sampled))
    write_csv(blocks, folder / "samples.csv")
    draws = sum(len(contents.fits[label].samples) for label in sampled)
    return {"samples.csv": draws, **{name: len(table) for name, table in tables.items()}}


def samples_note(contents: Contents, all_samples: bool) -> str:
    """What a user must know of samples.csv: that it is large, or that it leaves groups out."""
    size = _VALUE_BYTES * sum(fit.samples.size for fit in contents.fits.values())
    about = f"about {size / 1e9:.1f} GB" if size >= 1e9 else f"about {size / 1e6:.0f} MB"
    if contents.whole or all_samples:
        return f"samples.csv will take {about}." if size > _LARGE_BYTES else ""
    return respell(
        f"samples.csv holds the draws of only the {len(contents.listed)} groups that the report lists. Those "
        f"of all {len(contents.fits):,} take {about}: ask with --all-samples."
    )


def _diagnostics(contents: Contents) -> pd.DataFrame:
    """A row of scalar diagnostics for each group, for when run.json has no room for all groups."""
    rows = []
    for fit in contents.fits.values():
        row: dict[str, Any] = {"group": fit.group, "method": fit.method, "seed": fit.seed}
        row["draws"] = len(fit.samples)
        for name, value in fit.diagnostics.items():
            parts = (
                {f"{name} {key}": part for key, part in value.items()}
                if isinstance(value, dict)
                else {name: value}
            )
            row |= {
                key: part
                for key, part in parts.items()
                if isinstance(part, str | int | float) and key not in row
            }
        rows.append(row)
    return pd.DataFrame(rows)


def _record(contents: Contents, extra: Mapping[str, Any]) -> str:
    kept = contents.fits if contents.whole else {label: contents.fits[label] for label in contents.listed}
    fits = [
        {
            "method": fit.method,
            "group": fit.group,
            "reason": fit.reason,
            "seed": fit.seed,
            "draws": len(fit.samples),
            "warnings": fit.warnings_at(contents.level),
        }
        for fit in kept.values()
    ]
    record = {
        "format": FORMAT,
        "seed": contents.seed,
        "level": contents.level,
        "versions": package_versions(),
        "warnings": [doubt.to_dict() for doubt in (contents.doubts if contents.whole else contents.warnings)],
        "fits": fits,
        "diagnostics": {label: fit.diagnostics for label, fit in kept.items()},
    }
    merged = {**record, **extra, "format": FORMAT, "warnings": record["warnings"]}
    return json.dumps(plain(merged), indent=2, allow_nan=False) + "\n"


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Let one job at a time save here, so that the folder never mixes the files of two."""
    with FileLock(folder / _LOCK, timeout=_LOCK_SECONDS):
        try:
            yield
        finally:
            with suppress(OSError):
                (folder / _LOCK).unlink()


@contextmanager
def _storage_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot write to the folder {folder}: {error.strerror or error}.",
            "Check the path, its permissions and the free space, then run again.",
        ) from error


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
        return _read_table(self.folder / "samples.csv", self.record)

    @property
    def effects(self) -> pd.DataFrame | None:
        """random_effects.csv, if the fit had any."""
        return _read_optional(self.folder / EFFECTS, self.record)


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
    coverage = _read_optional(folder / "coverage.csv", record)
    return Run(folder, record, warnings, _read_table(folder / "summary.csv", record), coverage)


def _read_optional(path: Path, record: Mapping[str, Any]) -> pd.DataFrame | None:
    return _read_table(path, record) if path.exists() else None


def _read_table(path: Path, record: Mapping[str, Any]) -> pd.DataFrame:
    """Refuse a file that was cut short, as by a copy that did not finish."""
    remedy = "Copy the folder again, or run the job again."
    with suppress(OSError), path.open("rb") as file:  # `_read_csv` names a missing or an empty file.
        file.seek(-1, os.SEEK_END)
        if file.read() not in b"\r\n":
            raise StorageError(f"{path} is cut short: it ends within a row.", remedy)
    table = _read_csv(path)
    if len(table) < (written := _rows_written(path.name, record)):
        raise StorageError(f"{path} is cut short: it has {len(table):,} of {written:,} rows.", remedy)
    return table


def _rows_written(name: str, record: Mapping[str, Any]) -> int:
    """The table's number of rows, or 0 if unknown. An older record counts only the draws of each fit."""
    try:
        return int(record["table_rows"][name])
    except (KeyError, TypeError, ValueError):
        with suppress(KeyError, TypeError, ValueError):
            return sum(int(fit["draws"]) for fit in record["fits"]) if name == "samples.csv" else 0
    return 0


def _read_csv(path: Path) -> pd.DataFrame:
    try:
        # Read as text, so that a group called NA or 007 stays as written, and numbers keep their last bit.
        cells = pd.read_csv(path, header=None, dtype=object, na_filter=False).to_numpy()
        header = distinct_names([str(from_csv_cell(name)) for name in cells[0]])
        # Labels come first, then numbers. From format 2, a summary ends with the kind of each interval.
        last_label = {"samples.csv": "method", EFFECTS: "group"}.get(path.name, "parameter")
        has_kinds = path.name == "summary.csv" and header[-1] == "interval"
        start = header.index(last_label) + 1
        end = len(header) - 1 if has_kinds else len(header)
        labels = pd.DataFrame(cells[1:, :start], columns=header[:start]).map(from_csv_cell)
        numbers = np.where(cells[1:, start:end] == "", "nan", cells[1:, start:end]).astype(float)
        kinds = pd.DataFrame(cells[1:, end:], columns=header[end:]).map(from_csv_cell)
        frame = pd.concat([labels, pd.DataFrame(numbers, columns=header[start:end]), kinds], axis=1)
        return frame.astype({"datasets": int, "short": int}) if path.name == "coverage.csv" else frame
    except (OSError, ValueError, KeyError) as error:
        raise StorageError(f"{path} cannot be read ({error!r}).", "Run the job again.") from error
