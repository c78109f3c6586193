"""Small-sample intervals from deepfid, SciPy's curve_fit, lmfit's profiles and two bootstraps.

Every method sees the same simulated data sets, starts at the truth and has no bounds. The noise is
normal with unknown scale. The designs were written down before any method was run on them.

    python experiments/interval_comparison.py --out outputs/comparison
"""

import argparse
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import lmfit
import numpy as np
import pandas as pd
from scipy import optimize, stats

from deepfid.base.atomic import write_text
from deepfid.base.seeds import stream
from deepfid.files.csv_tables import write_csv
from deepfid.formula.curve import Curve
from deepfid.methods.plan import make_plan
from deepfid.methods.settings import Settings

LEVEL = 0.9
TAILS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
DRAWS = 1000
REFIT_STEPS = 60


class Design(NamedTuple):
    """The curve is given twice: as a formula for deepfid, and as a NumPy function for the others."""

    formula: str
    function: Callable[..., np.ndarray]
    x: list[float]
    truth: dict[str, float]
    sigma: float


DESIGNS = {
    "line": Design("a + b*x", lambda x, a, b: a + b * x, [0, 1, 2, 3, 4], {"a": 1, "b": 2}, 1),
    "decay": Design(
        "a*exp(-k*x)", lambda x, a, k: a * np.exp(-k * x), [0, 1, 2, 3, 4, 5], {"a": 5, "k": 0.8}, 0.5
    ),
    "enzyme": Design(
        "V*x/(K + x)", lambda x, V, K: V * x / (K + x), [1, 2, 4, 8, 12, 16], {"V": 10, "K": 8}, 0.6
    ),
    "oxygen": Design(
        "a*(1 - exp(-k*x))",
        lambda x, a, k: a * (1 - np.exp(-k * x)),
        [1, 2, 3, 4, 5, 7],
        {"a": 19, "k": 0.5},
        2,
    ),
    "power": Design("a*x^b", lambda x, a, b: a * x**b, [1, 2, 4, 8, 16], {"a": 2, "b": 0.75}, 1.5),
    "growth": Design(
        "a/(1 + exp((m - x)/s))",
        lambda x, a, m, s: a / (1 + np.exp((m - x) / s)),
        [1, 3, 5, 7, 9, 12, 16],
        {"a": 190, "m": 7, "s": 3},
        10,
    ),
}


def fiducial(design: Design, observed: np.ndarray, seed: int) -> np.ndarray:
    """deepfid's intervals (data sets, parameters, 2), all data sets in one batch."""
    frame = {"x": design.x, "y": observed[0]}
    model = Curve.of(f"y ~ {design.formula}", frame, {**design.truth, "sigma": design.sigma}).model
    batch = model.space.start.new_tensor(observed)
    plan = make_plan(model, batch, "auto", Settings.of(draws=DRAWS), seed)
    intervals = np.full((len(observed), len(design.truth), 2), np.nan)
    for interval, draws in zip(intervals, plan.sample(model, batch, stream(seed, "deepfid")), strict=True):
        if draws.error is None:
            interval[:] = np.quantile(draws.values[:, : len(design.truth)], TAILS, axis=0).T
    return intervals


