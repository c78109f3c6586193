"""Timing, in CPU seconds on one thread, and the check that goes with each timing."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

Rows = list[dict[str, Any]]
T = TypeVar("T")


class WrongAnswer(Exception):
    """A fast wrong answer does not count."""


def timed(work: Callable[..., T], *arguments: Any, **options: Any) -> tuple[T, float]:
    start = time.process_time()
    result = work(*arguments, **options)
    return result, time.process_time() - start


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise WrongAnswer(otherwise)
