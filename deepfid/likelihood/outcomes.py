"""In a batch, a data set that fails has its error in place of a result, and the others go on."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from deepfid.base.errors import DeepfidError

Item = TypeVar("Item")
Result = TypeVar("Result")


def each_of(
    items: Iterable[Item | DeepfidError], step: Callable[[Item], Result]
) -> list[Result | DeepfidError]:
    """Take a step for each item that has not failed yet."""
    outcomes: list[Result | DeepfidError] = []
    for item in items:
        try:
            outcomes.append(item if isinstance(item, DeepfidError) else step(item))
        except DeepfidError as error:
            outcomes.append(error)
    return outcomes


def all_of(
    items: Sequence[Item | DeepfidError], step: Callable[[list[Item]], Iterable[Result | DeepfidError]]
) -> list[Result | DeepfidError]:
    """As `each_of`, for a step that takes all those items as one batch."""
    pending = [item for item in items if not isinstance(item, DeepfidError)]
    results = iter(step(pending) if pending else ())
    return [item if isinstance(item, DeepfidError) else next(results) for item in items]


def raised(outcome: Result | DeepfidError) -> Result:
    """Return a result, or raise the error that stands in its place."""
    if isinstance(outcome, DeepfidError):
        raise outcome
    return outcome
