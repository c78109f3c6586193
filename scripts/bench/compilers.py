"""What compiling the hot loop would gain, and what it would cost at the start of each process.

The loop is the fiducial weight of a dose-response curve, for the proposals of one fit. Times are wall
seconds, as torch.compile runs a compiler in other processes. Its cache starts empty, as for a new formula.
"""

import os
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from shutil import which

import numpy as np
import torch
from torch import Tensor

from scripts.bench.measure import Absent, Rows, alone, require

PROPOSALS, REPEATS = 6000, 30
DOSES = np.repeat([0.1, 0.94, 1.88, 3.75, 7.5, 15.0], 4)
Loop = Callable[[Tensor, Tensor, Tensor], Tensor]


def run() -> Rows:
    if not find_spec("numba") or not which("g++"):
        raise Absent("Numba or g++ is not installed")
    timings = {name: alone(measured, name)[0] for name in ("torch", "torch.compile", "numba")}
    plain = timings["torch"][1]
    return [
        {"loop": name, "first call": first, "ms a fit": 1000 * each, "speed-up": plain / each}
        | ({"fits to repay": first / (plain - each)} if each < plain else {})
        for name, (first, each) in timings.items()
    ]


def measured(name: str) -> tuple[float, float]:
    """Seconds until the first result, imports included, and then for each call."""
    rng = np.random.default_rng(0)
    y = 0.5 + 7.5 / (1 + (DOSES / 3) ** 3) + rng.normal(0, 0.5, len(DOSES))
    arguments = [torch.from_numpy(part) for part in (rng.normal(3, 0.3, (PROPOSALS, 2)), np.log(DOSES), y)]
    with tempfile.TemporaryDirectory() as os.environ["TORCHINDUCTOR_CACHE_DIR"]:
        times = [time.perf_counter()]
        loop = in_numba() if name == "numba" else torch.compile(weights) if name != "torch" else weights
        for _ in range(1 + REPEATS):
            found = loop(*arguments)
            times.append(time.perf_counter())
    require(torch.allclose(found, weights(*arguments)), f"{name} gives other weights")
    return times[1] - times[0], float(np.median(np.diff(times[1:])))


def weights(theta: Tensor, doses: Tensor, y: Tensor) -> Tensor:
    """log(RSS^-(n-2)/2 vol[Q, J, r]), by Gram-Schmidt."""
    hill, away = theta[:, :1], doses - theta[:, 1:].log()
    shape = (-hill * away).sigmoid()
    slope = shape * (1 - shape)
    columns = [1 - shape, shape, y.expand_as(shape), slope * away, slope]
    lengths = []
    while columns:
        own, *columns = columns
        lengths.append(own.square().sum(1).sqrt())
        own = own / lengths[-1][:, None]
        columns = [other - own * (own * other).sum(1, keepdim=True) for other in columns]
    return (3 - len(y)) * lengths[2].log() + lengths[3].log() + lengths[4].log()


def in_numba() -> Loop:
    import numba

    @numba.njit(fastmath=True)
    def loop(theta: np.ndarray, doses: np.ndarray, y: np.ndarray) -> np.ndarray:
        found, columns, lengths = np.empty(len(theta)), np.empty((5, len(y))), np.empty(5)
        for draw in range(len(theta)):
            middle = np.log(theta[draw, 1])
            for row in range(len(y)):
                away = doses[row] - middle
                shape = 1 / (1 + np.exp(theta[draw, 0] * away))
                slope = shape * (1 - shape)
                columns[:, row] = 1 - shape, shape, y[row], slope * away, slope
            for own in range(5):
                square = 0.0
                for row in range(len(y)):
                    square += columns[own, row] ** 2
                lengths[own] = np.sqrt(square)
                for other in range(own + 1, 5):
                    part = 0.0
                    for row in range(len(y)):
                        part += columns[own, row] * columns[other, row]
                    for row in range(len(y)):
                        columns[other, row] -= part / square * columns[own, row]
            found[draw] = (3 - len(y)) * np.log(lengths[2]) + np.log(lengths[3] * lengths[4])
        return found

    return lambda *arguments: torch.from_numpy(loop(*(part.numpy() for part in arguments)))
