"""Taking values from users: their data, and the results of their summary and distance functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.errors import InputError, ModelError


def as_observations(x: Any) -> Tensor:
    """A list, array, tensor or column as a vector of finite float64 numbers."""
    numbers = "Give one flat list, array or column of numbers."
    if np.ma.is_masked(x):
        raise InputError("The data have masked values.", "Remove them, and their design points.")
    try:
        given = np.asarray(x.detach().cpu() if isinstance(x, Tensor) else x)
        if given.dtype.kind in "cmM":
            raise TypeError(f"their type is {given.dtype}")
        values = given.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data are not real numbers: {error}.", numbers) from None
    if sum(length > 1 for length in values.shape) > 1 or not values.size:
        raise InputError(f"The data have shape {values.shape}.", numbers)
    if values.size > limits.ROWS:
        raise InputError(
            f"{values.size:,} values is past the limit of {limits.ROWS:,}.", "Fit them in parts."
        )
    values = values.reshape(-1)
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        raise InputError(
            f"The data hold {values[bad[0]]} at index {bad[0]} ({len(bad)} in all are not finite).",
            "Remove those observations, and their design points.",
        )
    return torch.from_numpy(values)


def call_on_tensors(
    function: Callable[..., Any], role: str, *arguments: Tensor, scalar: bool = False
) -> Tensor:
    """Apply a function of data sets (..., m), be it for torch or NumPy, for a batch or for one.

    Returns (N, s) for the N data sets, or one number for each, in the batch's shape, when `scalar`.
    """
    batch = arguments[0].shape[:-1]
    rows = [argument.reshape(-1, argument.shape[-1]) for argument in arguments]
    count, problem = len(rows[0]), "it does not return one result for each data set"

    def with_numpy() -> Any:
        return function(*(part.detach().cpu().numpy() for part in rows))

    def one_by_one() -> Any:
        return np.stack(
            [function(*one) for one in zip(*(part.detach().cpu().numpy() for part in rows), strict=True)]
        )

    for attempt in (lambda: function(*rows), with_numpy, one_by_one):
        try:
            result = torch.as_tensor(attempt()).to(rows[0])
            if (
                result.ndim
                and len(result) == count
                and (attempt is one_by_one or _by_row(function, rows, result))
            ):
                return result.reshape(batch) if scalar else result.reshape(count, -1)
        except Exception as error:
            problem = f"{type(error).__name__}: {error}"
    raise ModelError(
        f"The {role} function failed: {problem}.", "Make it act along the last axis of its arguments."
    )


def _by_row(function: Callable[..., Any], rows: list[Tensor], result: Tensor) -> bool:
    """Whether the last data set gets the same result in a batch of its own: a wrong axis can fit by shape."""
    last = [part[-1:].detach() for part in rows]
    try:
        alone = function(*last)
    except Exception:
        alone = function(*(part.cpu().numpy() for part in last))
    alone = torch.as_tensor(alone).to(result)
    return alone.shape == result[-1:].shape and torch.allclose(alone, result[-1:], equal_nan=True)
