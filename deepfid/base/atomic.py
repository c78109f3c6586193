"""Writing files so that a reader sees the old one or the whole new one, never a part."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from deepfid.base.errors import StorageError


@contextmanager
def storage_errors(action: str, remedy: str) -> Iterator[None]:
    """Turn the system's refusal into a StorageError that names the action."""
    try:
        yield
    except OSError as error:
        raise StorageError(f"Cannot {action}: {error.strerror or error}.", remedy) from error


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path to write; it takes the place of `path` once the block succeeds."""
    path = Path(path)
    temporary = path.parent / f".{uuid.uuid4().hex}.part"
    remedy = "Free some space or choose another folder, then run again. An earlier file there is untouched."
    try:
        with storage_errors(f"write {path}", remedy):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")
