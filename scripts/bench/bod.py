"""The paper's BOD data to 1,000 effective draws, by AFC with training, against pyABC's SMC.

Each must come as close to its own exact target as 1,000 independent draws do 95 times in 100. pyABC's
target is the posterior under a flat prior on the authors' training range.
"""

import logging
import tempfile

import numpy as np
import pyabc

import deepfid
from deepfid.models.builtin import BOD_DAYS, BOD_OBSERVED, bod
from experiments.paper import quadrature
from scripts.bench.measure import Rows, require, timed

DRAWS = 1000
CLOSE = 1.48 / DRAWS**0.5  # the 95% point of the larger of two Kolmogorov distances
POPULATION = 1500  # pyABC's weights then leave about 1,000 effective particles
GENERATIONS = 12  # its budget, so that the benchmark ends
GRID = 800  # points on each axis of the posterior's quadrature, far finer than CLOSE
SIGMA = 0.015
BOX = {"t1": (0.4, 1.2), "t2": (0.0, 0.2)}
DAYS, OBSERVED = np.array(BOD_DAYS), np.array(BOD_OBSERVED)


def run() -> Rows:
    target, rows = quadrature.bod(OBSERVED, DAYS, SIGMA), []
    for name, inverse in (("FAE and AFC", "fae"), ("solver and AFC", "solver")):
        fit, seconds = timed(deepfid.infer, bod(), OBSERVED, "afc", DRAWS, inverse=inverse)
        gap = max(quadrature.largest_gap(fit.samples[key].to_numpy(), target[key]) for key in BOX)
        require(gap < CLOSE, f"{name} is {gap:.3f} from the fiducial distribution")
        rows.append({"method": name, "seconds": seconds, "gap": gap, "effective draws": fit.effective_draws})
    (gap, ess), seconds = timed(sequential_abc, posterior())
    require(gap < CLOSE, f"pyABC is still {gap:.3f} from its posterior after {seconds:.0f} s")
    rows.append({"method": "pyABC", "seconds": seconds, "gap": gap, "effective draws": ess})
    return [row | {"ratio": seconds / row["seconds"]} for row in rows]


def posterior() -> quadrature.Marginals:
    t1, t2 = (np.linspace(*ends, GRID) for ends in BOX.values())
    squares = ((t1[:, None, None] * -np.expm1(-t2[:, None] * DAYS) - OBSERVED) ** 2).sum(2)
    mass = np.exp(-squares / (2 * SIGMA**2))
    return {"t1": (t1, mass.sum(1).cumsum() / mass.sum()), "t2": (t2, mass.sum(0).cumsum() / mass.sum())}


def sequential_abc(target: quadrature.Marginals) -> tuple[float, float]:
    """Stops at the first generation that is close enough, which only a benchmark can know."""
    logging.getLogger("ABC").setLevel(logging.ERROR)
    np.random.seed(0)
    rng = np.random.default_rng(0)

    def simulate(point: dict[str, float]) -> dict[str, np.ndarray]:
        return {"x": point["t1"] * -np.expm1(-point["t2"] * DAYS) + SIGMA * rng.standard_normal(len(DAYS))}

    def distance(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> float:
        return float(np.linalg.norm(first["x"] - second["x"]))

    prior = pyabc.Distribution(
        **{key: pyabc.RV("uniform", low, high - low) for key, (low, high) in BOX.items()}
    )
    reached: list[tuple[float, float]] = []

    class Watched(pyabc.ABCSMC):
        def check_terminate(self, t: int, acceptance_rate: float) -> bool:
            points, weights = self.history.get_distribution()
            gap = max(weighted_gap(points[key].to_numpy(), weights, target[key]) for key in BOX)
            reached.append((gap, 1 / (weights**2).sum()))
            return (gap < CLOSE and reached[-1][1] >= DRAWS) or len(reached) == GENERATIONS

    smc = Watched(simulate, prior, distance, POPULATION, sampler=pyabc.SingleCoreSampler())
    with tempfile.TemporaryDirectory() as folder:
        smc.new(f"sqlite:///{folder}/abc.db", {"x": OBSERVED})
        smc.run()
    return reached[-1]


def weighted_gap(values: np.ndarray, weights: np.ndarray, marginal: tuple[np.ndarray, np.ndarray]) -> float:
    order = values.argsort()
    return float(np.abs(weights[order].cumsum() - np.interp(values[order], *marginal)).max())
