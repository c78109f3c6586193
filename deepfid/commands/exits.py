"""How a command ends when it cannot finish: one message on standard error, and an exit code."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from deepfid.base.errors import DeepfidError, InputError

INTERRUPTED = 130


@contextmanager
def reported_errors() -> Iterator[None]:
    """Turn the failures that a user can mend into a message. Any other is a bug, and keeps its traceback."""
    try:
        yield
    except DeepfidError as error:
        _leave(f"error: {error}", error.exit_code)
    except KeyboardInterrupt:
        _leave("interrupted. Run the same command to try again.", INTERRUPTED)
    except (MemoryError, RuntimeError) as error:
        # PyTorch reports a failed allocation as a plain RuntimeError.
        if isinstance(error, RuntimeError) and not any(s in str(error) for s in ("allocate", "bad_alloc")):
            raise
        _leave("error: Memory ran out. Use fewer rows or draws, or allow more memory.", InputError.exit_code)


def _leave(message: str, code: int) -> NoReturn:
    # A message may quote a file, whose control characters must not reach the terminal.
    shown = "".join(sign if sign.isprintable() or sign == "\n" else " " for sign in message)
    print(f"deepfid: {shown}", file=sys.stderr)
    raise SystemExit(code) from None
