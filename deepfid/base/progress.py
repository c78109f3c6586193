"""Progress on standard error: a bar on a terminal, and a few plain lines anywhere else."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

# A log gets at most this many lines for one task, however long it runs.
LINES = 4
# A task that is this quick needs only its last line.
QUIET_SECONDS = 2.0


class ProgressLines:
    """Counts as a bar does, and writes a line on passing each of `LINES` equal parts of the total."""

    def __init__(self, total: int, label: str) -> None:
        self.total, self.label, self.n = total, label, 0
        self._part, self._start = 0, time.monotonic()

    def update(self, count: int) -> None:
        self.n += count
        part = LINES * self.n // max(self.total, 1)
        if self._part < part < LINES and time.monotonic() - self._start >= QUIET_SECONDS:
            self._part = part
            self.write()

    def write(self) -> None:
        seconds = time.monotonic() - self._start
        print(f"{self.label}: {self.n:,} of {self.total:,} in {seconds:.0f} s", file=sys.stderr, flush=True)


@contextmanager
def progress_bar(total: int, label: str, show: bool) -> Iterator[Any]:
    """Something with `update(count)` and the count so far, `n`."""
    if show and not sys.stderr.isatty():
        lines = ProgressLines(total, label)
        yield lines
        lines.write()
    else:
        with tqdm(total=total, desc=label, disable=not show, leave=False) as bar:
            yield bar
