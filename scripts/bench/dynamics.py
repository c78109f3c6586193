"""Fits of differential equations with no starts, against a bootstrap loop over SciPy from good starts.

The loop is timed on some of its 1,000 resamples, and scaled up. It has the quickest of SciPy's solvers, and
starts each refit at the estimate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import odeint
from scipy.optimize import least_squares, minimize

import deepfid
from scripts.bench.measure import Rows, alone, public, require, skipped_if_absent, table, timed
from scripts.bench.r import in_r

RESAMPLES, TIMED = 1000, 50
SAME = 1e-3  # relative, between two estimates
NEAR = 0.25  # standard errors
NLME = """f <- nlme(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), d, fixed = lKe + lKa + lCl ~ 1,
    groups = ~Subject, random = pdDiag(lKa + lCl ~ 1), start = c(-2.5, 0.5, -3.2))
c(fixef(f), as.numeric(VarCorr(f)[, 2]))"""
SCHOOL = 763  # boys


class Case(NamedTuple):
    """`curve` takes the parameters of `start`, and gives a value for each row."""

    formula: str
    frame: pd.DataFrame
    options: dict[str, Any]
    curve: Callable[..., np.ndarray]
    start: dict[str, float]


def _solved(rates: Callable[..., Any], initial: list[float], times: Any) -> np.ndarray:
    return odeint(rates, initial, np.insert(times, 0, 0), rtol=1e-7, atol=1e-9)[1:]


def elimination() -> Case:
    t = np.array([0.5, 1, 2, 3, 4, 6, 8, 10, 12, 16, 20])

    def curve(Vm: float, Km: float, C0: float) -> np.ndarray:
        return _solved(lambda C, _: -Vm * C / (Km + C), [C0], t)[:, 0]

    frame = pd.DataFrame({"t": t, "y": np.random.default_rng(0).normal(curve(1.2, 3, 10), 0.2)})
    options = {"ode": {"C": "-Vm*C/(Km + C)"}, "initial": {"C": "C0"}}
    return Case("y ~ C", frame, options, curve, {"Vm": 1.2, "Km": 3, "C0": 10})


def influenza() -> Case:
    frame = pd.DataFrame(
        {"t": np.arange(1.0, 15), "y": table("real/influenza_england_1978_school")["in_bed"]}
    )

    def curve(beta: float, gamma: float) -> np.ndarray:
        def rates(y: np.ndarray, _: float) -> list[float]:
            new = beta * y[0] * y[1] / SCHOOL
            return [-new, new - gamma * y[1]]

        return _solved(rates, [SCHOOL - 1, 1], frame["t"].to_numpy())[:, 1]

    ode = {"S": f"-beta*S*I/{SCHOOL}", "I": f"beta*S*I/{SCHOOL} - gamma*I"}
    options = {"ode": ode, "initial": {"S": SCHOOL - 1, "I": 1}, "noise": "negbin"}
    return Case("y ~ I", frame, options, curve, {"beta": 1.7, "gamma": 0.5, "dispersion": 0.1})


def lynx_and_hare() -> Case:
    wide = deepfid.read_table(public("real/hudson-bay-lynx-hare.csv")).frame()
    frame, t = wide.melt("Year", ["Hare", "Lynx"], "species", "y"), wide["Year"].to_numpy() - 1900

    def curve(a: float, b: float, c: float, d: float, H0: float, L0: float) -> np.ndarray:
        return _solved(lambda y, _: [(a - b * y[1]) * y[0], (d * y[0] - c) * y[1]], [H0, L0], t).T.ravel()

    options = {"ode": {"H": "(a - b*L)*H", "L": "(d*H - c)*L"}, "initial": {"H": "H0", "L": "L0"}}
    start = {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024, "H0": 33, "L0": 6}
    formula = 'y ~ ifelse(species == "Hare", H, L)'
    return Case(
        formula, frame, options | {"time": "Year", "origin": 1900, "noise": "lognormal"}, curve, start
    )


CASES = {"saturable elimination": elimination, "influenza": influenza, "lynx and hare": lynx_and_hare}


def run() -> Rows:
    rows = []
    for name, build in CASES.items():
        case, rng = build(), np.random.default_rng(0)
        estimate = refit(case, case.frame["y"].to_numpy(), np.array(list(case.start.values())))
        resamples = [simulate(case, estimate, rng) for _ in range(TIMED)]
        loop = sum(timed(refit, case, y, estimate)[1] for y in resamples) * RESAMPLES / TIMED
        (ours, seconds, intervals), megabytes = alone(fit, name)
        require(
            np.allclose([ours[key] for key in case.start], estimate, SAME, 0), f"{name}: {ours}, {estimate}"
        )
        rows.append({"data": name, "deepfid": seconds, "SciPy": loop, "share": seconds / loop})
        rows[-1] |= {"peak MB": megabytes, "intervals": intervals}
    with skipped_if_absent("Theoph"):
        rows.append(population())
    return rows


def population() -> dict[str, Any]:
    """nlme linearises the random effects where deepfid integrates them, so the maxima differ a little."""
    frame, names = table("real/Theoph"), ["lke", "lka", "lcl", "sd_lka_Subject", "sd_lcl_Subject", "sigma"]
    theirs = np.array(in_r("nlme", NLME, frame)[0])
    system = {"ode": {"A": "-exp(lka)*A", "C": "exp(lka)*A - exp(lke)*C"}, "initial": {"A": "Dose", "C": 0}}
    random = ["lka|Subject", "lcl|Subject"]
    result, seconds = timed(deepfid.fit_curve, "conc ~ C*exp(lke - lcl)", frame, random=random, **system)
    gaps = np.abs([result.maximum_likelihood[name] for name in names] - theirs) / result.samples[names].std()
    require(gaps.max() < NEAR, f"Theoph lies {gaps.max():.2f} standard errors from nlme")
    return {"data": "Theoph", "deepfid": seconds, "standard errors from nlme": gaps.max()}


def fit(name: str) -> tuple[dict[str, float], float, str]:
    case = CASES[name]()
    result, seconds = timed(deepfid.fit_curve, case.formula, case.frame, **case.options)
    doubted = {"uncalibrated", "large-correction", "solver"} & {doubt.code for doubt in result.warnings}
    require(not doubted, f"{name} has the warnings {doubted}")
    methods = [
        result.calibrated[key].method if key in result.calibrated else "fiducial" for key in result.names
    ]
    return result.maximum_likelihood, seconds, ", ".join(sorted(set(methods)))


def refit(case: Case, y: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The maximum-likelihood estimate, found in logs."""

    def minus_log(logs: np.ndarray) -> float:
        *rates, dispersion = np.exp(logs)
        return -stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * case.curve(*rates))).sum()

    if (noise := case.options.get("noise")) == "negbin":
        return np.exp(minimize(minus_log, np.log(start), method="L-BFGS-B", options={"eps": 1e-6}).x)
    scale = np.log if noise == "lognormal" else np.asarray
    gaps = least_squares(lambda logs: scale(case.curve(*np.exp(logs))) - scale(y), np.log(start), ftol=1e-10)
    return np.exp(gaps.x)


def simulate(case: Case, estimate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    y, noise = case.frame["y"].to_numpy(), case.options.get("noise")
    if noise == "negbin":
        return rng.negative_binomial(1 / estimate[-1], 1 / (1 + estimate[-1] * case.curve(*estimate[:-1])))
    mean = case.curve(*estimate)
    if noise == "lognormal":
        return rng.lognormal(np.log(mean), np.log(y / mean).std())
    return rng.normal(mean, (y - mean).std())
