"""How to call a user's function of a batch: the simulator, the summary, the distance or the inverse.

It may be written for torch or NumPy, for a batch or for one draw, and may close over tensors of any device
and precision. The calling style is chosen once, on a small sample. A style that changes the batch, the
precision or the device is accepted only if it reproduces the unmodified call on that sample.
"""

import logging
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from enum import Enum, auto
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from deepfid.base.errors import DeepfidError, ModelError, raise_if_memory

logger = logging.getLogger(__name__)

# Vectorised and scalar code round differently, by up to this share of a result's size.
_DOUBLE_TOLERANCE, _SINGLE_TOLERANCE = 1e-11, 1e-5
# A function may magnify float32's rounding. Changing its arguments by two ulps shows by how much.
_SINGLE_NUDGE = 2.0**-22
# The multiple of that change to tolerate, since the rounding errors of many operations add up.
_NUDGES_ALLOWED = 16
# Another device rounds float32 constants differently, but by less than this share of the draws' spread.
_SPREAD_ALLOWED = 1e-2
# These make buffers as large as the batch, which are better made on the device than copied there.
_BUFFERS = (torch.zeros, torch.ones, torch.empty, torch.full)
_TO_NUMBERS = (Tensor.__float__, Tensor.item, Tensor.tolist, torch.tensor)


class Style(Enum):
    """The ways to call a function, in the order tried. All but the first pass copies of the arguments."""

    TORCH = auto()
    PROMOTED = auto()  # with its float32 tensors in float64
    NUMPY = auto()
    DETACHED = auto()  # on the CPU, without gradients
    PROMOTED_DETACHED = auto()
    ROWS = auto()  # NumPy, one draw at a time
    SINGLE = auto()  # with float32 arguments

    @property
    def differentiable(self) -> bool:
        return self in (Style.TORCH, Style.PROMOTED, Style.SINGLE)

    @property
    def promoted(self) -> bool:
        return self in (Style.PROMOTED, Style.PROMOTED_DETACHED)


