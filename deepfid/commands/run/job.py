"""One job of `deepfid run`, from its config to its folder."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

from omegaconf import DictConfig

from deepfid.base.devices import threads
from deepfid.base.doubts import announce
from deepfid.commands.job_folder import JobFolder
from deepfid.commands.run import steps as run_steps
from deepfid.commands.run.config import RunConfig, resolved
from deepfid.commands.run.inputs import Inputs, read_inputs
from deepfid.commands.terminal import show
from deepfid.files.jobs import settings_of
from deepfid.files.model_file import neighbours
from deepfid.report.contents import Contents

logger = logging.getLogger(__name__)


def run_job(composed: DictConfig, launch_folder: str | Path, folder: JobFolder) -> None:
    """Do the job, and leave in its folder either the results or the reason why there are none."""
    overwrite = composed.get("overwrite") is True
    earlier = None if overwrite else folder.earlier_key()
    # An earlier run's record stays as it is, whatever happens to this one.
    with folder.recorded() if earlier is None else nullcontext():
        config = RunConfig.of(composed, launch_folder)
        _note_unused(config, list(settings_of(folder.overrides)))
        with _surroundings(config):
            inputs = read_inputs(config)
            if earlier is not None:
                folder.accept_earlier(earlier == run_steps.run_key(config, inputs))
                return
            _work(config, inputs, folder.claim(overwrite))


@contextmanager
def _surroundings(config: RunConfig) -> Iterator[None]:
    """The job's number of threads, and the folder of a user's model to import from."""
    with ExitStack() as stack:
        if config.threads is not None:
            stack.enter_context(threads(config.threads))
        if (file := config.values["model"].get("file")) is not None:
            stack.enter_context(neighbours(resolved(config.launch_folder, "model.file", file)))
        yield


def _note_unused(config: RunConfig, typed: list[str]) -> None:
    """Say which of the keys on the command line another setting leaves without effect."""
    if "afc.keep" in typed and "eps" in config.options:
        logger.warning("afc.keep is not used, since afc.eps is set. Add afc.eps=null to use it.")
    inverse = config.values["inverse"]
    for key in typed:
        if key.partition(".")[0] in ("encoder", "loss", "training") and inverse in ("closed", "solver"):
            logger.warning("%s is not used, since inverse is %s. Add inverse=fae to use it.", key, inverse)


def _work(config: RunConfig, inputs: Inputs, folder: Path) -> None:
    # Only a job that passed its checks waits for matplotlib and TensorBoard to load.
    from deepfid.commands.run.outputs import RunFiles
    from deepfid.files.coverage_tables import to_terminal
    from deepfid.files.paper_values import paper_values

    files = RunFiles(folder, config, inputs)
    logger.info("Model %s; data: %s.", inputs.model.name, inputs.source)
    fae = run_steps.find_encoder(config, inputs, files.board.epoch)
    fits, fae = run_steps.fit_methods(config, inputs, fae)
    show("".join(f"{fit.describe(config.study.level, warnings=False)}\n\n" for fit in fits).rstrip())
    announce(Contents.of(fits, config.study.level, warnings=inputs.doubts).warnings)
    study = run_steps.study_coverage(config, inputs, fits, fae)
    if study is not None:
        show(f"\n{to_terminal(study.table(), paper_values(inputs.model))}")
    files.write(fits, study, fae)
    run_steps.forget_study(config, inputs)
    show(f"\nResults are in {folder}")
