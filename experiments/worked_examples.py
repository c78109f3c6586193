"""Measure the worked examples of docs/simulator-studies.md, each as conf/experiment describes it.

python -m experiments.worked_examples fit [EXAMPLE ...]      one data set: effective draws and CPU time
python -m experiments.worked_examples study [EXAMPLE ...]    the coverage of 90% intervals
python -m experiments.worked_examples influenza FILE         both SIR forms on a file's `in_bed` column
python -m experiments.worked_examples calls                  simulator calls of plain and sequential AFC
"""

import argparse
import time
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch
from omegaconf import OmegaConf

import deepfid
from deepfid import Fit, Model
from deepfid.base.seeds import stream
from deepfid.models.builtin import BOD_OBSERVED, bod
from experiments import sir

CONFIGS = Path(__file__).resolve().parents[1] / "conf" / "experiment"
EXAMPLES = ("random_effects", "g_and_k", "alpha_stable", "growth", "sir")


class Example(NamedTuple):
    model: Model
    truth: dict[str, float]
    draws: int
    study: dict[str, int]

    @classmethod
    def read(cls, name: str) -> "Example":
        config: Any = OmegaConf.load(CONFIGS / f"{name}.yaml")
        defined = getattr(import_module(f"experiments.{name}"), config.model.file.rpartition(":")[2])
        model = defined if isinstance(defined, Model) else defined()
        return cls(model, dict(config.data.truth), config.afc.draws, dict(config.study))

    def simulate(self) -> torch.Tensor:
        return self.model(self.model.noise.sample(stream(0, "example")), self.model.space.vector(self.truth))


def measured_fit(model: Model, observed: Any, **options: Any) -> Fit:
    """Fit, and print the result with what it cost."""
    calls, began = model.calls, time.process_time()
    fit = deepfid.infer(model, observed, calibrate=False, **options)
    print(
        f"{model.name}: {time.process_time() - began:.0f} s of CPU, {model.calls - calls:,} simulator calls"
    )
    print(fit.diagnostics, fit.summary().to_string(index=False), sep="\n", flush=True)
    return fit


def study(example: Example, cache: Path | None) -> None:
    began = time.process_time()
    result = deepfid.run_study(example.model, example.truth, cache=cache, calibrate=False, **example.study)
    print(f"{example.model.name}: {time.process_time() - began:.0f} s of CPU")
    print(result.diagnostics, result.table().to_string(index=False), sep="\n", flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["fit", "study", "influenza", "calls"])
    parser.add_argument("names", nargs="*", help="examples, or the file of counts")
    parser.add_argument("--cache", type=Path, help="a folder from which an interrupted study resumes")
    options = parser.parse_args(arguments)
    if options.task == "influenza":
        if len(options.names) != 1 or not Path(options.names[0]).is_file():
            parser.error("influenza needs the file of counts")
        for model in (sir.in_torch, sir.in_scipy):
            measured_fit(model, pd.read_csv(options.names[0])["in_bed"], draws=1200)
    elif options.task == "calls":
        for sequential in (True, False):
            settings = {"eps": 0.001, "draws": 500, "max_proposals": 10**9, "sequential": sequential}
            measured_fit(bod(), BOD_OBSERVED, method="afc", **settings)
    elif unknown := set(options.names) - set(EXAMPLES):
        parser.error(f"there is no example {unknown.pop()}; choose from {', '.join(EXAMPLES)}")
    else:
        for example in map(Example.read, options.names or EXAMPLES):
            if options.task == "fit":
                measured_fit(example.model, example.simulate(), draws=example.draws)
            else:
                study(example, options.cache)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
