"""Taking values from users: their data, and the results of their summary, distance and inverse."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.errors import InputError, ModelError
from deepfid.models.calling import Style, UserFunction


def as_observations(x: Any) -> Tensor:
    """A list, array, tensor or column as a vector of finite float64 numbers."""
    remedy = "Give one flat list, array or column of numbers."
    if np.ma.is_masked(x):
        raise InputError("The data have masked values.", "Remove them, and their design points.")
    try:
        given = np.asarray(x.detach().cpu() if isinstance(x, Tensor) else x)
        if given.dtype.kind in "cmM":
            raise TypeError(f"their type is {given.dtype}")
        values = given.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data are not real numbers: {error}.", remedy) from None
    if sum(length > 1 for length in values.shape) > 1 or not values.size:
        raise InputError(f"The data have shape {values.shape}.", remedy)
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


class DataFunction(UserFunction):
    """A user's summary, distance or inverse: a function of data sets (..., m) that gives (..., size)."""

    # The observed data come alone, where a stray squeeze() can change the result.
    smaller_batches = ([-1, 1], [-1])
    usage = "Make it act along the last axis of its arguments."

    def __init__(self, function: Callable[..., Any], role: str, *sample: Tensor) -> None:
        super().__init__(function, role)
        self.settle(*sample)

    def __call__(self, *arguments: Tensor) -> Tensor:
        batch = arguments[0].shape[:-1]
        rows = [argument.reshape(-1, argument.shape[-1]) for argument in arguments]
        if not len(rows[0]):
            return rows[0].new_empty(*batch, self.size)
        output = self._evaluate(rows)
        if output.numel() != len(rows[0]) * self.size:
            change = ValueError(f"it gave {self.size} values for each data set before, but not now")
            raise self._failure(change)
        return output.reshape(*batch, self.size)

    def _apply(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def _shape_flaw(self, style: Style, shape: torch.Size, first: Tensor) -> ModelError | None:
        if shape[:1] == first.shape[:1] and shape.numel():
            return None
        return self._failure(ValueError("it does not return one result for each data set"))


class InverseFunction(DataFunction):
    """An inverse may return its parameters joined, in a sequence, or by name."""

    def __init__(self, function: Callable[..., Any], names: Sequence[str], *sample: Tensor) -> None:
        self.names = names
        super().__init__(function, "inverse", *sample)

    def _apply(self, *arguments: Any) -> Any:
        result, batch = self.function(*arguments), arguments[0].shape[:-1]
        if isinstance(result, Mapping):
            # A vector may come whole, under the name that its elements share.
            keys = (name if name in result else (name.rpartition("[")[0] or name) for name in self.names)
            result = [result[key] for key in dict.fromkeys(keys)]
        parts = result if isinstance(result, list | tuple) else [result]
        if all(isinstance(part, Tensor) for part in parts):
            return torch.cat([part.reshape(*batch, -1) for part in parts], -1)
        return np.concatenate([np.reshape(part, (*batch, -1)) for part in parts], -1)
