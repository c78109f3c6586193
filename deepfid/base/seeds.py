"""Independent random streams from one seed, so that no global generator is ever used."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch

from deepfid.base.limits import whole_number


def stream(seed: int, *keys: int | str) -> np.random.Generator:
    """The generator for one purpose, such as `stream(seed, "data", block)`."""
    whole_number("seed", seed, 0, 2**64 - 1)
    path = [zlib.crc32(key.encode()) if isinstance(key, str) else int(key) for key in keys]
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(int(seed), spawn_key=path)))


class Streams:
    """A generator for each data set of a batch, along the first axis, so that none depends on another."""

    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        self.generators = generators

    def random(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.stack([rng.random(shape[1:]) for rng in self.generators])

    def standard_normal(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.stack([rng.standard_normal(shape[1:]) for rng in self.generators])

    def standard_gamma(self, shapes: np.ndarray) -> np.ndarray:
        return np.stack([rng.standard_gamma(row) for rng, row in zip(self.generators, shapes, strict=True)])


Random = np.random.Generator | Streams


def among(rng: Random, rows: torch.Tensor | Sequence[int]) -> Random:
    """The source of random numbers for some data sets of a batch, by their indices."""
    if not isinstance(rng, Streams):
        return rng
    indices = rows.tolist() if isinstance(rows, torch.Tensor) else rows
    return Streams([rng.generators[index] for index in indices])


def single(rng: Random) -> np.random.Generator:
    """The generator of a batch that has only one, or else that of its first data set."""
    return rng.generators[0] if isinstance(rng, Streams) else rng


@contextmanager
def rewound(rng: Random | None, *, only_on_failure: bool = False) -> Iterator[None]:
    """Restore the generators' states after a block, or only if it raises."""
    generators: Sequence[np.random.Generator] = []
    if rng is not None:
        generators = rng.generators if isinstance(rng, Streams) else [rng]
    states = [generator.bit_generator.state for generator in generators]
    try:
        yield
        if only_on_failure:
            generators, states = [], []
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.bit_generator.state = state


def device_stream(rng: np.random.Generator, device: torch.device) -> torch.Generator:
    """A generator that runs on `device`, seeded by the next value of `rng`."""
    return torch.Generator(device).manual_seed(int(rng.integers(2**63)))
