"""Where the work runs: the device, how much it takes at once, and the number of threads."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch

from deepfid.base.errors import InputError

CPU = torch.device("cpu")
# A CPU is fastest on chunks that stay in its cache.
CPU_CHUNK_VALUES = 300_000
# A GPU's memory for each value of a chunk: 8 bytes, about 16 temporaries, and three quarters left free.
GPU_BYTES_PER_VALUE = 8 * 16 * 4
# Just under the largest freed block that raises glibc's mmap threshold; see M_MMAP_THRESHOLD in mallopt(3).
REUSED_BYTES = 30_000_000


def resolve_device(name: str | torch.device) -> torch.device:
    """The device for "auto", "cpu", "cuda" or "cuda:N". A torch device passes as it is."""
    if isinstance(name, torch.device):
        return name
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if not re.fullmatch(r"cpu|cuda(:\d{1,2})?", str(name)):
        raise InputError(f"device is {name!r}.", "Choose from: auto, cpu, cuda, cuda:N.")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device is {name!r}, but PyTorch finds {torch.cuda.device_count()} CUDA devices here.",
            'Use device="cpu" or device="auto", or install a CUDA build of PyTorch.',
        )
    return device


def chunk_values(device: torch.device) -> int:
    """How many values to work on at once. It follows total memory, not free, so that a seed reproduces."""
    if device.type != "cuda":
        return CPU_CHUNK_VALUES
    return torch.cuda.get_device_properties(device).total_memory // GPU_BYTES_PER_VALUE


def free_values(device: torch.device) -> int:
    """How many values fit at once just now. Other programs change it, so no random draw may depend on it."""
    if device.type != "cuda":
        return CPU_CHUNK_VALUES
    try:
        free = torch.cuda.mem_get_info(device)[0]
    except (RuntimeError, AssertionError):  # Not every driver reports it.
        return chunk_values(device)
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (free + cached) // GPU_BYTES_PER_VALUE


@cache
def reuse_memory() -> None:
    """Allocate and free one large block, so that malloc reuses memory from then on.

    Otherwise it maps each batch afresh, which takes a fifth of the run time.
    """
    torch.empty(REUSED_BYTES, dtype=torch.uint8, device=CPU)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Run a block on `count` torch threads, then restore the caller's setting."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
