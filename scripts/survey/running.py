"""Run problems in processes of their own, and keep each outcome as a file."""

import hashlib
import json
import multiprocessing
import time
from dataclasses import asdict
from functools import cache
from multiprocessing.connection import wait
from pathlib import Path

import deepfid
from deepfid.base.atomic import write_text
from scripts.survey.kinds import problem_number
from scripts.survey.trial import CRASH, UNFINISHED, Outcome, run_trial

PATIENCE = 900  # seconds for one problem
# Each trial is forked from a process that has these already, so that their imports are not timed.
PRELOADED = [
    __name__,
    "deepfid.results.fit_curve",
    "deepfid.results.family_fit",
    "scipy.optimize",
]


def run_problems(waiting: list[int], seed: int, folder: Path, workers: int) -> None:
    """A process for each problem: its peak memory is then its own, and a hard crash loses only that one."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    running: dict[multiprocessing.process.BaseProcess, tuple[int, float]] = {}
    while waiting or running:
        while waiting and len(running) < workers:
            number = waiting.pop(0)
            process = context.Process(
                target=_trial, args=(number, seed, folder, source_digest()), daemon=True
            )
            process.start()
            running[process] = number, time.monotonic()
        wait([process.sentinel for process in running], timeout=5)
        for process, (number, began) in list(running.items()):
            overdue = time.monotonic() - began > PATIENCE
            if process.is_alive() and not overdue:
                continue
            process.kill()
            process.join()
            del running[process]
            if process.exitcode:
                outcome = Outcome.of(number, problem_number(number, seed))
                outcome.seconds, outcome.source = time.monotonic() - began, source_digest()
                outcome.flags.append((UNFINISHED if overdue else CRASH, f"exit code {process.exitcode}"))
                _write(folder, outcome)


def _trial(number: int, seed: int, folder: Path, source: str) -> None:
    outcome = run_trial(number, problem_number(number, seed))
    outcome.source = source
    _write(folder, outcome)


def _write(folder: Path, outcome: Outcome) -> None:
    write_text(folder / f"{outcome.number}.json", json.dumps(asdict(outcome)))


def read_outcome(folder: Path, number: int) -> Outcome | None:
    file = folder / f"{number}.json"
    return Outcome(**json.loads(file.read_text())) if file.exists() else None


@cache
def source_digest() -> str:
    """A digest of the package and of the survey."""
    roots = Path(deepfid.__file__).parent, Path(__file__).parent
    files = sorted(file for root in roots for file in root.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
