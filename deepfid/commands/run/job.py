"""One job of `deepfid run`, from its config to its folder."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

from omegaconf import DictConfig

from deepfid.base.devices import threads
from deepfid.base.progress import progress_shown
from deepfid.base.spelling import spelt_as
from deepfid.commands.job_folder import JobFolder
from deepfid.commands.run.config import RunConfig, resolved
from deepfid.commands.run.inputs import Inputs, read_inputs
from deepfid.commands.run.steps import run_key
from deepfid.commands.run.user_code import names_code
from deepfid.files.code_file import importable_folder
from deepfid.files.jobs import settings_of

logger = logging.getLogger(__name__)


def run_job(
    work: Callable[[RunConfig, Inputs, Path], None],
    composed: DictConfig,
    launch_folder: str | Path,
    folder: JobFolder,
) -> None:
    """Check the job and do its `work`. Its folder then holds the results, or the reason for none."""
    overwrite = composed.get("overwrite") is True or folder.was_cut_short()
    earlier = None if overwrite else folder.earlier_key()
    # An earlier run's record stays as it is, whatever happens to this one.
    recording = folder.recorded() if earlier is None else nullcontext()
    with spelt_as("keys"), recording:
        config = RunConfig.of(composed, launch_folder)
        config.values["overwrite"] = overwrite
        _note_unused(config, list(settings_of(folder.overrides)))
        with _surroundings(config):
            inputs = read_inputs(config)
            if earlier is not None:
                folder.accept_earlier(earlier == run_key(config, inputs))
                return
            work(config, inputs, folder.claim(overwrite))


@contextmanager
def _surroundings(config: RunConfig) -> Iterator[None]:
    """The job's number of threads, its progress, and the folders of a user's code to import from."""
    with ExitStack() as stack, progress_shown(config.options["progress"]):
        if config.threads is not None:
            stack.enter_context(threads(config.threads))
        sections = {name: config.values[name] for name in ("model", "encoder", "loss")}
        sections["learning.network"] = config.values["learning"]["network"]
        for name, section in sections.items():
            if names_code(section):
                folder = config.launch_folder  # A `_target_` is looked for where the command was typed.
                if file := section.get("file"):
                    folder = resolved(folder, f"{name}.file", file).parent
                stack.enter_context(importable_folder(folder))
        yield


def _note_unused(config: RunConfig, typed: list[str]) -> None:
    """Say which of the keys on the command line another setting leaves without effect."""
    if "afc.keep" in typed and "eps" in config.options:
        logger.warning("afc.keep is not used, since afc.eps is set. Add afc.eps=null to use it.")
    inverse = config.values["inverse"]
    for key in typed:
        if key.partition(".")[0] in ("encoder", "loss", "training") and inverse in ("closed", "solver"):
            logger.warning("%s is not used, since inverse is %s. Add inverse=fae to use it.", key, inverse)
