"""Independent random streams from one seed, so that no global generator is ever used."""

import zlib

import numpy as np
import torch

from deepfid.base.limits import whole_number


def stream(seed: int, *keys: int | str) -> np.random.Generator:
    """The generator for one purpose, such as `stream(seed, "data", block)`."""
    whole_number("seed", seed, 0, 2**64 - 1)
    path = [zlib.crc32(key.encode()) if isinstance(key, str) else int(key) for key in keys]
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(int(seed), spawn_key=path)))


def device_stream(rng: np.random.Generator, device: torch.device) -> torch.Generator:
    """A generator that runs on `device`, seeded by the next value of `rng`."""
    return torch.Generator(device).manual_seed(int(rng.integers(2**63)))
