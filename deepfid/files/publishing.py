"""Moving a run's files from their staging folder into place, or leaving the earlier run as it was."""

import os
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from deepfid.base.errors import StorageError


def require_replaceable(paths: Iterable[Path]) -> None:
    """Renaming a file to its own name changes nothing, but fails if a program holds it open on Windows."""
    for path in paths:
        try:
            path.replace(path)
        except FileNotFoundError:
            continue
        except OSError as error:
            raise _not_replaced(path, error, "The earlier results are as they were.") from error


def publish(staging: Path, folder: Path, names: Sequence[str], record: str) -> None:
    """Replace each of `names` by its staged file, or remove it if there is none. On failure, undo that.

    The `record` is removed first and put in place last, so that a half-replaced folder has none.
    """
    earlier = staging / "earlier"
    earlier.mkdir()
    tables = [name for name in names if name != record]
    changed: list[str] = []
    name = record
    try:
        for name in (*tables, record):
            _keep_copy(folder / name, earlier / name)
        (folder / record).unlink(missing_ok=True)
        changed.append(record)
        for name in (*tables, record):
            _move_or_remove(staging / name, folder / name)
            changed.append(name)
    except OSError as error:
        try:
            for restored in reversed(changed):
                _move_or_remove(earlier / restored, folder / restored)
        except OSError:
            raise _not_replaced(folder / name, error, f"The earlier results are in {earlier}.") from error
        shutil.rmtree(staging, ignore_errors=True)
        raise _not_replaced(folder / name, error, "Any earlier results are as they were.") from error


def _keep_copy(path: Path, copy: Path) -> None:
    if not path.exists():
        return
    try:
        os.link(path, copy)
    except OSError:  # Some file systems have no hard links.
        shutil.copy2(path, copy)


def _move_or_remove(source: Path, target: Path) -> None:
    if source.exists():
        source.replace(target)
    else:
        target.unlink(missing_ok=True)  # An earlier run's table must not pass for this one's.


def _not_replaced(path: Path, error: OSError, state: str) -> StorageError:
    return StorageError(
        f"Cannot replace {path}: {error.strerror or error}. {state}",
        "Close any program that has the file open, such as a spreadsheet, or choose another folder.",
    )
