"""Steps 1 and 2 of Algorithm 1, in chunks: draw z, then theta = g(x, z) and the distance |x - f(z, theta)|.

Proposals for all data sets share chunks, so memory stays bounded however many are needed. Every shape here is
known before any value is, so a GPU never has to synchronise with the host.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.base.devices import chunk_values
from deepfid.fae.random_source import RandomSource
from deepfid.methods.afc.inverse import Inverse
from deepfid.methods.afc.screen import Screen

# Noise values drawn at once: few enough for a GPU that is nearly full.
NOISE_VALUES = 4_000_000


class ProposalRequest(NamedTuple):
    """`size` proposals for the data set `row`, of which the share `passing` should pass the screen."""

    row: int
    size: int
    eps: float = math.inf
    screen: Screen | None = None
    passing: float = 1.0


class NoiseBatch(NamedTuple):
    """The noise that is to be inverted for one request, out of `drawn` proposals."""

    request: ProposalRequest
    z: Tensor
    drawn: Tensor | int
    real: Tensor | None = None  # False for rows that only pad a screened batch


def chunk_rows(inverse: Inverse) -> int:
    """The proposals that an idle device inverts at once. The draws depend on this, not on free memory."""
    return max(chunk_values(inverse.x.device) // inverse.width, 1)


def propose(
    inverse: Inverse, source: RandomSource, requests: Iterable[ProposalRequest]
) -> Iterator[tuple[NoiseBatch, Tensor, Tensor]]:
    """Each batch with its theta and distance, in the order of the requests."""
    rows, filled, chunk = chunk_rows(inverse), 0, list[NoiseBatch]()
    for request in requests:
        for batch in _batches(request, source, rows):
            if chunk and filled + len(batch.z) > inverse.rows:
                yield from _invert(inverse, chunk)
                filled, chunk = 0, []
            filled += len(batch.z)
            chunk.append(batch)
    yield from _invert(inverse, chunk)


def _batches(request: ProposalRequest, source: RandomSource, rows: int) -> Iterator[NoiseBatch]:
    values = min(chunk_values(source.device), NOISE_VALUES)
    # The share of proposals whose noise is drawn whole.
    whole = 1.0 if request.screen is None else max(request.screen.half_space[1], request.passing)
    most = max(int(min(rows / request.passing, values / max(whole * source.model.noise.size, 1))), 1)
    for first in range(0, request.size, most):
        count = min(most, request.size - first)
        if request.screen is None:
            yield NoiseBatch(request, source.noise(count), count)
            continue
        z, indices, passed = request.screen.draw(source, count)
        # There is room for the number expected to pass. Proposals after those count as never drawn.
        room = min(math.ceil(request.passing * count), rows)
        chosen = torch.searchsorted(passed.cumsum(0), torch.arange(1, room + 1, device=z.device))
        real, chosen = chosen < len(z), chosen.clamp(max=len(z) - 1)
        drawn = (indices.index_select(0, chosen)[-1] + 1).where(real[-1], count)
        yield NoiseBatch(request, z.index_select(0, chosen), drawn, real)


def _invert(inverse: Inverse, chunk: list[NoiseBatch]) -> Iterator[tuple[NoiseBatch, Tensor, Tensor]]:
    sizes = [len(batch.z) for batch in chunk]
    z = torch.cat([batch.z for batch in chunk]) if len(chunk) > 1 else chunk[0].z
    datasets = torch.cat([z.new_full((len(b.z),), b.request.row, dtype=torch.long) for b in chunk])
    goals = torch.cat([z.new_full((len(b.z),), b.request.eps) for b in chunk])
    theta, distance = inverse(datasets, z, goals)
    return zip(chunk, theta.split(sizes), distance.split(sizes), strict=True)