class Placement(TorchFunctionMode):
    """Runs one call on `device`, and in float64 if `promote`, whatever tensors the function uses.

    It moves memory, not tensors. Each storage gets one replica, and every tensor on it becomes the same view
    of that replica, so a write through one name is seen through all. Modified replicas are copied back.
    """

    def __init__(self, device: torch.device, promote: bool) -> None:
        super().__init__()
        self.device, self.promote = device, promote
        # Each entry holds its original, so that no other object can take the id.
        self._replicas: dict[tuple[int, torch.dtype], tuple[Tensor, Tensor, int]] = {}
        self._views: dict[int, tuple[Tensor, Tensor]] = {}

    def run(self, function: Callable[..., Any], arguments: Sequence[Tensor]) -> Any:
        with self:
            result = function(*arguments)
        for memory, replica, version in self._replicas.values():
            if replica._version != version:
                memory.detach().copy_(replica.detach())
        return self._views[id(result)][1] if id(result) in self._views else result

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = {key: self._place(item) for key, item in (kwargs or {}).items()}
        if func in _BUFFERS and kwargs.get("device") is None:
            kwargs["device"] = self.device
        return func(*self._place(args), **kwargs)

    def _place(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._place(item) for item in value)
        if not isinstance(value, Tensor):
            return value
        dtype = torch.float64 if self.promote and value.dtype == torch.float32 else value.dtype
        if value.dtype == dtype and value.device == self.device:
            return value
        if id(value) not in self._views:
            self._views[id(value)] = value, self._view(value, dtype)
        return self._views[id(value)][1]

    def _view(self, value: Tensor, dtype: torch.dtype) -> Tensor:
        if value.layout != torch.strided:
            return value.to(self.device, dtype)
        storage = value.untyped_storage()
        key = id(storage), value.dtype
        if key not in self._replicas:
            memory = value.as_strided((storage.nbytes() // value.element_size(),), (1,), 0)
            # The host need not wait for an upload.
            replica = memory.to(self.device, dtype, non_blocking=self.device.type != "cpu")
            self._replicas[key] = memory, replica, replica._version
        return self._replicas[key][1].as_strided(value.shape, value.stride(), value.storage_offset())


class _KeepGradients(TorchFunctionMode):
    """Raises if a function turns a tensor that requires a gradient into numbers, as math.exp does."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        from_list = func is torch.as_tensor and args and not isinstance(args[0], Tensor)
        if (func in _TO_NUMBERS or from_list) and _requires_grad(args):
            raise TypeError("it takes plain numbers out of its arguments")
        return func(*args, **(kwargs or {}))


class UserFunction(ABC):
    """A function of tensors that each have a row for every draw. `settle` must come before any call."""

    # Scalar code raises these where array code returns NaN.
    invalid: tuple[type[Exception], ...] = ()
    # The rows of the sample that are run again in batches of their own.
    smaller_batches: tuple[list[int], ...] = ([-1, 1],)

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function, self.name = function, name
        self.style = Style.TORCH
        self.size = 0  # the number of values that it gives for each draw
        self.rounding = torch.finfo(torch.float64).eps
        self._sample: Sequence[Tensor] = ()
        self._keeps_buffer = False  # Gradients through it would reach back into earlier calls.
        self._runs_on: dict[torch.device, bool] = {}

    @property
    def title(self) -> str:
        """How a message names the function."""
        return f"The {self.name} function"

    @property
    @abstractmethod
    def usage(self) -> str:
        """How it must be written: the remedy for a call that fails."""

    @abstractmethod
    def _apply(self, *arguments: Any) -> Any:
        """Call it on tensors or arrays: a batch, or one draw."""

    @abstractmethod
    def _shape_flaw(self, style: Style, shape: torch.Size, first: Tensor) -> ModelError | None:
        """What is wrong with a result's shape, given the first argument. Raises if no style can help."""

    def settle(self, *sample: Tensor) -> None:
        """Find the first style that works, from a few different draws on the CPU."""
        failures: list[ModelError] = []
        for style in Style:
            if style.differentiable and self._keeps_buffer:
                continue
            # Styles that do not suit the function draw warnings from torch and NumPy.
            with warnings.catch_warnings(action="ignore"):
                try:
                    output, again = self._run_twice(style, sample)
                except Exception as error:
                    failure = error if isinstance(error, ModelError) else self._failure(error)
                    failure.__cause__ = None if failure is error else error
                    failures.append(failure)
                    continue
                flaw = self._shape_flaw(style, output.shape, sample[0])
                flaw = flaw or self._value_flaw(style, sample, output, again)
            if flaw is None:
                self.style, self.size, self._sample = style, output[0].numel(), sample
                if output.dtype == torch.float32 or style is Style.SINGLE:
                    self.rounding = torch.finfo(torch.float32).eps
                return
            failures.insert(0, flaw)
        raise failures[0]

    def trust(self, size: int, *sample: Tensor) -> None:
        """In place of `settle`, for the package's own torch code, which gives `size` values for a draw."""
        self.size, self._sample = size, sample

    def _failure(self, error: Exception) -> ModelError:
        return ModelError(f"{self.title} {failed_with(error)}.", self.usage)

    def _evaluate(self, arguments: Sequence[Tensor]) -> Tensor:
        """The result in float64, on the device of the arguments."""
        device = arguments[0].device
        if self.style.differentiable and device.type != "cpu" and not self._agrees_on(device):
            arguments = [argument.cpu() for argument in arguments]
        try:
            return self._run(self.style, arguments).to(device, torch.float64)
        except DeepfidError:
            raise
        except Exception as error:
            raise self._failure(error) from error

    def _run(self, style: Style, arguments: Sequence[Tensor]) -> Tensor:
        if style in (Style.NUMPY, Style.ROWS):
            arrays = [argument.detach().cpu().numpy().copy() for argument in arguments]
            with np.errstate(all="ignore"):
                result = self._apply(*arrays) if style is Style.NUMPY else self._by_row(arrays)
            return torch.tensor(np.ascontiguousarray(result))
        if not style.differentiable:
            arguments = [argument.detach().cpu() for argument in arguments]
        if style is not Style.TORCH:
            dtype = torch.float32 if style is Style.SINGLE else torch.float64
            arguments = [argument.to(dtype).clone() for argument in arguments]
        with nullcontext() if style.differentiable else torch.no_grad():
            if style.promoted or arguments[0].device.type != "cpu":
                output = Placement(arguments[0].device, style.promoted).run(self._apply, arguments)
            else:
                output = self._apply(*arguments)
        if not style.differentiable:
            output = torch.as_tensor(output).detach()
        if not isinstance(output, Tensor):
            raise TypeError(f"it returned a {type(output).__name__}, not an array with a row for each draw")
        return output if style is Style.TORCH else output.clone()

    def _by_row(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        rows = []
        for row in zip(*arrays, strict=True):
            try:
                rows.append(np.asarray(self._apply(*row), dtype=float).copy())
            except self.invalid:
                if not self.size:
                    raise
                rows.append(np.full(self.size, np.nan))
        return np.stack(rows)

    def _run_twice(self, style: Style, sample: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Two results for the sample. Raises if the function overwrites its arguments or reuses a buffer."""
        passed = [argument.clone() for argument in sample]
        with torch.enable_grad():
            output = self._run(style, passed)
            if not all(map(_same, passed, sample)):
                raise TypeError("it writes into its arguments")
            if style.differentiable:
                with _KeepGradients():
                    self._run(style, [argument.clone().requires_grad_() for argument in sample])
            again = self._run(style, [argument.clone() for argument in sample])
        shares_storage = again.untyped_storage() is output.untyped_storage() and output.numel()
        if again.requires_grad != output.requires_grad or shares_storage:
            self._keeps_buffer = True
            raise TypeError("it keeps its results in a buffer from call to call")
        return output.detach(), again.detach()

    def _value_flaw(
        self, style: Style, sample: Sequence[Tensor], output: Tensor, again: Tensor
    ) -> ModelError | None:
        if not _same(output, again):
            raise ModelError(
                f"{self.title} has hidden randomness: the same arguments gave two results.",
                "Take every random value from z, and declare it in the model's noise. If the simulator must "
                "draw its own, write it as f(rng, ...) for a NumPy generator, and give the model noise=None.",
            )
        for rows in self.smaller_batches:
            smaller = [argument[rows] for argument in sample]
            try:
                alone = self._run(style, smaller).detach()
            except Exception as error:
                return self._failure(error)
            if not _same(output[rows], alone):
                return ModelError(
                    f"{self.title} mixes the draws of a batch: a row's output depends on the other rows.",
                    "Index and reduce along the last axis only, as in z[..., 0] or z.sum(-1, keepdim=True).",
                )
        if style.promoted and not self._promotion_agrees(style, sample):
            return ModelError(
                f"{self.title} gives other results once its float32 tensors are made float64.",
                "Make every tensor in it with dtype=torch.float64.",
            )
        return None

    @torch.no_grad()
    def _promotion_agrees(self, style: Style, sample: Sequence[Tensor]) -> bool:
        """Compare with the plain call, in a precision and on a device that the function takes as it is."""
        sample = [argument.float().double() for argument in sample]

        def plain(place: str, dtype: torch.dtype, factor: float) -> Tensor:
            return self._apply(*((factor * part).to(place, dtype) for part in sample)).cpu().clone()

        for place in ("cpu", "cuda"):
            for dtype in (torch.float64, torch.float32):
                try:
                    expected, nudged = plain(place, dtype, 1), plain(place, dtype, 1 + _SINGLE_NUDGE)
                except Exception:
                    continue
                promoted = self._run(style, sample)
                change = (nudged.double() - expected.double()).abs()
                if promoted.shape != expected.shape:
                    return False
                # Values that overflow in float32 are not compared.
                expected = expected.double().where(expected.isfinite(), promoted)
                magnified = _as_rows(change.nan_to_num(0, 0, 0)).amax(1, keepdim=True)
                slack = _SINGLE_TOLERANCE * _magnitude(promoted) + _NUDGES_ALLOWED * magnified
                return _same(promoted, expected, slack)
        return True  # No unmodified call works, so there is nothing to compare with.

    def _agrees_on(self, device: torch.device) -> bool:
        """Whether the device gives the CPU's results. It is tested once for each device."""
        if device not in self._runs_on:
            self._runs_on[device] = device.type == "meta"  # Meta tensors have no values to compare.
            with torch.no_grad(), suppress(Exception):
                expected = self._run(self.style, self._sample)
                on_device = self._run(self.style, [argument.to(device) for argument in self._sample]).cpu()
                spread = _SPREAD_ALLOWED * _as_rows(expected).nan_to_num(0, 0, 0).std(0)
                slack = (_SINGLE_TOLERANCE * _magnitude(expected)).minimum(spread)
                self._runs_on[device] = _same(expected, on_device, slack)
            if not self._runs_on[device]:
                logger.info(
                    "%s does not give its usual results on %s, so it runs on the CPU.", self.title, device
                )
        return self._runs_on[device]


def failed_with(error: Exception) -> str:
    """What a user's function raised, for a message. Running out of memory is not its fault, and is raised."""
    raise_if_memory(error)
    return f"failed with {type(error).__name__}: {str(error).rstrip('.')}"


def _requires_grad(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_requires_grad, value))
    return isinstance(value, Tensor) and value.requires_grad


def _as_rows(values: Tensor) -> Tensor:
    return values.double().reshape(len(values), -1)


def _magnitude(values: Tensor) -> Tensor:
    """The scale of each value's rounding error: its own size, plus the mean size in its draw."""
    sizes = _as_rows(values).nan_to_num(0, 0, 0).abs()
    return sizes + sizes.mean(1, keepdim=True)


def _same(first: Tensor, second: Tensor, slack: Tensor | float = 0.0) -> bool:
    """Equal, but for rounding and `slack`."""
    if first.shape != second.shape:
        return False
    tolerance = _SINGLE_TOLERANCE if first.dtype == torch.float32 else _DOUBLE_TOLERANCE
    first, second = _as_rows(first), _as_rows(second)
    close = ((first - second).abs() <= tolerance * _magnitude(first) + slack) | (first == second)
    return bool((close | (first.isnan() & second.isnan())).all())
