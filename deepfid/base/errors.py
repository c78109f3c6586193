"""The errors that deepfid raises. Each names a cause and a remedy, and has its own exit code."""

import difflib
from collections.abc import Iterable

from deepfid.base.spelling import respell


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


def suggest(name: str, known: Iterable[str]) -> str:
    """A remedy for an unknown name: the nearest known one, or else the choices."""
    choices = [str(choice) for choice in known]
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    more = ", ..." if len(choices) > 20 else ""
    return f"Choose from: {', '.join(choices[:20])}{more}."
