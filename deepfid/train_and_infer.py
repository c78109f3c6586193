"""The one Hydra entry point: train, infer, study coverage, and write the results.

`python run.py` and `deepfid run` both call `main`. PyTorch loads inside a job, so that `--help`, a
mistyped key and the launcher of a sweep do not wait for it.
"""

import sys
from contextlib import nullcontext

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from deepfid.commands.exits import reported_errors
from deepfid.commands.run.composing import CONF, config_errors
from deepfid.commands.run.overrides import quote_paths


def main() -> None:
    """Run the job, or the sweep, that the command line describes."""
    sys.argv[1:] = quote_paths(sys.argv[1:])
    with reported_errors(), config_errors():
        hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(train_and_infer)()


def train_and_infer(config: DictConfig) -> None:
    """One job. In a sweep its error goes to Hydra, which runs the other jobs and then raises the first."""
    from deepfid.commands.job_folder import JobFolder
    from deepfid.commands.run.job import run_job

    runtime = HydraConfig.get()
    sweep = runtime.mode == RunMode.MULTIRUN
    with nullcontext() if sweep else reported_errors():
        folder = JobFolder(runtime.runtime.output_dir, list(runtime.overrides.task), sweep)
        run_job(config, runtime.runtime.cwd, folder)
