"""A job's folder: earlier results in it are safe, and `job.json` says how far the job got.

Starting a sweep again in its own folder finishes it: a job whose results are there, from the same
settings, model and data, is left alone.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from deepfid.base.errors import DeepfidError, StorageError
from deepfid.commands.exits import reported_errors
from deepfid.files.jobs import SWEEP, Job, planned_overrides, settings_of

_REMEDY = "Choose another folder with out=FOLDER, or give overwrite=true."

logger = logging.getLogger(__name__)


class JobFolder:
    def __init__(self, path: str | Path, overrides: Sequence[str], in_sweep: bool) -> None:
        self.path, self.overrides, self.in_sweep = Path(path), list(overrides), in_sweep

    def earlier_key(self) -> str | None:
        """The key of the finished run that is already here, if any. Outside a sweep, that is a refusal."""
        from deepfid.files.run_folder import is_finished, read_run

        if not is_finished(self.path):
            return None
        if not self.in_sweep:
            raise self._occupied()
        return str(read_run(self.path).record.get("key"))

    def was_cut_short(self) -> bool:
        """Whether this job of a sweep was interrupted and wrote what it had, so that it must run again."""
        from deepfid.checks.calibrated import INTERRUPTED
        from deepfid.files.run_folder import is_finished, read_run

        if not (self.in_sweep and is_finished(self.path)):
            return False
        return any(doubt.code == INTERRUPTED.code for doubt in read_run(self.path).warnings)

    def accept_earlier(self, same: bool) -> None:
        if not same:
            raise self._occupied()
        logger.info("This job is finished already: %s", self.path)
        self._record("finished")

    def claim(self, overwrite: bool) -> Path:
        from deepfid.files.run_folder import claim_folder

        try:
            return claim_folder(self.path, overwrite)
        except StorageError as error:
            raise StorageError(
                error.cause, _REMEDY if "overwrite" in error.remedy else error.remedy
            ) from error

    @contextmanager
    def recorded(self) -> Iterator[None]:
        """Note the job's start and its end. One that was killed stays "started"."""
        self._record("started")
        try:
            yield
        except Exception as error:
            reason = str(error) if isinstance(error, DeepfidError) else f"{type(error).__name__}: {error}"
            if self.in_sweep:
                logger.error("This job failed: %s", reason)
            with suppress(StorageError):  # A full disk must not hide the error itself.
                self._record("failed", reason)
            raise
        self._record("finished")

    def _record(self, state: str, error: str | None = None) -> None:
        Job(self.path, self.overrides, state, error).save()

    def _occupied(self) -> StorageError:
        return StorageError(f"{self.path} already holds an earlier run.", _REMEDY)


class SweepGuard(Callback):
    """Refuses a folder that holds the results of another sweep, before Hydra writes into it."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        # Hydra makes a warning of a callback's exception, so the refusal has to be an exit.
        with reported_errors():
            folder = Path(config.hydra.sweep.dir)
            if config.get("overwrite") is True or not (folder / SWEEP).exists():
                return
            same = settings_of(planned_overrides(folder)) == settings_of(config.hydra.overrides.task)
            if not same and any(folder.glob("*/run.json")):
                raise StorageError(f"{folder} already holds another sweep.", _REMEDY)
