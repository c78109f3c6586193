"""Calibrated intervals for every parameter, against a bootstrap of 1,000 in R.

Each side starts in a new process with its package loaded. deepfid's time includes its late imports and draws.
"""

import json
from typing import Any

import numpy as np
from scipy import stats

import deepfid
from scripts.bench.measure import Rows, alone, public, require, table, timed
from scripts.bench.r import in_r

# Each gives the 90% percentile interval of the quantity that is checked.
PEERS = {
    "finney71": (
        "stats",
        """d <- subset(d, dose > 0)
        refit <- function(y) glm(cbind(y, total - y) ~ log(dose), binomial, d)
        chance <- fitted(refit(d$affected))
        b <- replicate(1000, coef(refit(rbinom(nrow(d), d$total, chance))))
        quantile(exp(-b[1, ] / b[2, ]), c(0.05, 0.95))""",
    ),
    "genfan": (
        "survival",
        """refit <- function(rows) survreg(Surv(hours, status) ~ 1, d[rows, ])
        quantile(replicate(1000, 1 / refit(sample(nrow(d), replace = TRUE))$scale), c(0.05, 0.95))""",
    ),
    "sleepstudy": (
        "lme4",
        """f <- lmer(Reaction ~ Days + (Days || Subject), d, REML = FALSE)
        confint(f, level = 0.9, method = "boot", nsim = 1000)["Days", ]""",
    ),
}


def run() -> Rows:
    rows = []
    for name, work in (("finney71", finney), ("genfan", genfan), ("sleepstudy", sleep)):
        theirs, peer = in_r(*PEERS[name], table(f"field/{name}"))
        (ends, quantity, seconds), megabytes = alone(work)
        rows.append({"data": name, "deepfid": seconds, "R": peer, "times as long": seconds / peer})
        rows[-1] |= {
            "peak MB": megabytes,
            "quantity": quantity,
            "ends": np.round(ends, 3),
            "R's": np.round(theirs, 3),
        }
    return rows


def finney() -> tuple[np.ndarray, str, float]:
    case = reference("finney71 ed50")
    frame = table("field/finney71")
    fit, seconds = timed(deepfid.fit_curve, case["formula"], frame, noise="binomial", trials="total")
    return checked(fit, "ed50", case["ends"]), "ed50", seconds


def genfan() -> tuple[np.ndarray, str, float]:
    frame = table("field/genfan")
    fit, seconds = timed(deepfid.fit_family, "weibull", frame["hours"], event=frame["status"])
    return checked(fit, "shape", reference("genfan shape")["ends"]), "shape", seconds


def sleep() -> tuple[np.ndarray, str, float]:
    """The design is balanced, so Student's t on the subjects' own slopes is all but the same interval."""
    frame, random = table("field/sleepstudy"), ["a|Subject", "b|Subject"]
    fit, seconds = timed(deepfid.fit_curve, "Reaction ~ a + b*Days", frame, random=random, calibrate=True)
    slopes = [np.polyfit(own["Days"], own["Reaction"], 1)[0] for _, own in frame.groupby("Subject")]
    levels = json.loads(public("calibrated.json").read_text())["levels"]
    return (
        checked(fit, "b", stats.t.ppf(levels, len(slopes) - 1, np.mean(slopes), stats.sem(slopes))),
        "b",
        seconds,
    )


def reference(name: str) -> dict[str, Any]:
    return json.loads(public("calibrated.json").read_text())["cases"][name]


def checked(fit: deepfid.Fit, name: str, points: Any) -> np.ndarray:
    """The 90% interval, whose ends must each lie between the outer two of three reference points."""
    require(set(fit.calibrated) == set(fit.names), f"only {list(fit.calibrated)} were calibrated")
    ((lower, upper),) = fit.confidence_set(name)
    require(points[0] < lower < points[2] and points[3] < upper < points[5], f"{name} is {lower} to {upper}")
    return np.array([lower, upper])
