"""The one Hydra entry point: train, infer, study coverage, and write the results.

`python run.py` and `deepfid run` both call `main`. PyTorch loads inside a job, so that `--help`, a
mistyped key and the launcher of a sweep do not wait for it.
"""

import logging
import sys
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from deepfid.base.doubts import announce
from deepfid.commands.exits import reported_errors
from deepfid.commands.run.composing import CONF, config_errors
from deepfid.commands.run.overrides import quote_paths
from deepfid.commands.startup import collector_paused
from deepfid.commands.terminal import show

if TYPE_CHECKING:
    from deepfid.commands.run.config import RunConfig
    from deepfid.commands.run.inputs import Inputs

logger = logging.getLogger(__name__)


def train_and_infer(config: "RunConfig", inputs: "Inputs", folder: Path) -> None:
    """The paper's experiment, for one model and one data set."""
    from deepfid.commands.run import steps
    from deepfid.commands.run.outputs import RunFiles
    from deepfid.files.coverage_tables import to_terminal
    from deepfid.files.paper_values import paper_values
    from deepfid.report.contents import Contents
    from deepfid.results.interruption import any_interrupted

    files, level = RunFiles(folder, config, inputs), config.study.level
    logger.info("Model %s; data: %s.", inputs.model.name, inputs.source)

    # 1. Train the fiducial autoencoder, unless the inverse needs none.
    fae = steps.find_encoder(config, inputs, files.board.epoch)
    # With no likelihood, a second network calibrates the intervals.
    estimator = steps.find_estimator(config, inputs, files.board.epoch)

    # 2. Draw for the observed data: by AFC, and by the methods that it is compared with.
    fits, fae = steps.fit_methods(config, inputs, fae, estimator)
    show("\n\n".join(fit.describe(level, warnings=False) for fit in fits))
    announce(Contents.of(fits, level, warnings=inputs.doubts).warnings)

    # 3. Count how often such intervals cover, on simulated data.
    study = steps.study_coverage(config, inputs, fits, fae)
    if study is not None:
        show(f"\n{to_terminal(study.table(), paper_values(inputs.model))}")

    # 4. Write the tables, the figures and the report.
    files.write(fits, study, fae)
    show(f"\nResults are in {folder}")
    if any_interrupted(fits):
        raise KeyboardInterrupt("The draws so far are kept. Later methods and the study have not run.")
    steps.forget_study(config, inputs)


def main() -> None:
    """Run the job, or the sweep, that the command line describes."""
    sys.argv[1:] = quote_paths(sys.argv[1:])
    with reported_errors(), config_errors():
        hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(_job)()


def _job(config: DictConfig) -> None:
    """One job. In a sweep its error goes to Hydra, which runs the other jobs and then raises the first."""
    with collector_paused(owns_process="torch" not in sys.modules):
        from deepfid.commands.job_folder import JobFolder
        from deepfid.commands.run.job import run_job

        import_module("deepfid.commands.run.outputs")
    runtime = HydraConfig.get()
    sweep = runtime.mode == RunMode.MULTIRUN
    with nullcontext() if sweep else reported_errors():
        folder = JobFolder(runtime.runtime.output_dir, list(runtime.overrides.task), sweep)
        run_job(train_and_infer, config, runtime.runtime.cwd, folder)
