"""How often sound fits warn, and broken ones: python -m scripts.warning_rates."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import deepfid
from deepfid import Fit, Parameter, fit_curve, fit_family
from deepfid.models import builtin

Case = Callable[[np.random.Generator], Fit]
SOUND_FITS, BROKEN_FITS, CALIBRATED_FITS = 50, 25, 25
T, DOSE = np.arange(10.0), np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
LONG = np.linspace(0, 10, 40)


def decay(t: np.ndarray, y: np.ndarray, k: Parameter | float = 0.5, **options: object) -> Fit:
    return fit_curve("y ~ a*exp(-k*t)", {"t": t, "y": y}, {"a": 4, "k": k}, **options)


def curve(t: np.ndarray) -> np.ndarray:
    return 5 * np.exp(-0.3 * t)


def oxygen(rng: np.random.Generator, noise: float = 0.015) -> np.ndarray:
    return 0.9 * -np.expm1(-0.1 * np.array(builtin.BOD_DAYS)) + rng.normal(0, noise, 5)


SOUND: dict[str, Case] = {
    "decay, 10 rows": lambda rng: decay(T, curve(T) + rng.normal(0, 0.1, 10)),
    "decay, known noise": lambda rng: decay(T, curve(T) + rng.normal(0, 0.1, 10), scale=0.1),
    "decay, proportional noise": lambda rng: decay(
        LONG, curve(LONG) * rng.normal(1, 0.1, 40), noise="proportional"
    ),
    "Michaelis-Menten, 12 rows": lambda rng: fit_curve(
        "y ~ V*x/(K+x)", {"x": DOSE, "y": rng.normal(210 * DOSE / (0.06 + DOSE), 10)}, {"V": 150, "K": 0.1}
    ),
    "logistic, 40 rows": lambda rng: fit_curve(
        "y ~ A/(1+exp((m-t)/s))",
        {"t": LONG, "y": rng.normal(8 / (1 + np.exp(4 - LONG)), 0.4)},
        {"A": 5, "m": 5, "s": 2},
    ),
    "normal sample of 8": lambda rng: fit_family("normal", rng.normal(3, 2, 8)),
    "Laplace sample of 100": lambda rng: deepfid.infer(builtin.laplace(), rng.laplace(size=100)),
    "Weibull sample of 25": lambda rng: fit_family("weibull", 80 * rng.weibull(2, 25)),
    "BOD, exact": lambda rng: deepfid.infer(builtin.bod(), oxygen(rng)),
    "BOD, AFC": lambda rng: deepfid.infer(builtin.bod(), oxygen(rng), "afc", 1000),
}
LOG_DOSE, GROUP = np.linspace(-2, 2, 8), np.arange(40) // 5
QUICK: Any = {"draws": 1000}  # the checks read few draws, and calibration then takes its fewest simulations


def lives(rng: np.random.Generator) -> Fit:
    hours, limits = 80 * rng.weibull(2, 30), rng.uniform(40, 140, 30)
    return fit_family("weibull", np.minimum(hours, limits), event=hours < limits, **QUICK)


def in_groups(rng: np.random.Generator) -> dict[str, np.ndarray]:
    t = np.tile(T[:5], 8)
    return {"t": t, "g": GROUP, "y": 2 + t + rng.normal(size=8)[GROUP] + rng.normal(size=40)}


def counts(y: np.ndarray, noise: str) -> Fit:
    return fit_curve("y ~ exp(a - k*t)", {"t": LONG, "y": y}, noise=noise, **QUICK)


DISCRETE_AND_GROUPED: dict[str, Case] = {
    "binomial, 8 doses of 10": lambda rng: fit_curve(
        "y ~ logistic(a + b*x)",
        {"x": LOG_DOSE, "y": rng.binomial(10, 1 / (1 + np.exp(-LOG_DOSE)))},
        noise="binomial",
        trials=10,
        **QUICK,
    ),
    "Poisson decay, 40 rows": lambda rng: counts(rng.poisson(4 * curve(LONG)), "poisson"),
    "negative binomial sample of 20": lambda rng: fit_family(
        "negbin", rng.negative_binomial(3, 0.3, 20), **QUICK
    ),
    "gamma decay, 40 rows": lambda rng: counts(rng.gamma(3, curve(LONG) / 3), "gamma"),
    "30 Weibull lives, censored": lives,
    "20 lognormal values, some undetected": lambda rng: fit_family(
        "lognormal", [x if x > 0.6 else "<0.6" for x in rng.lognormal(size=20)], **QUICK
    ),
    "15 rounded values": lambda rng: fit_family(
        "normal", rng.normal(3, 1, 15).round(), resolution=1, **QUICK
    ),
    "a line in 8 groups": lambda rng: fit_curve("y ~ a + b*t", in_groups(rng), random="a|g", **QUICK),
}
BROKEN: dict[str, Case] = {
    "noise three times the stated size": lambda rng: decay(T, curve(T) + rng.normal(0, 0.3, 10), scale=0.1),
    "a line through a decay": lambda rng: fit_curve(
        "y ~ a + b*t", {"t": LONG, "y": rng.normal(curve(LONG), 0.3)}, {"a": 1, "b": 1}
    ),
    "a missing baseline of 10 noise scales": lambda rng: decay(LONG, rng.normal(curve(LONG) + 1, 0.1)),
    "one outlier of 8 noise scales": lambda rng: decay(
        LONG, rng.normal(curve(LONG) + 0.8 * (LONG[20] == LONG), 0.1)
    ),
    "proportional noise taken as constant": lambda rng: decay(LONG, curve(LONG) * rng.normal(1, 0.1, 40)),
    "Cauchy noise taken as normal": lambda rng: decay(LONG, curve(LONG) + 0.05 * rng.standard_cauchy(40)),
    "skewed sample of 50 taken as normal": lambda rng: fit_family("normal", rng.lognormal(0, 1, 50)),
    "a bound that excludes the truth": lambda rng: decay(T, rng.normal(curve(T), 0.1), Parameter(1, 0.35, 2)),
    "BOD by AFC, noise four times as large": lambda rng: deepfid.infer(
        builtin.bod(), oxygen(rng, 0.06), "afc", 1000
    ),
}


def rates(cases: dict[str, Case], count: int) -> pd.DataFrame:
    rows = []
    for number, (name, case) in enumerate(cases.items()):
        by_fit = [flags(case, np.random.default_rng([number, turn])) for turn in range(count)]
        codes = dict(Counter(code for raised in by_fit for code in raised))
        rows.append({"case": name, "fits": count, "flagged": sum(map(bool, by_fit)), "codes": codes})
    return pd.DataFrame(rows)


def flags(case: Case, rng: np.random.Generator) -> set[str]:
    try:
        return {doubt.code for doubt in case(rng).warnings}
    except deepfid.DeepfidError as error:
        return {type(error).__name__}


if __name__ == "__main__":
    logging.getLogger("deepfid").setLevel(logging.ERROR)
    parts = [
        ("Sound", SOUND, SOUND_FITS),
        ("Sound counted or grouped", DISCRETE_AND_GROUPED, CALIBRATED_FITS),
    ]
    for title, cases, count in [*parts, ("Broken", BROKEN, BROKEN_FITS)]:
        table = rates(cases, count)
        print(
            f"{title} fits: {table['flagged'].sum()} of {table['fits'].sum()} "
            f"flagged\n{table.to_string(index=False)}\n",
            flush=True,
        )
