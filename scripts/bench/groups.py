"""`by=` over many small curves, against lmfit's fit and profile intervals for each."""

from collections.abc import Callable
from typing import NamedTuple

import lmfit
import numpy as np
import pandas as pd
from scipy import stats

import deepfid
from scripts.bench.measure import Rows, require, timed

CURVES, DRAWS, LEVEL = 200, 1000, 0.9
CHANCE = 4.5  # standard errors, which one of the 800 ends passes once in 200 runs
GRID, SPAN = 161, 25.0  # points along each axis, and the standard errors that they reach


class Design(NamedTuple):
    formula: str
    shape: Callable[[np.ndarray, np.ndarray], np.ndarray]  # the curve is a times this function of x and k
    rows: tuple[int, int]  # the fewest and the most in a curve


DESIGNS = {
    "saturation": Design("y ~ a*x/(k + x)", lambda x, k: x / (k + x), (12, 12)),
    "decay": Design("y ~ a*exp(-k*x)", lambda x, k: np.exp(-k * x), (12, 12)),
    "decay, 8 to 24 rows": Design("y ~ a*exp(-k*x)", lambda x, k: np.exp(-k * x), (8, 24)),
}
START = {"a": 10.0, "k": 0.7}


def run() -> Rows:
    rows = []
    for name, design in DESIGNS.items():
        frame = simulated(design)
        deepfid.fit_curve(design.formula, frame[frame["curve"] < 2], START, by="curve")  # for late imports
        (fits, _), seconds = timed(with_intervals, design, frame)
        tables = [table for _, table in frame.groupby("curve")]
        results, peer = timed(lambda own=design, each=tables: [profiled(own, table) for table in each])
        require(len(fits) == CURVES, f"some curves of {name} have no fit")
        miss = max(map(worst_end, [design] * CURVES, tables, fits.values(), results))
        require(miss < CHANCE, f"an end of {name} is {miss:.1f} standard errors from that by quadrature")
        row = {"design": name, "deepfid": seconds, "lmfit": peer, "ratio": peer / seconds, "miss": miss}
        rows.append(row | {"calibrated": sum(bool(fit.calibrated) for fit in fits.values())})
    return rows


def student_and_normal() -> tuple[float, float]:
    """The seconds for the decay curves under each noise, whose errors are simulated from it.

    No closed form checks Student noise, so its intervals must miss the true rate as often as they say.
    """
    design, seconds = DESIGNS["decay"], []
    for noise in ("student", "normal"):
        frame = simulated(design, noise)
        with_intervals(design, frame[frame["curve"] < 2], noise)  # for late imports
        (_, summary), spent = timed(with_intervals, design, frame, noise)
        rates, truth = summary[summary["parameter"] == "k"], frame.groupby("curve")["rate"].first().to_numpy()
        require(len(rates) == CURVES, f"some curves have no fit under {noise} noise")
        misses = int(((truth < rates["lower"]) | (truth > rates["upper"])).sum())
        fewest, most = stats.binom.interval(0.999, CURVES, 1 - LEVEL)
        require(fewest <= misses <= most, f"{misses} of {CURVES} intervals miss under {noise} noise")
        seconds.append(spent)
    return seconds[0], seconds[1]


def simulated(design: Design, noise: str = "normal") -> pd.DataFrame:
    rng, tables = np.random.default_rng(0), []
    for curve in range(CURVES):
        x = np.linspace(0.2, 5, rng.integers(*design.rows, endpoint=True))
        height, rate = rng.uniform(8, 12), rng.uniform(0.4, 1.0)
        z = rng.standard_t(4, len(x)) if noise == "student" else rng.standard_normal(len(x))
        y = height * design.shape(x, rate) + 0.25 * z
        tables.append(pd.DataFrame({"curve": curve, "x": x, "y": y, "rate": rate}))
    return pd.concat(tables, ignore_index=True)


def with_intervals(
    design: Design, frame: pd.DataFrame, noise: str = "normal"
) -> tuple[deepfid.Groups, pd.DataFrame]:
    fits = deepfid.fit_curve(
        design.formula, frame[["curve", "x", "y"]], START, DRAWS, by="curve", noise=noise
    )
    return fits, fits.summary(LEVEL)


def profiled(design: Design, table: pd.DataFrame) -> lmfit.minimizer.MinimizerResult:
    x, y = table["x"].to_numpy(), table["y"].to_numpy()
    minimizer = lmfit.Minimizer(
        lambda at: at["a"].value * design.shape(x, at["k"].value) - y, lmfit.create_params(**START)
    )
    result = minimizer.minimize()
    lmfit.conf_interval(minimizer, result, sigmas=[LEVEL])
    return result


def worst_end(
    design: Design, table: pd.DataFrame, fit: deepfid.Fit, result: lmfit.minimizer.MinimizerResult
) -> float:
    """The largest error of a tail, in its standard errors, on a grid about lmfit's estimate."""
    x, y, tail = table["x"].to_numpy(), table["y"].to_numpy(), (1 - LEVEL) / 2
    places = np.sinh(np.linspace(-1, 1, GRID) * np.arcsinh(SPAN))
    axes = {name: own.value + own.stderr * places for name, own in result.params.items()}
    a, k = axes["a"][:, None, None], axes["k"][:, None]
    shape, slope = design.shape(x, k), (design.shape(x, k + 1e-6) - design.shape(x, k - 1e-6)) / 2e-6
    columns = np.stack(np.broadcast_arrays(shape, a * slope, y - a * shape), 2)
    gram = columns @ columns.swapaxes(2, 3)
    # Theorem 1's density, with the noise scale integrated out.
    mass = np.sqrt(np.abs(np.linalg.det(gram))) * gram[..., 2, 2] ** (-len(y) / 2)
    mass *= np.outer(np.gradient(places), np.gradient(places))
    tails = []
    for name, marginal in (("a", mass.sum(1)), ("k", mass.sum(0))):
        below = (marginal.cumsum() - marginal / 2) / marginal.sum()
        ends = np.quantile(fit.samples[name], [tail, 1 - tail])
        tails += list(np.abs(np.interp(ends, axes[name], below) - [0, 1]))
    # The mass beyond an order statistic has a beta law, which is far from normal this far out.
    worth = fit.effective_draws - 1
    return float(
        np.abs(stats.norm.ppf(stats.beta.cdf(tails, tail * worth + 1, (1 - tail) * worth + 1))).max()
    )