def least_squares(design: Design, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's estimate and its standard errors."""
    x = np.array(design.x, dtype=float)
    estimate, covariance = optimize.curve_fit(design.function, x, y, list(design.truth.values()))
    return estimate, np.sqrt(np.diag(covariance))


def wald(design: Design, y: np.ndarray) -> np.ndarray:
    """The estimate, plus or minus Student's t times its standard error."""
    estimate, errors = least_squares(design, y)
    return estimate[:, None] + errors[:, None] * stats.t.ppf(TAILS, len(y) - len(estimate))


def profile(design: Design, y: np.ndarray) -> np.ndarray:
    """lmfit's F-test profile. An end that it cannot find is infinite."""
    x = np.array(design.x, dtype=float)

    def residuals(parameters: lmfit.Parameters) -> np.ndarray:
        return design.function(x, **parameters.valuesdict()) - y

    minimizer = lmfit.Minimizer(residuals, lmfit.create_params(**design.truth))
    ends = lmfit.conf_interval(minimizer, minimizer.leastsq(), sigmas=[LEVEL])
    return np.array([[ends[name][0][1], ends[name][-1][1]] for name in design.truth])


def refit(design: Design, data: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`least_squares` for many data sets at once, by Gauss-Newton steps that shrink when they overshoot."""
    x, size = np.array(design.x, dtype=float), len(start)

    def linearised(theta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # A step along the imaginary axis gives the value and an exact derivative in one call.
        shifted = theta[:, None] + 1e-30j * np.eye(size)
        values = design.function(x, *np.moveaxis(shifted, 2, 0)[..., None])
        jacobian, residuals = values.imag * 1e30, y - values[:, 0].real
        information = jacobian @ jacobian.swapaxes(1, 2)
        inverse = np.linalg.inv(information * (1 + 1e-12 * np.eye(size)) + 1e-200 * np.eye(size))
        squares = (residuals**2).sum(1)
        errors = np.sqrt(inverse.diagonal(0, 1, 2) * squares[:, None] / (len(x) - size))
        return squares, (inverse @ jacobian @ residuals[..., None])[..., 0], errors

    theta, rows = np.tile(start, (len(data), 1)), np.arange(len(data))
    squares, step, errors = linearised(theta, data)
    for _ in range(REFIT_STEPS):
        rows = rows[(np.abs(step[rows]) > 1e-3 * errors[rows]).any(1)]
        if not len(rows):
            break
        trial = linearised(theta[rows] + step[rows], data[rows])
        better = trial[0] < squares[rows]
        moved = rows[better]
        theta[moved] += step[moved]
        squares[moved], step[moved], errors[moved] = (part[better] for part in trial)
        step[rows[~better]] /= 4
    return theta, errors


def bootstrap(design: Design, y: np.ndarray, rng: np.random.Generator, studentized: bool) -> np.ndarray:
    """The parametric bootstrap, with the unbiased noise variance: percentile or bootstrap-t intervals."""
    estimate, errors = least_squares(design, y)
    mean = design.function(np.array(design.x, dtype=float), *estimate)
    sigma = np.sqrt(((y - mean) ** 2).sum() / (len(y) - len(estimate)))
    refits, refit_errors = refit(design, rng.normal(mean, sigma, (DRAWS, len(y))), estimate)
    ends = estimate - errors * (refits - estimate) / refit_errors if studentized else refits
    return np.nanquantile(ends, TAILS, axis=0).T


def one_by_one(method: Callable[..., np.ndarray], design: Design, observed: np.ndarray) -> np.ndarray:
    """Intervals from a method that takes one data set; NaN where it raises."""
    intervals = np.full((len(observed), len(design.truth), 2), np.nan)
    for interval, y in zip(intervals, observed, strict=True):
        failures = (RuntimeError, ValueError, lmfit.minimizer.MinimizerException)
        with warnings.catch_warnings(action="ignore"), suppress(*failures):
            interval[:] = method(design, y)
    return intervals


def resampled(design: Design, observed: np.ndarray, seed: int, studentized: bool) -> np.ndarray:
    method = partial(bootstrap, rng=stream(seed, "bootstrap"), studentized=studentized)
    return one_by_one(method, design, observed)


METHODS: dict[str, Callable[[Design, np.ndarray, int], np.ndarray]] = {
    "deepfid": fiducial,
    "curve_fit": lambda design, observed, _: one_by_one(wald, design, observed),
    "lmfit": lambda design, observed, _: one_by_one(profile, design, observed),
    "percentile": partial(resampled, studentized=False),
    "bootstrap-t": partial(resampled, studentized=True),
}


def score(intervals: np.ndarray, truth: float) -> dict[str, float]:
    """Shares are of the data sets that gave an interval; `failed` counts the others."""
    failed = np.isnan(intervals).any(axis=1)
    lower, upper = intervals[~failed].T
    return {
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
        "too_low": np.mean(upper < truth),
        "too_high": np.mean(lower > truth),
        "length": np.median(upper - lower),
        "open": np.isinf(upper - lower).sum(),
        "failed": failed.sum(),
    }


def compare(name: str, methods: list[str], datasets: int, seed: int) -> list[dict[str, Any]]:
    """One row for each parameter and method."""
    design = DESIGNS[name]
    mean = design.function(np.array(design.x, dtype=float), **design.truth)
    observed = mean + design.sigma * stream(seed, name).standard_normal((datasets, len(mean)))
    intervals, seconds = {}, {}
    for method in methods:
        began = time.process_time()
        intervals[method] = METHODS[method](design, observed, seed)
        seconds[method] = time.process_time() - began
    return [
        {"design": name, "parameter": parameter, "method": method}
        | score(intervals[method][:, i], truth)
        | {"datasets": datasets, "cpu_seconds": seconds[method]}
        for i, (parameter, truth) in enumerate(design.truth.items())
        for method in methods
    ]


def markdown(table: pd.DataFrame) -> str:
    lines = [
        "| Design | Parameter | Method | Covers | Too low | Too high | Median length | Open | Failed |",
        "|---|---|---|--:|--:|--:|--:|--:|--:|",
    ]
    for row in table.itertuples():
        shares = [f"{share:.1%}" for share in (row.coverage, row.too_low, row.too_high)]
        cells = [row.design, row.parameter, row.method, *shares, f"{row.length:.3g}", row.open, row.failed]
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines) + "\n"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Compare small-sample intervals.")
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("outputs/comparison"))
    arguments = parser.parse_args(argv)
    arguments.out.mkdir(parents=True, exist_ok=True)
    options = (arguments.methods, arguments.datasets, arguments.seed)
    table = pd.DataFrame([row for name in arguments.designs for row in compare(name, *options)])
    write_csv(table, arguments.out / "comparison.csv")
    write_text(arguments.out / "comparison.md", markdown(table))
    print(markdown(table))


if __name__ == "__main__":
    main()
