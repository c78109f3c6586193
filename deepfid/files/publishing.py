"""Replace a set of files in a folder all together, or leave the earlier ones as they were.

Every file is first written to a staging folder, so a full disk or an interruption changes nothing. The files
are then renamed into place. The last one marks the set as whole: it is removed first and put in place last.
"""

import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from deepfid.base.errors import StorageError

_STAGING = ".deepfid-writing-"
_LOCK, _LOCK_SECONDS = ".deepfid-lock", 600


def require_replaceable(paths: Iterable[Path]) -> None:
    """Renaming a file to its own name changes nothing, but fails if a program holds it open on Windows."""
    for path in paths:
        try:
            path.replace(path)
        except FileNotFoundError:
            continue
        except OSError as error:
            raise _not_replaced(path, error, "The earlier results are as they were.") from error


def was_interrupted(marker: Path) -> bool:
    """Whether the last file is staged and not in place, as after a save that was killed while renaming."""
    return not marker.exists() and any(marker.parent.glob(f"{_STAGING}*/{marker.name}"))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Let one job at a time save here, so that the folder never mixes the files of two."""
    with FileLock(folder / _LOCK, timeout=_LOCK_SECONDS):
        try:
            yield
        finally:
            with suppress(OSError):
                (folder / _LOCK).unlink()


@contextmanager
def staged(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a folder to write in. Each of `names` is then replaced by its file there, or else removed."""
    staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=folder))
    try:
        yield staging
    except BaseException as error:
        shutil.rmtree(staging, ignore_errors=True)
        if isinstance(error, StorageError) and isinstance(error.__cause__, OSError):
            raise error.__cause__ from None  # The message should name the folder, not the staging one.
        raise
    _swap(staging, folder, names)
    for remains in folder.glob(f"{_STAGING}*"):
        shutil.rmtree(remains, ignore_errors=True)


def _swap(staging: Path, folder: Path, names: Sequence[str]) -> None:
    """Move the earlier files out and the staged ones in. On failure, move them back."""
    (earlier := staging / "earlier").mkdir()
    moves = [(folder / name, earlier / name) for name in reversed(names) if (folder / name).is_file()]
    moves += [(staging / name, folder / name) for name in names if (staging / name).exists()]
    for done, (source, target) in enumerate(moves):
        try:
            source.replace(target)
        except OSError as error:
            held = folder / source.name
            try:
                for origin, moved in reversed(moves[:done]):
                    moved.replace(origin)
            except OSError:
                raise _not_replaced(
                    held, error, f"Earlier files that the folder lacks are in {earlier}."
                ) from error
            shutil.rmtree(staging, ignore_errors=True)
            raise _not_replaced(held, error, "Any earlier results are as they were.") from error


def _not_replaced(path: Path, error: OSError, state: str) -> StorageError:
    return StorageError(
        f"Cannot replace {path}: {error.strerror or error}. {state}",
        "Close any program that has the file open, such as a spreadsheet, or choose another folder.",
    )
