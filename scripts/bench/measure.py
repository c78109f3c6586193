"""Timing, in CPU seconds on one thread, and the check that goes with each timing."""

import gc
import logging
import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import torch

from scripts.reference_cases import DATA

Rows = list[dict[str, Any]]
T = TypeVar("T")


class WrongAnswer(Exception):
    """A fast wrong answer does not count."""


class Absent(Exception):
    """A peer or a data set is not here, so the benchmark is skipped."""


@contextmanager
def skipped_if_absent(name: str) -> Iterator[None]:
    try:
        yield
    except Absent as error:
        print(f"{name}: skipped, because {error}")
    except ModuleNotFoundError as error:
        if str(error.name).startswith(("deepfid", "experiments", "scripts")):
            raise
        print(f"{name}: skipped, because {error.name} is not installed")


def prepare() -> None:
    torch.set_num_threads(1)
    logging.getLogger("deepfid").setLevel(logging.ERROR)


def public(name: str = "") -> Path:
    """A file among the public data beside the checkout."""
    if not (DATA / name).exists():
        raise Absent(f"{DATA / name} is absent")
    return DATA / name


def table(name: str) -> pd.DataFrame:
    return pd.read_csv(public(f"{name}.csv"))


def timed(work: Callable[..., T], *arguments: Any, **options: Any) -> tuple[T, float]:
    """The garbage collector sees new objects only: one pass over the peers' imports outlasts a fit."""
    gc.freeze()
    try:
        start = time.process_time()
        return work(*arguments, **options), time.process_time() - start
    finally:
        gc.unfreeze()


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise WrongAnswer(otherwise)


def alone(work: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """The result of work in a new process, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, get_context("spawn"), prepare) as pool:
        return pool.submit(work, *arguments).result(timeout=3600), pool.submit(_peak_megabytes).result()


def _peak_megabytes() -> float:
    # On Linux, getrusage would also count what the parent held when it started this process.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
