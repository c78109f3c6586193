"""The errors that deepfid raises. Each names a cause and a remedy, and has its own exit code."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from deepfid.base.spelling import respell

# A failed allocation, in the words of PyTorch, C++, CUDA's libraries and the loader of shared libraries.
_NO_MEMORY = re.compile(
    r"can(no|')t allocate memory|(out of|not enough) memory|bad_alloc|ALLOC_FAILED|failed to map segment",
    re.I,
)


class DeepfidError(Exception):
    """Base of every error that deepfid raises on purpose.

    Attributes:
        cause: what went wrong.
        remedy: what to do about it.
        exit_code: the status with which a command then ends.

    Examples:
        >>> try:
        ...     deepfid.fit_family("weibul", [1.2, 0.7, 2.1])
        ... except deepfid.DeepfidError as error:
        ...     print(error.exit_code, error.remedy)
        2 Did you mean 'weibull'?
    """

    exit_code = 1

    def __init__(self, cause: str, remedy: str) -> None:
        remedy = respell(remedy)
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __reduce__(self) -> tuple[type["DeepfidError"], tuple[str, str]]:
        return type(self), (self.cause, self.remedy)  # so that a worker's remedy is spelt for this caller

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}"


class InputError(DeepfidError, ValueError):
    """A data file, formula, argument or setting cannot be used.

    Examples:
        >>> deepfid.Parameter(-1, lower=0)
        Traceback (most recent call last):
        deepfid.base.errors.InputError: The start -1 is on or outside the bounds...
    """

    exit_code = 2


class ModelError(DeepfidError, ValueError):
    """The simulator misbehaves, or the method does not apply to it.

    Examples:
        >>> from torch.distributions import Normal
        >>> deepfid.Model(lambda z: z, Normal(0.0, 1.0), {})
        Traceback (most recent call last):
        deepfid.base.errors.ModelError: The model has no free parameter...
    """

    exit_code = 3


class SamplingError(DeepfidError, RuntimeError):
    """The work ran within its budget but gave nothing that supports an interval.

    Examples:
        >>> from deepfid.models.builtin import laplace
        >>> deepfid.infer(laplace(4), [1, 2, 4, 8], "afc", eps=1e-9, max_proposals=1000, sequential=False)
        Traceback (most recent call last):
        deepfid.base.errors.SamplingError: ...
    """

    exit_code = 4


class StorageError(DeepfidError):
    """A stored file cannot be written or read, or does not belong to this model.

    Examples:
        >>> deepfid.read_run("nowhere")
        Traceback (most recent call last):
        deepfid.base.errors.StorageError: nowhere holds no finished run...
    """

    exit_code = 5


class OutOfMemoryError(InputError, MemoryError):
    """The work needs more memory than the machine or the GPU has free."""


def memory_error(error: BaseException | None) -> OutOfMemoryError | None:
    """The error to raise instead, if this one is a failed allocation or was caused by one."""
    if error is None or isinstance(error, OutOfMemoryError):
        return error
    if isinstance(error, DeepfidError):
        return memory_error(error.__cause__)
    worded = isinstance(error, RuntimeError | OSError | ImportError) and _NO_MEMORY.search(str(error))
    if not (worded or isinstance(error, MemoryError)):
        return None
    if "CUDA" in str(error):
        return OutOfMemoryError("Memory ran out on the GPU.", 'Free some, or use device="cpu".')
    return OutOfMemoryError("Memory ran out.", "Use fewer rows, draws or workers, or allow more memory.")


def raise_if_memory(error: BaseException) -> None:
    """Raise OutOfMemoryError if this is a failed allocation, before a handler blames the user's function."""
    named = memory_error(error)
    if named is error:
        raise error
    if named is not None:
        raise named from error


@contextmanager
def naming_memory() -> Iterator[None]:
    """Turn a failed allocation into OutOfMemoryError. Use it as a context manager or a decorator."""
    try:
        yield
    except Exception as error:
        raise_if_memory(error)
        raise


def suggest(name: str, known: Iterable[str]) -> str:
    """A remedy for an unknown name: the nearest known one, or else the choices."""
    choices = [str(choice) for choice in known]
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    more = ", ..." if len(choices) > 20 else ""
    return f"Choose from: {', '.join(choices[:20])}{more}."
