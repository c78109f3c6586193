"""Effective draws a second on the reference regressions, set-up included, against vectorised emcee."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import emcee
import numpy as np
import pandas as pd
import sympy
from scipy.optimize import least_squares
from scipy.stats import gmean
from sympy import exp

import deepfid
from scripts.bench.measure import Rows, public, require, timed
from scripts.reference_cases import PROBABILITIES, frame_of, mismatch, read_nist, references

DRAWS, SEEDS = 4000, 3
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

# With no reference quantiles, so that emcee's draws check the answer.
UNREFERENCED: dict[str, Callable[..., Any]] = {
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d)
}


class Ensemble(NamedTuple):
    draws: np.ndarray
    effective: float
    seconds: float  # of the steps that gave them, without the set-up, burn-in and diagnostics


def run() -> Rows:
    rows = [compared(name) for name in CURVES]
    means = {who: gmean([row[who] for row in rows]) for who in ("deepfid", "uncalibrated", "emcee", "steady")}
    return [
        row | {"ratio": row["deepfid"] / row["emcee"], "to steady": row["deepfid"] / row["steady"]}
        for row in [*rows, {"case": "geometric mean", **means}]
    ]


def compared(name: str) -> dict[str, Any]:
    """`steady` is emcee's rate once it runs."""
    if name in UNREFERENCED:
        (formula, frame, start, *_), quantiles = read_nist(public(f"nist/{name}.dat")), None
    else:
        public("references.json")
        case = references()["regression"][name]
        formula, frame, start, quantiles = case["formula"], frame_of(case), case["start"], case["quantiles"]
    x, y = (frame[column].to_numpy() for column in (("conc", "rate") if "rate" in frame else ("x", "y")))
    curve = with_slopes((CURVES | UNREFERENCED)[name], len(start))
    found, seconds = timed(ensemble, curve, x, y, list(start.values()))
    theirs = pd.DataFrame(found.draws, columns=[*start, "sigma"])
    ends = quantiles or theirs.quantile(PROBABILITIES).to_dict("list")
    ours = partial(rate_of, lambda fit: mismatch(fit.samples, ends) <= 1, formula, frame, start, DRAWS)
    rate, fit = ours()
    return {
        "case": name,
        "deepfid": rate,
        "uncalibrated": ours(calibrate=False)[0] if fit.calibrated else rate,
        "emcee": found.effective / seconds,
        "steady": found.effective / found.seconds,
        "emcee miss": mismatch(theirs, quantiles) if quantiles else np.nan,
    }


def rate_of(
    is_right: Callable[[deepfid.Fit], bool], formula: str, *arguments: Any, **options: Any
) -> tuple[float, deepfid.Fit]:
    """The median over some seeds, and the last fit."""
    rates = []
    deepfid.fit_curve(formula, *arguments, **options)  # for its late imports
    for seed in range(SEEDS):
        fit, seconds = timed(deepfid.fit_curve, formula, *arguments, seed=seed, **options)
        require(is_right(fit), f"deepfid misses the reference for {formula}")
        rates.append(fit.effective_draws / seconds)
    return float(np.median(rates)), fit


def with_slopes(curve: Callable[..., Any], size: int) -> Callable[..., Any]:
    """The curve and its derivatives as NumPy code. Deriving them is not charged to emcee."""
    x, *parameters = sympy.symbols(f"s:{size + 1}")
    value = curve(x, *parameters)
    return sympy.lambdify([x, *parameters], [value, *map(value.diff, parameters)], "numpy", cse=True)


def ensemble(curve: Callable[..., Any], x: np.ndarray, y: np.ndarray, start: list[float]) -> Ensemble:
    """From walkers that start in the least-squares error ellipsoid."""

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
        state = sampler.run_mcmc(walkers, BURN_IN, store=False, skip_initial_state_check=True)
        steps, ess, stepping = 1000, 0.0, 0.0
        while ess < DRAWS and sampler.iteration < LONGEST:
            state, seconds = timed(sampler.run_mcmc, state, steps, skip_initial_state_check=True)
            stepping += seconds
            ess = WALKERS * sampler.iteration / sampler.get_autocorr_time(tol=0).max()
            steps = int(
                np.clip(sampler.iteration * (1.1 * DRAWS / ess - 1), 100, LONGEST - sampler.iteration)
            )
    draws = sampler.get_chain(flat=True)
    return Ensemble(np.column_stack([draws[:, :-1], np.exp(draws[:, -1])]), ess, stepping)
