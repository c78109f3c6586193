"""Time and peak memory for many rows, groups and coefficients, each in its own process.

R's estimates and standard errors check the first three kinds, and Student's t the wide linear models.
"""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch.distributions import Normal

import deepfid
from scripts.bench.measure import Rows, alone, require, skipped_if_absent, timed
from scripts.bench.r import in_r
from scripts.reference_cases import PROBABILITIES, mismatch

ROWS, GROUP_ROWS, WIDE, WIDE_ROWS = 100_000, 10, 500, 2000
DRAWS = 1000  # time is about in proportion, and memory much the same for more
WALD = "c(t(coef(summary(f))[1:2, 1:2]))"


def run() -> Rows:
    rows = []
    for name in [*problems(), *LINEAR]:
        with skipped_if_absent(f"large, {name}"):
            rows.append(measured(name))
    return rows


def problems() -> dict[str, Any]:
    """By name: the arguments of a fit, and R's package and code for the same model."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    mean, life = np.exp(1 + x / 2), np.exp(1 + x / 2) * rng.weibull(2, ROWS)
    cases: dict[str, Any] = {
        "100,000 Poisson counts": (
            ("y ~ exp(a + b*x)", {"x": x, "y": rng.poisson(mean)}, {"noise": "poisson"}),
            ("stats", f"f <- glm(y ~ x, poisson, d); {WALD}"),
        ),
        "100,000 Weibull lives, censored": (
            (
                "y ~ exp(a + b*x)",
                {"x": x, "y": life.clip(max=3), "seen": 1 * (life < 3)},
                {"noise": "weibull", "event": "seen"},
            ),
            ("survival", "c(t(summary(survreg(Surv(y, seen) ~ x, d))$table[1:2, 1:2]))"),
        ),
    }
    for groups in (100, 1000):
        g, t = np.divmod(np.arange(groups * GROUP_ROWS), GROUP_ROWS)
        y = rng.normal(5, 1, groups)[g] + rng.normal(1, 0.3, groups)[g] * t + rng.normal(size=len(g))
        cases[f"{groups:,} groups of 10"] = (
            ("y ~ a + b*t", {"g": g, "t": t, "y": y}, {"random": ["a|g", "b|g"]}),
            ("lme4", f"f <- lmer(y ~ t + (t || g), d); {WALD}"),
        )
    return cases


def measured(name: str) -> dict[str, Any]:
    if name in LINEAR:
        seconds, megabytes = alone(LINEAR[name])
        return {"case": name, "seconds": seconds, "peak MB": megabytes}
    problem, peer = problems()[name]
    found, theirs = in_r(*peer, pd.DataFrame(problem[1]))
    ends = {"a": stats.norm.ppf(PROBABILITIES, *found[:2]), "b": stats.norm.ppf(PROBABILITIES, *found[2:])}
    seconds, megabytes = alone(by_formula, *problem, ends)
    return {"case": name, "seconds": seconds, "peak MB": megabytes, "R's estimate alone": theirs}


def by_formula(formula: str, columns: dict[str, Any], options: dict[str, Any], ends: dict[str, Any]) -> float:
    fit, seconds = timed(deepfid.fit_curve, formula, columns, draws=DRAWS, **options)
    return checked(fit, ends, seconds)


def vector() -> float:
    rng = np.random.default_rng(1)
    design = rng.normal(size=(WIDE_ROWS, WIDE))
    y, columns = design @ rng.normal(size=WIDE) + rng.normal(size=WIDE_ROWS), torch.tensor(design.T)
    parameters = {"b": deepfid.Parameter([0.0] * WIDE), "sigma": deepfid.Parameter(1.0, lower=0)}
    noise = Normal(0.0, 1.0).expand([WIDE_ROWS])
    fit, seconds = timed(
        lambda: deepfid.infer(
            deepfid.Model(lambda z, b, sigma: b @ columns + sigma * z, noise, parameters), y, draws=DRAWS
        )
    )
    return checked(fit, student(design, y), seconds)


def indexed() -> float:
    rng, g = np.random.default_rng(2), np.arange(WIDE_ROWS) % WIDE
    x = rng.normal(size=WIDE_ROWS)
    y = rng.normal(size=WIDE)[g] * x + rng.normal(size=WIDE_ROWS)
    return by_formula("y ~ b[g]*x", {"g": g, "x": x, "y": y}, {}, student(np.eye(WIDE)[g] * x[:, None], y))


def student(design: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    estimate, (squares,), *_ = np.linalg.lstsq(design, y, rcond=None)
    free = len(y) - len(estimate)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / free)
    ends = estimate[:, None] + errors[:, None] * stats.t.ppf(PROBABILITIES, free)
    return {f"b[{index}]": own for index, own in enumerate(ends)}


def checked(fit: deepfid.Fit, ends: dict[str, Any], seconds: float) -> float:
    miss = mismatch(fit.samples, ends) * (DRAWS / 4000) ** 0.5  # Its tolerance is for 4,000 draws.
    require(miss <= 1, f"the draws miss their reference by {miss:.2f} tolerances")
    require(not fit.warnings, f"a sound fit has the warnings {fit.warnings}")
    return seconds


LINEAR = {"500 coefficients as a vector": vector, "500 by an indexed parameter": indexed}
