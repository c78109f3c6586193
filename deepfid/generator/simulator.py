"""A user's generating function behind one calling convention.

The function may be written for torch or NumPy, for a batch or for one draw. `Simulator` finds out which
by calling it, and refuses one whose output has the wrong shape, mixes draws or hides randomness.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from deepfid.base.errors import DeepfidError, ModelError

# In the order tried. "promoted" is torch with the function's float32 constants cast to float64, and with
# copies of the arguments, which it may overwrite.
STYLES = ("torch", "promoted", "numpy", "detached", "rows")


class Placement(TorchFunctionMode):
    """Carries the constants that a function closes over to the inputs' device and precision."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*self._place(args), **{key: self._place(item) for key, item in (kwargs or {}).items()})

    def _place(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._place(item) for item in value)
        if not isinstance(value, Tensor):
            return value
        return value.to(self.device, torch.float64 if value.dtype == torch.float32 else value.dtype)


class Simulator:
    """Calls `function(z, **parameters)` on z (N, n) and one (N, 1) column per free parameter."""

    def __init__(
        self, function: Callable[..., Any], free: Sequence[str], fixed: Mapping[str, float], name: str
    ) -> None:
        self.function, self.free, self.fixed, self.name = function, tuple(free), dict(fixed), name
        self.style = ""
        self.size = 0
        self.calls = 0
        self.rounding = torch.finfo(torch.float64).eps
        self._check_signature()

    @property
    def differentiable(self) -> bool:
        return self.style in ("torch", "promoted")

    def __call__(self, z: Tensor, columns: Sequence[Tensor]) -> Tensor:
        if not len(z):
            return z.new_empty(0, self.size)
        self.calls += len(z)
        try:
            output = self._run(self.style, z, columns)
        except (DeepfidError, MemoryError):
            raise
        except Exception as error:
            raise self._failure(error) from error
        if output.shape != (len(z), self.size):
            raise self._wrong_shape(output.shape, z, self.size)
        return output.to(z.device, torch.float64)

    def learn_style(self, z: Tensor, theta: Tensor) -> None:
        """Settle how to call the function, from a few draws z (N, n) and theta (N, p)."""
        failures: list[ModelError] = []
        for style in STYLES:
            tracked = theta.clone().requires_grad_(style in ("torch", "promoted"))
            try:
                with torch.enable_grad(), warnings.catch_warnings():
                    # Torch only warns when a number is taken out of a tracked tensor, as by math.exp.
                    warnings.filterwarnings("error", "Converting a tensor with requires_grad")
                    noise = z.clone().requires_grad_(tracked.requires_grad)
                    output = self._run(style, noise, tracked.split(1, 1))
            except Exception as error:
                failures.append(error if isinstance(error, ModelError) else self._failure(error))
                failures[-1].__cause__ = None if error is failures[-1] else error
                continue
            if output.ndim == 2 and len(output) == len(z) and output.shape[1]:
                flaw = self._flaw(style, z, theta, output.detach())
            else:
                flaw = self._wrong_shape(output.shape, z, "m")
                # Transposed or padded output is a slip in a batched function, not a function of one draw.
                if output.ndim > 1 and len(z) in output.shape:
                    raise flaw
            if flaw is None:
                self.style, self.size = style, output.shape[1]
                if output.dtype == torch.float32:
                    self.rounding = torch.finfo(torch.float32).eps
                return
            if style == "torch" and output.ndim == 1:
                raise flaw
            failures.insert(0, flaw)
        raise failures[0]

    def _flaw(self, style: str, z: Tensor, theta: Tensor, output: Tensor) -> ModelError | None:
        again = self._run(style, z.clone(), theta.split(1, 1))
        if not _same(output, again):
            raise ModelError(
                f"The simulator {self.name} has hidden randomness: "
                "the same z and parameters gave two results.",
                "Take every random value from z, and declare it in the model's noise.",
            )
        picks = [len(z) - 1, 1]
        try:
            apart = self._run(style, z[picks], theta[picks].split(1, 1))
        except Exception as error:
            return self._failure(error)
        if apart.shape != output[picks].shape:
            return self._wrong_shape(apart.shape, z[picks], output.shape[1])
        if _same(output[picks], apart):
            return None
        return ModelError(
            f"The simulator {self.name} mixes the draws of a batch: "
            "a row's output depends on the other rows.",
            "Index and reduce along the last axis only, as in z[..., 0] or z.sum(-1, keepdim=True).",
        )

    def _run(self, style: str, z: Tensor, columns: Sequence[Tensor]) -> Tensor:
        if style == "rows":
            return self._run_rows(z, torch.cat(list(columns), 1))
        named: dict[str, Any] = dict(zip(self.free, columns, strict=True))
        named |= {name: z.new_full((len(z), 1), value) for name, value in self.fixed.items()}
        if style == "numpy":
            with np.errstate(all="ignore"):
                arrays = {name: _array(column) for name, column in named.items()}
                return torch.tensor(np.ascontiguousarray(self.function(_array(z), **arrays)))
        if style == "detached":
            named = {name: column.detach().cpu().clone() for name, column in named.items()}
            return torch.as_tensor(self.function(z.detach().cpu().clone(), **named))
        if style == "promoted":
            z, named = z.clone(), {name: column.clone() for name, column in named.items()}
        with Placement(z.device) if style == "promoted" or z.device.type != "cpu" else nullcontext():
            output = self.function(z, **named)
        if not isinstance(output, Tensor):
            raise TypeError(f"it returned a {type(output).__name__}, not an array of shape (batch, m)")
        return output

    def _run_rows(self, z: Tensor, theta: Tensor) -> Tensor:
        rows = []
        with np.errstate(all="ignore"):
            for noise, values in zip(_array(z), _array(theta), strict=True):
                named = dict(zip(self.free, values, strict=True)) | self.fixed
                try:
                    rows.append(np.asarray(self.function(noise, **named), dtype=float))
                except (ArithmeticError, ValueError):
                    # Scalar code raises where array code returns NaN: both mark an invalid proposal.
                    if not self.size:
                        raise
                    rows.append(np.full(self.size, np.nan))
        return torch.from_numpy(np.stack(rows))

    def _check_signature(self) -> None:
        names = [*self.free, *self.fixed]
        expected = f"Write it as f(z, {', '.join(names)}), with the names of the model's parameters."
        try:
            inspect.signature(self.function).bind(None, **dict.fromkeys(names))
        except TypeError as error:
            raise ModelError(f"The simulator {self.name} cannot be called: {error}.", expected) from None
        except ValueError:
            pass  # A compiled function has no signature to read.

    def _failure(self, error: Exception) -> ModelError:
        return ModelError(
            f"The simulator {self.name} failed with {type(error).__name__}: {str(error).rstrip('.')}.",
            "It must take z of shape (batch, "
            "n) and each parameter of shape (batch, 1), and return (batch, m).",
        )

    def _wrong_shape(self, shape: torch.Size, z: Tensor, size: int | str) -> ModelError:
        return ModelError(
            f"The simulator {self.name} returned shape {tuple(shape)} for z of shape {tuple(z.shape)}; "
            f"expected (batch, m) = ({len(z)}, {size}).",
            "Return one row of m observations for each row of z.",
        )


def _array(tensor: Tensor) -> np.ndarray:
    """A copy, since NumPy code often writes into its arguments."""
    return tensor.detach().cpu().numpy().copy()


def _same(first: Tensor, second: Tensor) -> bool:
    """Equal, but for the rounding that differs between vectorised and scalar code."""
    tolerance = 1e-5 if first.dtype == torch.float32 else 1e-11
    first, second = first.double(), second.double()
    size = first.nan_to_num(0, 0, 0).abs().mean(-1, keepdim=True)
    close = ((first - second).abs() <= tolerance * (size + first.abs())) | (first == second)
    return bool((close | (first.isnan() & second.isnan())).all())
