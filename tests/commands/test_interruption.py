"""Ctrl-C during calibration: both commands keep the draws, begin nothing long, and exit with 130."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from fit_command import fit
from hydra_runs import ROOT, TINY, deepfid
from support import codes

from deepfid import read_run
from deepfid.intervals import bootstrap
from deepfid.results.fitting import by_group

ROWS = pd.DataFrame({"y": np.random.default_rng(0).normal(5, 1, 18), "lot": list("ABC") * 6})
LATER = ("--derive", "cv=sigma/mu", "--compare", "--check-coverage", "2")

IMPATIENT = """
from deepfid.base import progress
from deepfid.commands.main import main
progress.DELAY, progress.REFRESH = 0.0, 0.01
main()
"""


@pytest.fixture
def begun(monkeypatch):
    """The calibrations that were begun. A real signal arrives in the first."""
    calls, usual = [], bootstrap.calibrate

    def signalled(*arguments):
        calls.append(arguments)
        if len(calls) == 1:
            signal.raise_signal(signal.SIGINT)
        return usual(*arguments)

    monkeypatch.setattr(bootstrap, "calibrate", signalled)
    # A shell makes a background job ignore the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield calls
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    "words",
    [
        ("--formula", "y ~ mu", "--calibrate", "true"),
        ("--family", "normal", "--column", "y", "--calibrate", "true"),
        ("--formula", "y ~ mu", "--calibrate", "cv"),
    ],
)
def test_no_further_group_or_quantity_is_calibrated(tmp_path, monkeypatch, begun, words):
    monkeypatch.setattr(by_group, "BLOCK", 2)
    ended = fit(tmp_path, ROWS, *words, "--by", "lot", *LATER, draws=200, out=None)
    assert ended.code == 130 and len(begun) == 1 and "[interrupted]" in ended.err
    assert len(re.findall(r"cv .* fiducial", ended.out)) == 3 and "Models compared" not in ended.out


@pytest.mark.slow
def test_a_sweep_keeps_the_interrupted_jobs_draws_and_repeats_it(tmp_path, begun):
    words = "run", "-m", *TINY, "methods=[exact,no_afc]", "calibrate=[t1]", "out=sweep", "seed=0"
    assert deepfid(tmp_path, *words) == 130
    (record,) = tmp_path.glob("sweep/*/run.json")
    cut = read_run(record.parent)
    assert "interrupted" in codes(cut.warnings) and set(cut.samples["method"]) == {"exact"}
    assert deepfid(tmp_path, *words) == 0
    whole = read_run(record.parent)
    assert "interrupted" not in codes(whole.warnings) and len(whole.record["fits"]) == 2
    assert whole.record["fits"][0]["calibrated"]["t1"] == "bootstrap"
    assert whole.record["config"]["calibrate"] == ["t1"]


@pytest.mark.slow
def test_ctrl_c_at_a_terminal_once_calibration_shows(tmp_path):
    pty = pytest.importorskip("pty")
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    words = "fit", "rows.csv", "--formula", "y ~ mu", "--noise", "student", "--calibrate", "--draws", "10000"
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [sys.executable, "-c", IMPATIENT, *words, *LATER, "--out", "out"],
        cwd=tmp_path,
        env=os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=theirs,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(theirs)
        seen = b""
        while b"fit > calibration: [" not in seen:
            more = os.read(ours, 4096)
            assert more, seen
            seen += more
        process.send_signal(signal.SIGINT)
        with suppress(OSError):  # The command has closed its end.
            while more := os.read(ours, 4096):
                seen += more
        assert process.wait() == 130 and b"sigma" in process.stdout.read()
    os.close(ours)
    assert b"again with --overwrite" in seen and b"Traceback" not in seen
    run = read_run(tmp_path / "out")
    assert "interrupted" in codes(run.warnings) and run.coverage is None
    assert len(run.samples) == 10_000 and list(run.summary["parameter"]) == ["mu", "sigma", "cv"]
