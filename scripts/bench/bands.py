"""What a calibrated band of 200 points costs, in calibrated parameters, and what its bands cost a report."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

import deepfid
from scripts.bench.measure import Rows, require, timed

REPEATS = 3  # the quickest counts
AGREEMENT = 0.1  # of its length: the most by which an end may differ from that of its point alone


def run() -> Rows:
    rng, dose, time = np.random.default_rng(1), np.linspace(-2, 2, 20), np.arange(10.0)
    cases: dict[str, tuple[str, np.ndarray, np.ndarray, str]] = {
        "20 yes/no rows": (
            "y ~ logistic(a + b*x)",
            dose,
            rng.binomial(1, expit(0.3 + 1.5 * dose)),
            "binomial",
        ),
        "Poisson decay": ("y ~ a*exp(-b*x)", time, rng.poisson(40 * np.exp(-0.2 * time)), "poisson"),
        "smooth decay": ("y ~ a*exp(-b*x)", time, rng.normal(5 * np.exp(-0.3 * time), 0.3), "normal"),
    }
    return [{"case": name, **measured(*case)} for name, case in cases.items()]


def measured(formula: str, x: np.ndarray, y: np.ndarray, noise: str) -> dict[str, Any]:
    """The parameter is calibrated as a derived value, so that it too starts from the finished draws."""
    fit, grid = deepfid.fit_curve(formula, {"x": x, "y": y}, noise=noise), np.linspace(x[0], x[-1], 200)

    def quickest(work: Callable[[Any], Any], calibrate: Any) -> float:
        return min(timed(work, replace(fit, calibrate=calibrate))[1] for _ in range(REPEATS))

    whole, alone = (fit.confidence_band(at).loc[grid[20::40]] for at in (grid, grid[20::40]))
    gap = (whole - alone).abs().div(alone["upper"] - alone["lower"], axis=0).max(axis=None)
    require(gap < AGREEMENT, f"the band is off that of single points by {gap:.2f} of its length")
    row: dict[str, Any] = {"gap": gap}
    for name, calibrate in (("auto", "auto"), ("simulated", True)):
        parameter = quickest(lambda each: each.derive(slope="b"), calibrate)
        band = quickest(lambda each: each.confidence_band(grid), calibrate)
        row |= {f"{name}: parameter": parameter, f"{name}: band": band, f"{name}: ratio": band / parameter}
    with tempfile.TemporaryDirectory() as folder:
        for name, calibrate in (("report", "auto"), ("report, bands from the draws", False)):
            row[name] = quickest(lambda each: each.report(Path(folder) / "report.html"), calibrate)
    return row
