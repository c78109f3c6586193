"""Run problems in processes of their own, and keep each outcome as a file."""

import hashlib
import json
import multiprocessing
import resource
import signal
from dataclasses import asdict
from functools import cache
from multiprocessing.connection import wait
from pathlib import Path

import deepfid
from deepfid.base.atomic import write_text
from scripts.survey.kinds import problem_number
from scripts.survey.trial import CRASH, UNFINISHED, Outcome, run_trial

# Each trial is forked from a process that has these already, so that their imports are not timed.
PRELOADED = [
    __name__,
    "deepfid.results.fit_curve",
    "deepfid.results.family_fit",
    "scipy.optimize",
]


def run_problems(waiting: list[int], seed: int, folder: Path, workers: int, patience: int) -> None:
    """A process for each problem: its peak memory is then its own, and a hard crash loses only that one."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    running: dict[multiprocessing.process.BaseProcess, int] = {}
    while waiting or running:
        while waiting and len(running) < workers:
            number = waiting.pop(0)
            arguments = number, seed, folder, source_digest(), patience
            process = context.Process(target=_trial, args=arguments, daemon=True)
            process.start()
            running[process] = number
        wait([process.sentinel for process in running])
        for process in [process for process in running if not process.is_alive()]:
            number = running.pop(process)
            if process.exitcode:
                _write(folder, _lost(number, seed, process.exitcode, patience))


def _lost(number: int, seed: int, exit_code: int, patience: int) -> Outcome:
    outcome = Outcome.of(number, problem_number(number, seed))
    outcome.source = source_digest()
    if exit_code == -signal.SIGXCPU:
        outcome.seconds, outcome.flags = patience, [(UNFINISHED, f"stopped after {patience} CPU seconds")]
    else:
        outcome.flags = [(CRASH, f"the process ended with code {exit_code}")]
    return outcome


def _trial(number: int, seed: int, folder: Path, source: str, patience: int) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (patience, patience + 1))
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
