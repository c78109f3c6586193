"""A command's lines: results on standard output, everything else on standard error."""

import os
import sys
from typing import TextIO

from deepfid.base.progress import line_cleared
from deepfid.base.text import printable


def show(text: str) -> None:
    _write(text, sys.stdout)


def tell(text: str) -> None:
    _write(text, sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    try:
        with line_cleared():
            print(printable(text), file=stream, flush=True)
    except BrokenPipeError:  # A reader such as `head` has quit, but the run must still write its files.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
