"""An allocation that fails, which PyTorch reports as a RuntimeError like any other."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from deepfid.base.errors import DeepfidError, InputError

# In the words of PyTorch, C++, CUDA's libraries and the loader of shared libraries.
_NO_MEMORY = re.compile(
    r"can(no|')t allocate memory|(out of|not enough) memory|bad_alloc|ALLOC_FAILED|failed to map segment",
    re.I,
)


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
    """For a handler that would otherwise blame the user's function."""
    named = memory_error(error)
    if named is error:
        raise error
    if named is not None:
        raise named from error


@contextmanager
def naming_memory() -> Iterator[None]:
    """Around a piece of work, or as its decorator."""
    try:
        yield
    except Exception as error:
        raise_if_memory(error)
        raise
