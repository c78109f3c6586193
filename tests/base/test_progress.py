"""Long stages are shown where someone watches or has asked, and nowhere else."""

import io
import multiprocessing
import os
import re
import sys
import threading
import time
from contextlib import contextmanager, redirect_stderr, suppress

import pytest
from fit_command import DECAY, DECAY_MODEL, fit

import deepfid
from deepfid.base import progress
from deepfid.base.progress import progress_bar, stage, tick
from deepfid.commands.terminal import tell

COLUMNS = 70


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "REFRESH", 0.002)


@contextmanager
def terminal():
    """Standard error on a pseudo-terminal. The buffer gets what appears there."""
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    (ours, theirs), seen = pty.openpty(), io.StringIO(newline="")
    termios.tcsetwinsize(theirs, (24, COLUMNS))

    def read():
        with suppress(OSError):  # The other end has closed.
            while data := os.read(ours, 4096):
                seen.write(data.decode())

    reader = threading.Thread(target=read)
    reader.start()
    try:
        with os.fdopen(theirs, "w") as stream, redirect_stderr(stream):
            yield seen
    finally:
        reader.join(10)
        os.close(ours)


def wait_for(pattern, seen):
    deadline = time.monotonic() + 20
    while not re.search(pattern, seen.getvalue()):
        assert time.monotonic() < deadline, seen.getvalue()
        time.sleep(0.002)


def screen(text):
    """The lines that stay, once each carriage return has let later text cover earlier."""
    lines = []
    for written in text.split("\n"):
        line = ""
        for part in written.split("\r"):
            line = part + line[len(part) :]
        lines.append(line.rstrip())
    return lines


def linger(show=None):
    with stage("outer", show), progress_bar(10, "inner") as bar:
        bar.update(1)
        time.sleep(0.05)


def test_nested_stages_share_one_line_which_then_goes(impatient):
    with terminal() as seen, stage("fit"), progress_bar(1000, "groups") as bar:
        bar.update(500)
        with stage("fit"), stage("maximum"):
            tick()
            wait_for(r"\rfit > groups: \[#####-----\] 500 of 1,000 > maxi.*, \d+ s, about \d+ s left", seen)
        tell("Note.")
    assert screen(seen.getvalue()) == ["Note.", ""]
    assert max(map(len, re.split("[\r\n]", seen.getvalue()))) < COLUMNS


def test_a_stage_is_shown_during_one_long_call_and_an_error_clears_it(impatient):
    with terminal() as seen, pytest.raises(KeyboardInterrupt), stage("reading"):
        wait_for(r"\rreading, \d+ s", seen)
        raise KeyboardInterrupt
    assert screen(seen.getvalue()) == [""]


@pytest.mark.parametrize(("show", "shown"), [(None, False), (True, True)])
def test_a_quick_stage_is_shown_only_if_asked(monkeypatch, show, shown):
    monkeypatch.setattr(progress, "DELAY", 1e9)
    monkeypatch.setattr(progress, "REFRESH", 0.002)
    with terminal() as seen, progress_bar(10, "steps", show):
        time.sleep(0.05)
    assert ("\rsteps:" in seen.getvalue()) == shown


def test_false_hides_all_within(impatient):
    with terminal() as seen, stage("fit", False):
        linger(True)
    assert not seen.getvalue()


def test_a_notebook_is_watched(impatient):
    notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    with redirect_stderr(notebook), stage("checks"):
        wait_for(r"\rchecks, \d+ s", notebook)


def test_a_log_gets_nothing_unasked(impatient, capsys):
    linger()
    assert capsys.readouterr() == ("", "")


def test_a_log_gets_four_lines_for_a_long_stage_and_none_for_its_parts(impatient):
    with redirect_stderr(io.StringIO()) as log, progress_bar(900, "steps", True) as bar:
        for done in (0, 300, 600):
            wait_for(f"steps: {done} of", log)
            with progress_bar(5, "part", True):
                time.sleep(0.01)
            bar.update(300)
    during = "".join(rf"steps: {done} of 900, \d+ s so far\n" for done in (0, 300, 600))
    assert re.fullmatch(during + r"steps: 900 of 900 in \d+ s\n", log.getvalue())


def test_a_log_gets_one_line_for_a_quick_stage_that_was_asked_for(capsys):
    with progress_bar(1000, "steps", True) as bar:
        bar.update(1000)
    assert re.fullmatch(r"steps: 1,000 of 1,000 in \d+ s\n", capsys.readouterr().err)


def written_by_a_long_stage():
    progress.DELAY, progress.REFRESH, sys.stderr = 0.0, 0.002, io.StringIO()
    linger(True)
    return sys.stderr.getvalue()


@pytest.mark.slow
def test_a_worker_process_shows_nothing():
    from joblib.externals.loky import ProcessPoolExecutor

    with ProcessPoolExecutor(1) as loky, multiprocessing.get_context("spawn").Pool(1) as pool:
        assert loky.submit(written_by_a_long_stage).result() == pool.apply(written_by_a_long_stage) == ""


def test_a_fit_names_its_stages_and_its_result_does_not_change(impatient, monkeypatch, tmp_path):
    def fitted(**options):
        rows = deepfid.read_table(tmp_path / "decay.csv").frame()
        result = deepfid.fit_curve("y ~ a*exp(-k*t)", rows, draws=300, noise="student", **options)
        return result.samples, result.prediction_band()

    def showing(display, opened):
        """Draw as each stage opens, since a quick one may come and go between two looks."""
        with usual(display, opened):
            display.refresh()
            yield

    DECAY.to_csv(tmp_path / "decay.csv", index=False)
    quiet, usual = fitted(calibrate=False), progress._Display.showing
    monkeypatch.setattr(progress._Display, "showing", contextmanager(showing))
    with terminal() as seen:
        assert all(ours.equals(theirs) for ours, theirs in zip(fitted(calibrate=False), quiet, strict=True))
    for name in ("reading the table", "search for starts", "> maximum", "sampling > ", "> checks", "band: ["):
        assert name in seen.getvalue()
    with terminal() as seen:
        deepfid.fit_curve("y ~ a + b*t", DECAY, draws=300, progress=False)
    assert not seen.getvalue()
    assert " s so far" in fit(tmp_path, DECAY, *DECAY_MODEL, "--calibrate", "false", draws=300, out=None).err
