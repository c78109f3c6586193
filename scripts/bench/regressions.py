"""Effective draws a second on the reference regressions, set-up included, against vectorised emcee."""

from collections.abc import Callable
from typing import Any

import emcee
import numpy as np
import sympy
from scipy.optimize import least_squares
from scipy.stats import gmean
from sympy import exp

import deepfid
from scripts.bench.measure import Rows, public, require, timed
from scripts.reference_cases import frame_of, mismatch, references

DRAWS = 4000
WALKERS = 128
BURN_IN = 300
LONGEST = 5000  # steps; a rate needs no more
CURVES: dict[str, Callable[..., Any]] = {
    "Misra1a": lambda x, a, b: a * (1 - exp(-b * x)),
    "DanWood": lambda x, a, b: a * x**b,
    "Chwirut2": lambda x, a, b, c: exp(-a * x) / (b + c * x),
    "BoxBOD": lambda x, a, b: a * (1 - exp(-b * x)),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Eckerle4": lambda x, a, b, c: a / b * exp(-(((x - c) / b) ** 2) / 2),
    "Kirby2": lambda x, a, b, c, d, e: (a + x * (b + c * x)) / (1 + x * (d + e * x)),
    "Hahn1": lambda x, a, b, c, d, e, f, g: (a + x * (b + x * (c + d * x))) / (1 + x * (e + x * (f + g * x))),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "Gauss1": lambda x, a, b, c, d, e, f, g, h: (
        a * exp(-b * x) + c * exp(-(((x - d) / e) ** 2)) + f * exp(-(((x - g) / h) ** 2))
    ),
    "Lanczos2": lambda x, a, b, c, d, e, f: a * exp(-b * x) + c * exp(-d * x) + e * exp(-f * x),
    "Puromycin": lambda x, a, b: a * x / (b + x),
}


def run() -> Rows:
    public("references.json")
    known, rows = references(), []
    for name, curve in CURVES.items():
        case = known["regression"][name]
        frame, start = frame_of(case), case["start"]
        fit, seconds = timed(deepfid.fit_curve, case["formula"], frame, start, DRAWS)
        miss = mismatch(fit.samples, case["quantiles"], known["probabilities"])
        require(miss <= 1, f"deepfid misses the reference for {name}")
        x, y = (frame[column].to_numpy() for column in (("conc", "rate") if "rate" in frame else ("x", "y")))
        (draws, ess), peer = timed(ensemble, with_slopes(curve, len(start)), x, y, list(start.values()))
        peer_miss = mismatch(
            dict(zip(fit.names, draws.T, strict=True)), case["quantiles"], known["probabilities"]
        )
        rates = {"deepfid": fit.effective_draws / seconds, "emcee": ess / peer}
        rows.append({"case": name, **rates, "miss": miss, "emcee miss": peer_miss})
    rows.append({"case": "geometric mean", **{who: gmean([row[who] for row in rows]) for who in rates}})
    return [row | {"ratio": row["deepfid"] / row["emcee"]} for row in rows]


def with_slopes(curve: Callable[..., Any], size: int) -> Callable[..., Any]:
    """The curve and its derivatives as NumPy code. Deriving them is not charged to emcee."""
    x, *parameters = sympy.symbols(f"s:{size + 1}")
    value = curve(x, *parameters)
    return sympy.lambdify([x, *parameters], [value, *map(value.diff, parameters)], "numpy", cse=True)


def ensemble(
    curve: Callable[..., Any], x: np.ndarray, y: np.ndarray, start: list[float]
) -> tuple[np.ndarray, float]:
    """Draws and their effective number, from walkers that start in the least-squares error ellipsoid."""

    def log_density(points: np.ndarray) -> np.ndarray:
        value, *slopes = np.broadcast_arrays(*curve(x, *points.T[:-1, :, None]))
        root = np.linalg.qr(np.stack([*slopes, y - value], -1), mode="r")
        volume = np.log(np.abs(np.diagonal(root, axis1=1, axis2=2))).sum(1)
        found = volume - len(y) * points[:, -1] - ((y - value) ** 2).sum(1) * np.exp(-2 * points[:, -1]) / 2
        return np.where(np.isfinite(found), found, -np.inf)

    rng = np.random.default_rng(0)
    best = least_squares(lambda point: curve(x, *point)[0] - y, start, x_scale="jac", ftol=1e-15, gtol=None)
    sigma = np.sqrt(2 * best.cost / (len(y) - len(start)))
    shifts = np.linalg.solve(np.linalg.qr(best.jac, mode="r"), rng.normal(size=(len(start), WALKERS))).T
    walkers = np.column_stack([best.x + 0.3 * sigma * shifts, np.log(sigma) + 0.1 * rng.normal(size=WALKERS)])
    sampler = emcee.EnsembleSampler(WALKERS, len(start) + 1, log_density, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    with np.errstate(all="ignore"):
        state, steps, ess = (
            sampler.run_mcmc(walkers, BURN_IN, store=False, skip_initial_state_check=True),
            1000,
            0.0,
        )
        while ess < DRAWS and sampler.iteration < LONGEST:
            state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
            ess = WALKERS * sampler.iteration / sampler.get_autocorr_time(tol=0).max()
            steps = int(
                np.clip(sampler.iteration * (1.1 * DRAWS / ess - 1), 100, LONGEST - sampler.iteration)
            )
    draws = sampler.get_chain(flat=True)
    return np.column_stack([draws[:, :-1], np.exp(draws[:, -1])]), ess
