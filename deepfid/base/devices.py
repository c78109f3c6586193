"""Where the work runs: the device, and the number of threads."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from deepfid.base.errors import InputError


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
            "Use device=cpu or device=auto, or install a CUDA build of PyTorch.",
        )
    return device


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Run a block on `count` torch threads, then restore the caller's setting."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
