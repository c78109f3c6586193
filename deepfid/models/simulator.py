"""A user's generating function behind one calling convention.

`Simulator` finds out how the function is written by calling it, and refuses one whose output has the wrong
shape, mixes draws or hides randomness.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import ModelError
from deepfid.models.calling import Style, UserFunction
from deepfid.models.parameter import Parameter


class Simulator(UserFunction):
    """Calls `function(z, **parameters)` on z (N, n), each scalar as (N, 1) and each vector as (N, k)."""

    invalid = (ArithmeticError, ValueError)
    first_argument = "z"  # its name in messages

    def __init__(self, function: Callable[..., Any], parameters: Mapping[str, Parameter], name: str) -> None:
        super().__init__(function, name)
        self.free = tuple(key for key, item in parameters.items() if not item.fixed)
        self.fixed = {key: item.start for key, item in parameters.items() if item.fixed}
        self.vectors = {key: len(item.start) for key, item in parameters.items() if item.is_vector}
        self.widths = [self.vectors.get(key, 1) for key in self.free]  # the columns of theta that each takes
        self.calls = 0
        self._check_signature()

    @property
    def title(self) -> str:
        return f"The simulator {self.name}"

    @property
    def usage(self) -> str:
        vectors = "".join(f"{name} of shape (batch, {size}), " for name, size in self.vectors.items())
        scalars = f", {vectors}and any other" if vectors else " and each"
        takes = f"z of shape (batch, n){scalars} parameter of shape (batch, 1)"
        return f"It must take {takes}, and return (batch, m)."

    @property
    def differentiable(self) -> bool:
        return self.style.differentiable

    def __call__(self, z: Tensor, columns: Sequence[Tensor]) -> Tensor:
        if not len(z):
            return z.new_empty(0, self.size)
        self.calls += len(z)
        output = self._evaluate([z, *columns])
        if output.shape != (len(z), self.size):
            raise self._wrong_shape(output.shape, z, self.size)
        return output

    def learn_style(self, z: Tensor, theta: Tensor) -> None:
        """Decide how to call the function, from a few draws z (N, n) and theta (N, p)."""
        self.settle(z, *theta.split(self.widths, 1))

    def _apply(self, *arguments: Any) -> Any:
        """Call it with z or a generator, and then the columns of theta."""
        source, *columns = arguments
        named = dict(zip(self.free, columns, strict=True))
        named |= {name: _repeated(value, columns[0]) for name, value in self.fixed.items()}
        if columns[0].ndim == 1:  # One draw, whose scalars are plain numbers.
            named = {name: value if name in self.vectors else value[0] for name, value in named.items()}
        return self.function(source, **named)

    def _shape_flaw(self, style: Style, shape: torch.Size, z: Tensor) -> ModelError | None:
        if len(shape) == 2 and shape[0] == len(z) and shape[1]:
            return None
        flaw = self._wrong_shape(shape, z, "m")
        # Transposed or padded output is a mistake in a batched function, not a function of one draw.
        if (len(shape) > 1 and len(z) in shape) or (style is Style.TORCH and len(shape) == 1):
            raise flaw
        return flaw

    def _check_signature(self) -> None:
        names = [*self.free, *self.fixed]
        arguments = ", ".join([self.first_argument, *names])
        expected = f"Write it as f({arguments}), with the names of the model's parameters."
        try:
            inspect.signature(self.function).bind(None, **dict.fromkeys(names))
        except TypeError as error:
            raise ModelError(f"{self.title} cannot be called: {error}.", expected) from None
        except ValueError:
            pass  # A compiled function has no signature to read.

    def _wrong_shape(self, shape: torch.Size, z: Tensor, size: int | str) -> ModelError:
        return ModelError(
            f"{self.title} returned shape {tuple(shape)} for z of shape {tuple(z.shape)}; "
            f"expected (batch, m) = ({len(z)}, {size}).",
            "Return one row of m observations for each row of z.",
        )


def _repeated(value: float | tuple[float, ...], column: Any) -> Any:
    """A fixed value, as a tensor or array with a row for each row of a free one."""
    rows = (*column.shape[:-1], 1)
    if not isinstance(column, Tensor):
        return np.tile(value, rows)
    return column.new_tensor(value).repeat(rows) if isinstance(value, tuple) else column.new_full(rows, value)
