"""The simulations of a round, made in chunks by workers and kept on disk.

A chunk has its own random stream, so its values do not depend on which worker runs it. Its file is named
by a hash of all that decides them: the model's fingerprint, the stream and the parameters.
"""

import hashlib
import logging
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.base.devices import threads
from deepfid.base.errors import StorageError
from deepfid.base.progress import progress_bar
from deepfid.base.seeds import stream
from deepfid.base.store import read_store, write_store
from deepfid.base.workers import spread
from deepfid.fae.estimator.settings import Learning
from deepfid.models.blackbox.simulator import OwnNoise
from deepfid.models.model import Model

KIND, FORMAT = "simulations", 1
# Rows in a chunk. A batched simulator is fast only on many. One that makes a draw at a time may be slow,
# so its chunks are small, and an interrupted run loses little.
BATCH_ROWS, SINGLE_ROWS = 1000, 50

logger = logging.getLogger(__name__)


class Chunk(NamedTuple):
    seed: int
    round: int
    number: int
    theta: Tensor


class Bank:
    """Runs the simulator, or reads stored results. `reused` counts the data sets that were read."""

    def __init__(self, model: Model, learning: Learning, seed: int, progress: bool | None) -> None:
        self.model, self.learning, self.seed, self.progress = model, learning, seed, progress
        self.fingerprint = model.fingerprint()
        self.reused = 0

    def simulate(self, round_number: int, theta: Tensor) -> Tensor:
        """(N, m) for theta (N, p). Round 0 is the calibration."""
        label = f"round {round_number}" if round_number else "calibration"
        simulator = self.model.simulator
        rows = SINGLE_ROWS if isinstance(simulator, OwnNoise) and not simulator.batched else BATCH_ROWS
        parts = enumerate(theta.split(rows))
        chunks = [Chunk(self.seed, round_number, number, part.clone()) for number, part in parts]
        done = {chunk.number: x for chunk in chunks if (x := self._stored(chunk)) is not None}
        missing = [chunk for chunk in chunks if chunk.number not in done]
        reused = sum(map(len, done.values()))
        self.reused += reused
        if reused:
            logger.info("Reusing %d simulations from %s.", reused, self.learning.store)
        with progress_bar(len(theta) - reused, label, self.progress) as bar:
            for number, x in spread(partial(_run, self.model), missing, self.learning.workers):
                done[number] = x
                if path := self._path(chunks[number]):
                    arrays = {"theta": chunks[number].theta.numpy(), "x": x.numpy()}
                    write_store(path, KIND, FORMAT, arrays, {})
                bar.update(len(x))
        return torch.cat([done[chunk.number] for chunk in chunks])

    def _path(self, chunk: Chunk) -> Path | None:
        if self.learning.store is None:
            return None
        digest = hashlib.sha256(repr(chunk[:3]).encode() + chunk.theta.numpy().tobytes()).hexdigest()[:24]
        return Path(self.learning.store) / self.fingerprint / f"{digest}.safetensors"

    def _stored(self, chunk: Chunk) -> Tensor | None:
        """A damaged file counts as absent, since the chunk can be run again."""
        if path := self._path(chunk):
            with suppress(StorageError):
                return torch.tensor(read_store(path, KIND, FORMAT).arrays["x"])
        return None


def _run(model: Model, chunk: Chunk) -> tuple[int, Tensor]:
    with threads(1):
        return chunk.number, model.draw(stream(chunk.seed, "bank", chunk.round, chunk.number), chunk.theta)
