"""Large batches of the exact method and of calibration, on the device that was asked for.

The steps between batches are small and branch on the data, so they stay on the CPU, as do the random numbers.
A seed therefore gives the same proposals and simulated data on every device.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from deepfid.base.devices import CPU_CHUNK_VALUES, chunk_values, resolve_device, reuse_memory
from deepfid.base.seeds import Random, rewound
from deepfid.models.calling import Placement

logger = logging.getLogger(__name__)

LARGE = 1_000_000  # values in a batch: about where a CPU's arithmetic costs more than the calls that start it
TRIED = slice(4)  # the part of each batch that runs on both devices
# Given a slice of its batch, this returns some tensors, of which the first is compared.
Work = Callable[[slice], Sequence[Tensor]]


@dataclass
class _Scope:
    device: torch.device
    usable: bool  # whether a large batch may still be sent there
    room: int = 1  # how many times larger than the CPU's a batch may be


_SCOPE: ContextVar[_Scope | None] = ContextVar("offload", default=None)


class _BatchPlacement(Placement):
    """Places a whole batch on the device. NumPy gets a copy, so a step in SciPy does not prevent that."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.numpy, Tensor.__array__):
            return func(self._place(args[0]).cpu(), *args[1:], **(kwargs or {}))
        return super().__torch_function__(func, types, args, kwargs)


@contextmanager
def large_batches_on(name: str | torch.device) -> Iterator[None]:
    reuse_memory()
    device = resolve_device(name)
    token = _SCOPE.set(_Scope(device, usable=device.type != "cpu"))
    try:
        yield
    finally:
        _SCOPE.reset(token)


def roomy(rows: int) -> int:
    """The rows to take at once, given those that suit the CPU's cache."""
    return rows if (scope := _SCOPE.get()) is None else rows * scope.room


def offloaded(work: Work, values: float, tolerance: float, rng: Random | None = None) -> Sequence[Tensor]:
    """Run the whole batch: on the device if it is large, and a trial part there agrees with the CPU."""
    scope = _SCOPE.get()
    if scope is not None and scope.usable and values >= LARGE:
        with rewound(rng):  # This also fills any cache with tensors that the CPU can use later.
            expected = work(TRIED)[0]
        try:
            with rewound(rng):
                trial = _on_device(scope, work, TRIED, 1)[0]
            if torch.allclose(trial.double(), expected.double(), atol=tolerance, equal_nan=True):
                room = max(chunk_values(scope.device) // CPU_CHUNK_VALUES, 1)
                with rewound(rng, only_on_failure=True):
                    return _on_device(scope, work, slice(None), room)
            cause = "its results differ there"
        except Exception as error:  # Such as a full memory. A fault of the model recurs below.
            cause = str(error)
        scope.usable = False
        logger.info("This work runs on the CPU, not on %s: %s", scope.device, cause)
    return work(slice(None))


def _on_device(scope: _Scope, work: Work, part: slice, room: int) -> list[Tensor]:
    device = torch.empty(0, device=scope.device).device  # With its index, as tensors report it.
    token = _SCOPE.set(_Scope(device, usable=False, room=room))
    try:
        # A placement follows writes by their versions, which inference mode does not count.
        with torch.inference_mode(False), torch.no_grad():
            results = _BatchPlacement(device, promote=False).run(lambda: work(part), ())
    finally:
        _SCOPE.reset(token)
    return [tensor.cpu() for tensor in results]
