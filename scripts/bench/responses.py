"""Grades, late entry and series: estimates beside R's, and the time of a default fit beside R's bootstrap.

R's time is that of RESAMPLES refits, scaled to 1,000. The larger tables are ten copies of the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import deepfid
from scripts.bench.measure import Rows, require, table, timed
from scripts.bench.r import in_r

RESAMPLES, BOOTSTRAP, COPIES = 100, 1000, 10
AGREED = 0.01  # of the draws' interquartile range, by which an estimate may differ from R's
REFITS = """
{setup}
fit <- refit(d)
for (i in seq_len({count})) try(refit(resampled()), silent = TRUE)
{estimates}
"""
SERIES = "c({fixed}(fit), {spread}coef(fit$modelStruct$corStruct, FALSE), fit$sigma)"
AR1 = "arima.sim(list(ar = coef(fit$modelStruct$corStruct, FALSE)), nrow(d))"
NOISE = f"{{ e <- c({AR1}); e * fit$sigma * sqrt(1 - coef(fit$modelStruct$corStruct, FALSE)^2) }}"


class Case(NamedTuple):
    read: Callable[[], pd.DataFrame]
    formula: str
    options: dict[str, Any]
    apart: str  # a column that is shifted in each copy, so that times or groups do not repeat
    package: str
    setup: str  # R that defines refit(d) and resampled()
    estimates: str  # R for the estimates in `fit`, in our order


CASES = {
    "housing": Case(
        lambda: table("field/housing"),
        "Sat ~ Infl + Type + Cont",
        {"noise": "ordinal", "order": ["Low", "Medium", "High"], "count": "Freq"},
        "",
        "MASS",
        """d$Sat <- ordered(d$Sat, c("Low", "Medium", "High"))
        refit <- function(d) polr(Sat ~ Infl + Type + Cont, d, weights = Freq)
        resampled <- function() transform(d, Freq = c(rmultinom(1, sum(Freq), Freq)))""",
        "c(coef(fit), fit$zeta)",
    ),
    "Lake Huron": Case(
        lambda: table("field/LakeHuron"),
        "level ~ year",
        {"correlation": "ar1(year)"},
        "year",
        "nlme",
        f"""refit <- function(d) gls(level ~ year, d, correlation = corAR1(), method = "ML")
        resampled <- function() transform(d, level = fitted(fit) + {NOISE})""",
        SERIES.format(fixed="coef", spread=""),
    ),
    "Ovary": Case(
        lambda: table("field/Ovary").assign(visit=lambda d: d.groupby("Mare").cumcount()),
        "follicles ~ sin(2*pi*Time) + cos(2*pi*Time) + (1|Mare)",
        {"correlation": "ar1(visit|Mare)"},
        "Mare",
        "nlme",
        f"""f <- follicles ~ sin(2*pi*Time) + cos(2*pi*Time)
        refit <- function(d) lme(f, d, ~ 1 | Mare, corAR1(), method = "ML")
        mares <- function() rnorm(max(d$Mare), 0, sqrt(getVarCov(fit)[1]))[d$Mare]
        resampled <- function() transform(d, follicles = fitted(fit, 0) + mares() + {NOISE})""",
        SERIES.format(fixed="fixef", spread="sqrt(getVarCov(fit)[1]), "),
    ),
    "channing": Case(
        lambda: table("field/channing").query("entry <= exit"),
        "Surv(entry, exit, cens) ~ sex",
        {},
        "",
        "stats",
        """refit <- function(d) optim(c(7, 0, 2), function(p) {
            scale <- exp(p[1] + p[2] * (d$sex == "Male"))
            hazard <- function(age) (age / scale)^exp(p[3])
            sum(hazard(d$exit) - hazard(d$entry) - d$cens * log(exp(p[3]) * hazard(d$exit) / d$exit))
        })$par
        resampled <- function() d[sample(nrow(d), replace = TRUE), ]""",
        "c(fit[1:2], exp(fit[3]))",
    ),
}


def run() -> Rows:
    # The first fit of a process pays for imports, as R's packages are loaded before its clock starts.
    deepfid.fit_regression("y ~ x", {"x": range(9), "y": [1, 2, 3] * 3}, noise="ordinal", calibrate=False)
    return [compared(name, case) for name, case in CASES.items()]


def compared(name: str, case: Case) -> dict[str, Any]:
    frame = case.read()
    fit, seconds = timed(deepfid.fit_regression, case.formula, frame, **case.options)
    code = REFITS.format(setup=case.setup, count=RESAMPLES - 1, estimates=case.estimates)
    theirs, r_seconds = in_r(case.package, code, frame)
    spreads = np.subtract(*np.quantile(fit.theta, [0.75, 0.25], axis=0))
    gap = float(np.max(np.abs(np.subtract(list(fit.maximum_likelihood.values()), theirs)) / spreads))
    require(gap < AGREED, f"{name} is {gap:.3f} interquartile ranges from R's estimates")
    larger = timed(deepfid.fit_regression, case.formula, _copies(frame, case.apart), **case.options)[1]
    return {
        "case": name,
        "rows": fit.model.size,
        "gap": gap,
        "deepfid": seconds,
        "R's bootstrap": r_seconds * BOOTSTRAP / RESAMPLES,
        "ten times the rows": larger,
        "growth": larger / seconds,
        "warnings": " ".join(doubt.code for doubt in fit.warnings),
    }


def _copies(frame: pd.DataFrame, apart: str) -> pd.DataFrame:
    copies = pd.concat([frame] * COPIES, ignore_index=True)
    if apart:
        copies[apart] += copies.index // len(frame) * (np.ptp(frame[apart]) + 1)
    return copies
