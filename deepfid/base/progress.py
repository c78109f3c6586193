"""The stages under way, on standard error: one line on a terminal or in a notebook, and a few in a log.

`show` has one meaning throughout. None shows a stage once it has run for `DELAY` seconds, and only where a
person is watching. True shows it at once, and lets it and the long stages within it write to a log too.
False hides it and all within it. A thread writes the line, so a stage that is one long call is shown too.
The clock decides only what is shown.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field

DELAY = 3.0  # seconds
REFRESH = 0.25  # seconds between looks at the stages; a younger one is left out, as it would only flicker
LINES = 4  # a log gets at most this many for one stage, however long it runs
BAR, USUAL_COLUMNS = 10, 100  # characters
_NOTEBOOKS = ("ipykernel", "marimo")  # the packages of their streams


@dataclass(eq=False)
class Stage:
    """`n` of `total` units are done. With no total, `n` counts steps."""

    name: str
    total: int | None
    asked: bool
    n: int = 0
    start: float = field(default_factory=time.monotonic)
    logged_part: int = -1  # the last of the equal parts of the total in which a log got a line

    def update(self, count: int) -> None:
        self.n += count

    @property
    def counted(self) -> bool:
        return (self.total or 0) > 1

    @property
    def share(self) -> float:
        return min(self.n / self.total, 1.0) if self.total and self.counted else 0.0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.start

    def describe(self, bar: bool = False) -> str:
        if not self.counted:
            return f"{self.name}: step {self.n:,}" if self.n and self.total is None else self.name
        drawn = f"[{'#' * int(BAR * self.share):-<{BAR}}] " if bar else ""
        return f"{self.name}: {drawn}{self.n:,} of {self.total:,}"


class _Display:
    """The open stages of one call, from the outermost in."""

    def __init__(self, live: bool) -> None:
        self.live, self.stages, self.lock = live, list[Stage](), threading.RLock()
        self._stream, self._width, self._ended = sys.stderr, 0, threading.Event()

    @contextmanager
    def running(self) -> Iterator[None]:
        thread = threading.Thread(target=self._refresh_until_ended, name="deepfid progress", daemon=True)
        token = _DISPLAY.set(self)
        try:
            thread.start()
            yield
        finally:
            _DISPLAY.reset(token)
            with self.lock:
                self._ended.set()
                self.erase()

    @contextmanager
    def showing(self, stage: Stage) -> Iterator[None]:
        self.stages.append(stage)
        try:
            if stage.asked and stage.counted:
                _main_stage(self.stages).asked = True  # It reports for those within it.
            if stage.asked and self.live and not self._width:
                self.refresh()
            yield
            if not self.live and stage.counted and stage is _main_stage(self.stages):
                with self.lock:
                    if stage.asked or stage.logged_part >= 0:
                        self._write(f"{stage.describe()} in {stage.seconds:.0f} s\n")
                    stage.logged_part = LINES
        finally:
            self.stages.remove(stage)

    def refresh(self) -> None:
        with self.lock:
            if not self._ended.is_set():
                (self._draw if self.live else self._log)(list(self.stages))

    def erase(self) -> None:
        if self._width:
            self._write(f"\r{'':{self._width}}\r")
            self._width = 0

    def _refresh_until_ended(self) -> None:
        while not self._ended.wait(REFRESH):
            self.refresh()

    def _draw(self, stages: list[Stage]) -> None:
        if not any(stage.asked or stage.seconds >= DELAY for stage in stages):
            return
        clock = f", {stages[0].seconds:.0f} s"
        # A stage within one of the same name takes its place.
        stages = list({s.name: s for s in stages if s.asked or s.seconds >= min(REFRESH, DELAY)}.values())
        main = _main_stage(stages)
        if 0 < main.share < 1:
            clock += f", about {main.seconds * (1 / main.share - 1):.0f} s left"
        room = self._columns() - 1  # A line that wraps cannot be redrawn.
        names = " > ".join(stage.describe(bar=stage is main) for stage in stages)
        line = (names[: max(room - len(clock), 0)] + clock)[:room]
        # The cursor goes back to the margin, so that a message from elsewhere starts there.
        self._write(f"\r{line:{min(self._width, room)}}\r")
        self._width = len(line)

    def _log(self, stages: list[Stage]) -> None:
        if not (long := [stage for stage in stages if stage.seconds >= DELAY]):
            return
        main = _main_stage(long)
        part = min(int((LINES - 1) * main.share), LINES - 2)  # The last line is kept for the end.
        if part > main.logged_part:
            for stage in long[: long.index(main) + 1]:
                stage.logged_part = part
            self._write(f"{main.describe()}, {main.seconds:.0f} s so far\n")

    def _columns(self) -> int:
        with suppress(AttributeError, OSError, ValueError):
            return os.get_terminal_size(self._stream.fileno()).columns or USUAL_COLUMNS
        return USUAL_COLUMNS

    def _write(self, text: str) -> None:
        with suppress(AttributeError, OSError, ValueError):  # A stream that has gone must not end the work.
            self._stream.write(text)
            self._stream.flush()


_DISPLAY: ContextVar[_Display | None] = ContextVar("display", default=None)
_SHOW: ContextVar[bool | None] = ContextVar("show", default=None)


@contextmanager
def progress_bar(total: int | None, name: str, show: bool | None = None) -> Iterator[Stage]:
    """A stage of `total` units, which its `update` counts off."""
    current = Stage(name, total, asked=bool(show))
    with progress_shown(show):
        if not _is_shown():
            yield current
            return
        outer = _DISPLAY.get()
        display = outer or _Display(live=_is_watched())
        with nullcontext() if outer else display.running(), display.showing(current):
            yield current


@contextmanager
def stage(name: str, show: bool | None = None) -> Iterator[None]:
    """A stage of unknown length, whose steps `tick` counts. It can decorate a function."""
    with progress_shown(show), progress_bar(None, name):
        yield


def tick() -> None:
    """Count a step of an iteration towards the innermost stage, unless that counts units of its own."""
    if (display := _DISPLAY.get()) and display.stages and display.stages[-1].total is None:
        display.stages[-1].update(1)


@contextmanager
def progress_shown(show: bool | None) -> Iterator[None]:
    """Let `show` hold for the stages that open within."""
    outer = _SHOW.get()
    token = _SHOW.set(outer if show is None or outer is False else show)
    try:
        yield
    finally:
        _SHOW.reset(token)


@contextmanager
def line_cleared() -> Iterator[None]:
    """For writing other text to the terminal while a stage is open."""
    display = _DISPLAY.get()
    with display.lock if display else nullcontext():
        if display:
            display.erase()
        yield


def _main_stage(stages: list[Stage]) -> Stage:
    """The one that says most about how far the work is: the outermost with a total, or else the innermost."""
    return next((stage for stage in stages if stage.counted), stages[-1])


def _is_shown() -> bool:
    if (show := _SHOW.get()) is False:
        return False
    if _DISPLAY.get() is not None:
        return True
    # Workers share their parent's standard error, and would write over its line.
    processes = sys.modules.get("multiprocessing")
    if processes is not None and processes.parent_process() is not None:
        return False
    return show or (threading.current_thread() is threading.main_thread() and _is_watched())


def _is_watched() -> bool:
    with suppress(AttributeError, ValueError):  # It may be None, or closed.
        return type(sys.stderr).__module__.partition(".")[0] in _NOTEBOOKS or sys.stderr.isatty()
    return False
