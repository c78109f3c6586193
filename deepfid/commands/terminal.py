"""A command's lines: results on standard output, everything else on standard error."""

import os
import sys
from typing import TextIO


def show(text: str) -> None:
    _write(text, sys.stdout)


def tell(text: str) -> None:
    _write(text, sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    # The text may quote a file, whose control characters must not reach the terminal.
    shown = "".join(sign if sign.isprintable() or sign == "\n" else " " for sign in text)
    try:
        print(shown, file=stream, flush=True)
    except BrokenPipeError:  # A reader such as `head` has quit, but the run must still write its files.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
