"""AFC on a GPU against one thread of the CPU, in wall time, on the paper's three models.

Both devices meet the same data sets at the same threshold, and their draws must agree in distribution.
Training is not timed. With no CUDA device there are no rows.
"""

import time
from dataclasses import replace

import numpy as np
import torch
from scipy import stats

from deepfid import Model
from deepfid.methods.plan import make_plan
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.builtin import bod, laplace, nonlinear
from deepfid.results.studies.blocks import LARGEST_BLOCK, simulate
from scripts.bench.measure import Rows, require

DRAWS = 1000
# The chance that two right samplers are said to differ, for one model.
FALSE_ALARM = 1e-3
CASES = {
    "laplace": (laplace, [0.0, 1.0], {"eps": 3.0}),
    "nonlinear": (nonlinear, [2.0], {"eps": 1.0, "inverse": "fae"}),
    "bod": (bod, [0.9, 0.1], {"eps": 0.01, "inverse": "fae"}),
}


def run() -> Rows:
    if not torch.cuda.is_available():
        print("gpu: PyTorch finds no CUDA device.")
        return []
    return [
        compare(build(), truth, Settings.of(draws=DRAWS, sequential=False, **options), LARGEST_BLOCK)
        for build, truth, options in CASES.values()
    ]


def compare(model: Model, truth: list[float], settings: Settings, datasets: int) -> dict:
    observed = simulate(model, torch.tensor([truth], dtype=torch.float64), 0, 0, 0, datasets)
    settings = make_plan(model, observed, "afc", settings, 0).settings
    (here, cpu), (there, gpu) = (
        _timed(model, observed, replace(settings, device=device)) for device in ("cpu", "cuda")
    )
    pairs = [(a.values, b.values) for a, b in zip(here, there, strict=True) if not (a.error or b.error)]
    require(2 * len(pairs) > datasets, f"most data sets of {model.name} have no draws")
    chances = np.concatenate([stats.ks_2samp(*pair).pvalue for pair in pairs])
    require(chances.min() > FALSE_ALARM / len(chances), f"the two devices' draws of {model.name} differ")
    proposals = sum(outcome.diagnostics["proposals"] for outcome in there)
    return {
        "model": model.name,
        "CPU seconds": cpu,
        "GPU seconds": gpu,
        "ratio": cpu / gpu,
        "GPU proposals a second": proposals / gpu,
    }


def _timed(model: Model, observed: torch.Tensor, settings: Settings) -> tuple[list[Draws], float]:
    """The draws come back to the host, so the GPU has finished when the clock is read."""
    plan = make_plan(model, observed, "afc", settings, 0)
    plan.sample(model, observed[:1], np.random.default_rng(1))  # The first call loads the kernels.
    start = time.perf_counter()
    outcomes = plan.sample(model, observed, np.random.default_rng(0))
    return outcomes, time.perf_counter() - start
