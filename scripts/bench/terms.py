"""R's formulas: the estimates beside R's, and the time of tests and contrasts beside that of a peer."""

from typing import Any

import numpy as np
import pandas as pd

import deepfid
from scripts.bench.measure import Rows, require, table, timed
from scripts.bench.r import in_r

AGREED = 0.01  # standard errors, by which an estimate may differ from R's
REPEATS, BOOTSTRAP = 7, 1000
# For each: its table, our formula and options, R's package, and R's call with the formula as f.
CASES: list[tuple[str, str, dict[str, Any], str, str]] = [
    ("npk", "yield ~ factor(block) + factor(N)*factor(P)*factor(K)", {}, "stats", "lm(f, d)"),
    ("ToothGrowth", "len ~ supp*factor(dose)", {}, "stats", "lm(f, d)"),
    ("ToothGrowth", "len ~ supp/poly(dose, 2)", {}, "stats", "lm(f, d)"),
    ("mcycle", "accel ~ bs(times, df=10)", {}, "splines", "lm(f, d)"),
    ("mcycle", "accel ~ ns(times, df=8)", {}, "splines", "lm(f, d)"),
    (
        "birthwt",
        "low ~ age + lwt + factor(race) + smoke + ht + ui",
        {"noise": "binomial"},
        "stats",
        "glm(f, binomial, d)",
    ),
    (
        "birthwt",
        "low ~ (age + lwt + smoke)^2",
        {"noise": "binomial", "link": "cloglog"},
        "stats",
        "glm(f, binomial('cloglog'), d, control = list(epsilon = 1e-12, maxit = 100))",
    ),
    (
        "Insurance",
        "Claims ~ factor(District) + Group + Age + offset(log(Holders))",
        {"noise": "poisson"},
        "stats",
        "glm(f, poisson, d)",
    ),
    ("Insurance", "cbind(Claims, Holders - Claims) ~ Group + Age", {}, "stats", "glm(f, binomial, d)"),
    ("gehan", "Surv(time, cens) ~ treat", {}, "survival", "survreg(f, d)"),
    (
        "birthwt",
        "Surv(bwt) ~ factor(race)*smoke",
        {"noise": "lognormal"},
        "survival",
        "survreg(f, d, dist = 'lognormal')",
    ),
    ("Oats", "yield ~ Variety*factor(nitro) + (1|Block/Variety)", {}, "lme4", "lmer(f, d, REML = FALSE)"),
    ("Oats", "yield ~ nitro + Variety + (1 + nitro|Block)", {}, "lme4", "lmer(f, d, REML = FALSE)"),
]
ESTIMATES = """
Sys.setlocale("LC_COLLATE", "C")
d[] <- lapply(d, function(column) if (is.factor(column)) factor(as.character(column)) else column)
f <- {formula}
fit <- {call}
b <- if (inherits(fit, "merMod")) fixef(fit) else coef(fit)
kept <- names(b)[!is.na(b)]
c(b[kept], sqrt(diag(as.matrix(vcov(fit))))[kept])
"""
REFITS = """
fit <- {call}
pairs <- replicate({count}, {{ d$y <- {simulate}; dist(c(0, coef(suppressWarnings({call}))[-1])) }})
coef(fit)
"""
COUNTS = {
    "poisson": ("stats", "glm(y ~ g, poisson, d)", "rpois(nrow(d), fitted(fit))"),
    "negbin": ("MASS", "glm.nb(y ~ g, d)", "rnegbin(fitted(fit), theta = fit$theta)"),
}


def run() -> Rows:
    return [*(agreement(*case) for case in CASES), normal_linear(), *map(six_groups, COUNTS)]


def agreement(name: str, formula: str, options: dict[str, Any], package: str, call: str) -> dict[str, Any]:
    """`gap` is the largest difference of a coefficient from R's, in R's standard errors."""
    frame = table(f"field/{name}")
    estimates, errors = np.reshape(
        in_r(package, ESTIMATES.format(formula=formula, call=call), frame)[0], (2, -1)
    )
    fit = deepfid.fit_regression(formula, frame, draws=1000, calibrate=False, **options)
    coefficients = [name for name in fit.names if name in fit.curve.data.roles.parameters]
    require(len(coefficients) == len(estimates), f"{formula} has other coefficients than in R")
    gap = np.abs(
        (np.array([fit.maximum_likelihood[name] for name in coefficients]) - estimates) / errors
    ).max()
    require(gap < AGREED, f"{formula} is {gap:.2g} standard errors from R's estimate")
    return {"case": f"{name}: {formula}", "peer": call.partition("(")[0], "gap": gap}


def normal_linear() -> dict[str, Any]:
    """With its tests and contrasts, against the fit alone as a curve. Medians, after late imports."""
    frame = table("field/warpbreaks")
    curve = 'breaks ~ a + b*(wool == "B") + c*(tension == "L") + d*(tension == "M")'
    curve += ' + (wool == "B")*(e*(tension == "L") + f*(tension == "M"))'

    def whole() -> deepfid.Fit:
        fit = deepfid.fit_regression("breaks ~ wool*tension", frame)
        fit.anova(), fit.contrasts("tension")
        return fit

    runs = [(timed(whole), timed(deepfid.fit_curve, curve, frame)) for _ in range(1 + REPEATS)]
    points = [list(fit.least_squares.values()) for fit, _ in runs[0]]
    require(np.allclose(*points), "the regression and the curve differ")
    ours, theirs = np.median([[seconds for _, seconds in pair] for pair in runs[1:]], 0)
    return _timing("warpbreaks: fit, tests and contrasts", "fit_curve", ours, theirs)


def six_groups(noise: str) -> dict[str, Any]:
    """The 15 differences of six groups of eight counts, against a parametric bootstrap in R."""
    means, rng = np.repeat([4, 5, 6, 8, 5, 10.0], 8), np.random.default_rng(0)
    counts = rng.poisson(means if noise == "poisson" else rng.gamma(3, means / 3))
    frame = pd.DataFrame({"g": np.repeat(list("ABCDEF"), 8), "y": counts})
    package, call, simulate = COUNTS[noise]
    estimates, theirs = in_r(package, REFITS.format(call=call, simulate=simulate, count=BOOTSTRAP), frame)
    fit, fitting = timed(deepfid.fit_regression, "y ~ g", frame, noise=noise)
    require(
        np.allclose(list(fit.maximum_likelihood.values())[:6], estimates, atol=1e-3),
        "the counts' fits differ",
    )
    _, ours = timed(fit.contrasts, "g")
    return _timing(f"six groups, {noise}: contrasts", f"{BOOTSTRAP:,} refits", ours, theirs) | {
        "its fit": fitting
    }


def _timing(case: str, peer: str, ours: float, theirs: float) -> dict[str, Any]:
    return {"case": case, "peer": peer, "seconds": ours, "peer's seconds": theirs, "ratio": ours / theirs}
