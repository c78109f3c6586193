"""Torch's global generators, which Pyro draws from, and a user's network for its weights and dropout."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from deepfid.base.devices import CPU

_GENERATORS = threading.RLock()


@contextmanager
def seeded_torch(rng: np.random.Generator, device: torch.device = CPU) -> Iterator[None]:
    """Run a block with the generators of the CPU and of `device` seeded by `rng`, and then restore them."""
    seed, cards = int(rng.integers(2**63)), [device] if device.type == "cuda" else []
    with _GENERATORS, torch.random.fork_rng(devices=cards, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        for card in cards:
            torch.cuda.set_rng_state(torch.Generator(card).manual_seed(seed).get_state(), card)
        yield
