"""Put one problem to deepfid as a user would, and record what happened."""

import resource
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

import deepfid
from deepfid.base.doubts import silenced
from deepfid.results.fit import Fit
from scripts.survey import judging
from scripts.survey.problem import Problem

COMMAND_EVERY, RESEED_EVERY = 20, 5  # problems; and any that warns is fitted with a second seed too
QUICK = 3.0  # CPU seconds; a slower fit gets no second seed
MOST_MEMORY = 1000  # MB
SAME = 0.15  # of an interval's length: the command's ends may differ from Python's by Monte Carlo error
CRASH, REFUSAL, RESEEDED = "crash", "refusal", "warnings change with the seed"
MEMORY, COMMAND, UNFINISHED = "over 1 GB", "command differs from Python", "unfinished"


@dataclass
class Outcome:
    number: int
    problem: str
    kind: str
    well_determined: bool
    source: str = ""  # a digest of the code that ran
    seconds: float = 0.0
    megabytes: float = 0.0
    by_command: bool = False
    reseeded: bool = False
    fits: int = 0
    warned: int = 0  # of the fits
    warnings: list[str] = field(default_factory=list)
    misses: list[int] = field(default_factory=list)
    flags: list[tuple[str, str]] = field(default_factory=list)

    @classmethod
    def of(cls, number: int, problem: Problem) -> "Outcome":
        return cls(number, str(problem), problem.kind, problem.well_determined)


def run_trial(number: int, problem: Problem) -> Outcome:
    """Its memory is that of the whole process, so give each trial a process of its own."""
    outcome, began = Outcome.of(number, problem), time.process_time()
    try:
        with silenced():
            fits = problem.fit()
            outcome.seconds = time.process_time() - began
            _judge(outcome, problem, fits)
    except deepfid.DeepfidError as error:
        outcome.flags.append((REFUSAL, error.cause))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        outcome.flags.append((CRASH, f"{error!r} at {Path(place.filename).name}:{place.lineno}"))
    outcome.seconds = outcome.seconds or time.process_time() - began
    peaks = (
        resource.getrusage(whose).ru_maxrss for whose in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    outcome.megabytes = max(peaks) / (1e6 if sys.platform == "darwin" else 1e3)
    if outcome.megabytes > MOST_MEMORY:
        outcome.flags.append((MEMORY, f"{outcome.megabytes:,.0f} MB"))
    return outcome


def _judge(outcome: Outcome, problem: Problem, fits: list[Fit]) -> None:
    outcome.fits, outcome.warnings = len(fits), judging.codes(fits)
    outcome.warned = sum(bool(fit.warnings) for fit in fits)
    for fit in fits:
        str(fit)
        outcome.flags += judging.interval_faults(fit, problem.truth)
        outcome.misses += judging.misses(fit, problem.truth)
    if outcome.number % COMMAND_EVERY == 0:
        outcome.by_command = True
        outcome.flags += _command_faults(problem, fits)
    if outcome.seconds < QUICK and (outcome.warnings or outcome.number % RESEED_EVERY == 1):
        outcome.reseeded = True
        if (other := judging.codes(problem.fit(seed=1))) != outcome.warnings:
            outcome.flags.append((RESEEDED, f"{outcome.warnings} with seed 0, {other} with seed 1"))


def _command_faults(problem: Problem, fits: list[Fit]) -> list[tuple[str, str]]:
    """The real command must write a report, and the intervals that Python gave."""
    with tempfile.TemporaryDirectory() as scratch:
        file, out = Path(scratch, "table.csv"), Path(scratch, "fit")
        problem.table.to_csv(file, index=False)
        command = [sys.executable, "-m", "deepfid", *problem.arguments(file), "--out", str(out)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode == -signal.SIGXCPU:
            return [(UNFINISHED, "the command ran out of time")]
        if done.returncode or "Traceback" in done.stderr or not (out / "report.html").exists():
            return [(REFUSAL if 2 <= done.returncode <= 5 else CRASH, f"command: {done.stderr[-300:]!r}")]
        written = pd.read_csv(out / "summary.csv")
    expected = pd.concat([fit.summary() for fit in fits])
    rows = (table[["parameter", "lower", "upper"]].to_numpy() for table in (expected, written))
    return [
        (COMMAND, f"{ours} from Python, {theirs} from the command")
        for ours, theirs in zip(*rows, strict=True)
        if not judging.same_ends(ours[1:], theirs[1:], SAME)
    ]
