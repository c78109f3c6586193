"""A folder of trained encoders, each named by a hash of its models, settings and data.

One job holds a key's lock while it trains; the others wait and then load its result. The operating
system frees the lock of a killed job, and the next job goes on from the last whole epoch.
"""

import hashlib
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout
from torch import Tensor

from deepfid.base.errors import ModelError, StorageError
from deepfid.base.store import read_store, write_store
from deepfid.base.version import __version__
from deepfid.fae.autoencoder import FAE, VERSION
from deepfid.fae.networks.trainer import Monitor, Trainer
from deepfid.fae.networks.user import NetworkClassError
from deepfid.fae.settings import Training

PARTIAL_KIND = "encoder-in-training"
LONGEST_WAIT_HOURS = 24  # a job that holds the lock for longer is taken to hang
POLL_SECONDS = 0.2  # short beside any training, and no load on a shared disk
KEY_VERSION = 1  # of the first format, whose encoders are still reused
KEY_DIGITS = 24  # 96 bits: no collisions, and still a readable file name

logger = logging.getLogger(__name__)


def checkpoint_key(fingerprints: Sequence[str], training: Training, pilot_data: Tensor | None) -> str:
    """A hash of the models, the settings, and the data if the training range comes from them."""
    shaped_by = [KEY_VERSION, __version__, list(fingerprints), training.first_round()]
    return digest_of(shaped_by, *([] if pilot_data is None else [pilot_data]))


def digest_of(settings: object, *tensors: Tensor) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for tensor in tensors:
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()[:KEY_DIGITS]


def cached(key: str, training: Training, make: "Callable[[Checkpoint | None], FAE]") -> FAE:
    """The encoder of this key in the training's `checkpoints`. If there is none, it is made and kept."""
    if training.checkpoints is None:
        return make(None)
    checkpoint = Checkpoint(training.checkpoints, key)
    with checkpoint.locked():
        fae = checkpoint.load(training)
        if fae is None:
            fae = make(checkpoint)
            checkpoint.finish(fae)
    return replace(fae, training=training)


class Checkpoint:
    """The finished encoder of one key, or the last epoch of the run that is making it."""

    def __init__(self, folder: str | Path, key: str) -> None:
        self.folder = Path(folder)
        self.key = key
        self.path = self.folder / f"{key}.safetensors"
        self.partial = self.folder / f"{key}.partial"

    @contextmanager
    def locked(self) -> Iterator[None]:
        lock = FileLock(self.folder / f"{self.key}.lock")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            _acquire(lock)
        except Timeout as error:
            cause = f"Another job has held {lock.lock_file} for {LONGEST_WAIT_HOURS} hours."
            raise StorageError(cause, "End that job.") from error
        except OSError as error:
            cause = f"Cannot keep checkpoints in {self.folder}: {error.strerror or error}."
            raise StorageError(cause, "Check the path, its permissions and the free space.") from error
        try:
            yield
        except ModelError:
            self.partial.unlink(missing_ok=True)  # Resuming would only fail again.
            raise
        finally:
            lock.release()

    def load(self, training: Training) -> FAE | None:
        if not self.path.exists():
            return None
        logger.info("Reusing the encoder %s.", self.path)
        try:
            return FAE.load(self.path, None if isinstance(training.encoder, str) else training.encoder)
        except (StorageError, NetworkClassError) as error:
            remedy = f"Delete {self.path}, and the encoder will be trained again."
            raise StorageError(error.cause, remedy) from error

    def resume(self, trainer: Trainer) -> None:
        if not self.partial.exists():
            return
        try:
            stored = read_store(self.partial, PARTIAL_KIND, VERSION)
        except StorageError as error:
            logger.warning("%s Training starts again.", error.cause)
            return
        trainer.restore(stored.arrays, stored.metadata)
        logger.info("Resuming training after epoch %d.", len(trainer.history))

    def keep_epoch(self, trainer: Trainer) -> None:
        write_store(self.partial, PARTIAL_KIND, VERSION, *trainer.state())

    def finish(self, fae: FAE) -> None:
        fae.save(self.path)
        self.partial.unlink(missing_ok=True)


def run_resumably(
    trainer: Trainer, checkpoint: Checkpoint | None, monitor: Monitor, progress: bool | None
) -> None:
    """Train on from the checkpoint's last epoch, and keep each new one there."""

    def after_epoch(row: dict[str, float]) -> None:
        if checkpoint:
            checkpoint.keep_epoch(trainer)
        monitor(row)

    if checkpoint:
        checkpoint.resume(trainer)
    trainer.run(after_epoch, progress)


def _acquire(lock: FileLock) -> None:
    try:
        lock.acquire(blocking=False)
    except Timeout:
        logger.info("Waiting for another job that is training the same encoder.")
        lock.acquire(timeout=3600 * LONGEST_WAIT_HOURS, poll_interval=POLL_SECONDS)
