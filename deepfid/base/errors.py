"""The errors that deepfid raises. Each names a cause and a remedy, and has its own exit code."""

import difflib
from collections.abc import Iterable


class DeepfidError(Exception):
    """Base of every error that deepfid raises on purpose."""

    exit_code = 1

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}"


class InputError(DeepfidError, ValueError):
    """A data file, formula, argument or setting cannot be used."""

    exit_code = 2


class ModelError(DeepfidError, ValueError):
    """The simulator misbehaves, or the method does not apply to it."""

    exit_code = 3


class SamplingError(DeepfidError, RuntimeError):
    """The work ran within its budget but gave nothing that supports an interval."""

    exit_code = 4


class StorageError(DeepfidError):
    """A stored file cannot be written or read, or does not belong to this model."""

    exit_code = 5


def suggest(name: str, known: Iterable[str]) -> str:
    """A remedy for an unknown name: the nearest known one, or else the choices."""
    choices = [str(choice) for choice in known]
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    more = ", ..." if len(choices) > 20 else ""
    return f"Choose from: {', '.join(choices[:20])}{more}."
