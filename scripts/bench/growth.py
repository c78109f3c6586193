"""Time and peak memory at ten times the usual sizes. Each case runs in its own process."""

import numpy as np
from scipy import optimize, stats

import deepfid
from deepfid.models.builtin import laplace
from scripts.bench.measure import Rows, alone, require, timed
from scripts.reference_cases import PROBABILITIES, mismatch

REGRESSIONS = {
    "usual: 1,000 rows, 3 parameters, 4,000 draws": (1000, 2, 4000),
    "10,000 rows": (10_000, 2, 4000),
    "100,000 rows": (100_000, 2, 4000),
    "40,000 draws": (1000, 2, 40_000),
    "30 parameters": (1000, 29, 4000),
}
STUDIES = {
    "usual study: Laplace, 100 values, 200 data sets": (100, 200, 1000),
    "2,000 data sets": (100, 2000, 1000),
    "1,000 values": (1000, 200, 1000),
    "10,000 draws": (100, 200, 10_000),
}


def run() -> Rows:
    cases = [(name, "exact", regression, sizes) for name, sizes in REGRESSIONS.items()]
    cases += [("a decay curve of 100,000 rows", "exact", decay, (100_000, 4000))]
    cases += [
        (name, method, study, (method, *sizes))
        for method in ("exact", "afc")
        for name, sizes in STUDIES.items()
    ]
    rows = []
    for name, method, work, arguments in cases:
        seconds, megabytes = alone(work, *arguments)
        rows.append({"case": name, "method": method, "seconds": seconds, "peak MB": megabytes})
    return rows


def regression(rows: int, size: int, draws: int) -> float:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, size))
    y = design @ rng.normal(size=size) + rng.normal(size=rows)
    frame = {f"x{index}": column for index, column in enumerate(design.T)} | {"y": y}
    formula = "y ~ " + " + ".join(f"b{index}*x{index}" for index in range(size))
    fit, seconds = timed(deepfid.fit_curve, formula, frame, {f"b{index}": 1 for index in range(size)}, draws)
    estimate, (squares,), *_ = np.linalg.lstsq(design, y, rcond=None)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / (rows - size))
    ends = estimate[:, None] + errors[:, None] * stats.t.ppf(PROBABILITIES, rows - size)
    require(mismatch(fit.samples, dict(zip(fit.names, ends, strict=False))) <= 1, "it misses Student's t")
    return seconds


def decay(rows: int, draws: int) -> float:
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, rows)
    frame = {"x": x, "y": 3 * np.exp(-0.5 * x) + rng.normal(0, 0.2, rows)}
    fit, seconds = timed(deepfid.fit_curve, "y ~ a*exp(-k*x)", frame, {"a": 2, "k": 1}, draws)
    estimate, covariance = optimize.curve_fit(lambda x, a, k: a * np.exp(-k * x), x, frame["y"], (2, 1))
    ends = estimate[:, None] + np.sqrt(np.diag(covariance))[:, None] * stats.norm.ppf(PROBABILITIES)
    require(mismatch(fit.samples, dict(zip("ak", ends, strict=True))) <= 1, "it misses the normal limit")
    return seconds


def study(method: str, size: int, datasets: int, draws: int) -> float:
    # A fixed share kept costs the same for every data set.
    options = {"method": method, "draws": draws, "keep": 0.5}
    table, seconds = timed(deepfid.coverage, laplace(size), {"theta": 0, "sigma": 1}, datasets, **options)
    require((abs(table["coverage"] - 0.9) < 3.5 * (0.09 / datasets) ** 0.5).all(), f"{method} does not cover")
    return seconds
