"""How a command ends when it cannot finish: one message on standard error, and an exit code."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

from deepfid.base.errors import DeepfidError, StorageError, memory_error
from deepfid.commands.terminal import tell

INTERRUPTED = 130  # the shell's code for Ctrl-C: 128 + SIGINT


@contextmanager
def reported_errors() -> Iterator[None]:
    """Turn a failure into a message. DEEPFID_TRACEBACK=1 lets it through instead."""
    try:
        yield
    except KeyboardInterrupt as stop:  # One that a command raises after saving its work says what to do.
        _exit(f"interrupted. {str(stop) or 'Run the same command to try again.'}", INTERRUPTED)
    except Exception as error:
        if os.environ.get("DEEPFID_TRACEBACK"):
            raise
        explained = _explained(error)
        _exit(f"error: {explained}", explained.exit_code)


def _explained(error: Exception) -> DeepfidError:
    if (named := memory_error(error)) is not None:
        return named
    if isinstance(error, DeepfidError):
        return error
    if isinstance(error, OSError) and error.strerror:
        return StorageError(f"{error}.", "Check the path, its permissions and the free space.")
    place = traceback.extract_tb(error.__traceback__)[-1]
    return DeepfidError(
        f"Unexpected {type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {error}.",
        "This is a bug in deepfid. Run again with DEEPFID_TRACEBACK=1 for the details to report.",
    )


def _exit(message: str, code: int) -> NoReturn:
    tell(f"deepfid: {message}")
    raise SystemExit(code) from None
