"""A plan of five sizes at 1,000 data sets each, against a loop over lmfit's fit and profile interval.

The loop starts at the truth and profiles only the one parameter. It is timed on SUBSAMPLE data sets of each
size, and scaled up.
"""

from collections.abc import Callable
from typing import NamedTuple

import lmfit
import numpy as np

import deepfid
from scripts.bench.measure import Rows, require, timed

DATASETS, SUBSAMPLE, LEVEL = 1000, 40, 0.95
REPLICATES = [2, 3, 4, 6, 8]
CHANCE = 4.0  # standard errors, which one of the 20 checks passes once in 800 runs


class Case(NamedTuple):
    formula: str
    shape: Callable[[np.ndarray, float], np.ndarray]  # the curve is a times this function of x and k
    x: list[float]
    truth: dict[str, float]
    null: float


CASES = {
    "saturation": Case(
        "y ~ a*x/(k + x)",
        lambda x, k: x / (k + x),
        [0.02, 0.06, 0.11, 0.22, 0.56, 1.1],
        {"a": 210, "k": 0.064, "sigma": 11},
        0.05,
    ),
    "decay": Case(
        "y ~ a*exp(-k*x)",
        lambda x, k: np.exp(-k * x),
        [0, 1, 2, 4, 6, 8],
        {"a": 5, "k": 0.3, "sigma": 0.4},
        0.25,
    ),
}


def run() -> Rows:
    rows = []
    for name, case in CASES.items():
        stated = case.formula, {"x": case.x}, case.truth, "k", case.null, REPLICATES, LEVEL
        deepfid.plan(*stated, datasets=2)  # for late imports
        table, seconds = timed(deepfid.plan, *stated, datasets=DATASETS)
        lengths, peer = timed(lambda case: np.array([profiled(case, size) for size in REPLICATES]), case)
        peer *= DATASETS / SUBSAMPLE
        error = (LEVEL * (1 - LEVEL) / DATASETS) ** 0.5
        require((abs(table["coverage"] - LEVEL) < CHANCE * error).all(), f"{name} does not cover")
        shorter = (lengths < table[["length"]].to_numpy()).mean(1)
        require(
            (abs(shorter - 0.5) < CHANCE * 0.5 / SUBSAMPLE**0.5).all(), f"{name} has other lengths than lmfit"
        )
        row = {"curve": name, "deepfid": seconds, "lmfit, scaled up": peer, "ratio": peer / seconds}
        rows.append(row | {"power": table["power"].tolist(), "coverage": table["coverage"].tolist()})
    return rows


def profiled(case: Case, replicates: int) -> list[float]:
    """The length of the interval of k in each data set."""
    x, rng = np.tile(case.x, replicates), np.random.default_rng(replicates)
    a, k, sigma = case.truth.values()

    def residuals(at: lmfit.Parameters, y: np.ndarray) -> np.ndarray:
        return at["a"].value * case.shape(x, at["k"].value) - y

    lengths = []
    for y in rng.normal(a * case.shape(x, k), sigma, (SUBSAMPLE, len(x))):
        minimizer = lmfit.Minimizer(residuals, lmfit.create_params(a=a, k=k), fcn_args=(y,))
        (_, lower), _, (_, upper) = lmfit.conf_interval(minimizer, minimizer.minimize(), ["k"], [LEVEL])["k"]
        lengths.append(upper - lower)
    return lengths
