"""Maximum-likelihood estimates against R's, on public data. deepfid is given no starts."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import deepfid
from scripts.bench.measure import Rows, require, table
from scripts.bench.r import in_r

SAME = 0.01  # standard errors between two optimisers of one likelihood
LINEARISED = 0.5  # a peer that linearises the curve in its effects ends near the maximum, and not on it
INSPECTED_PARTS = 167


class Peer(NamedTuple):
    name: str  # package::function
    code: str  # gives the estimates in the order of the case's `names`
    tolerance: float = SAME


class Case(NamedTuple):
    file: str
    formula: str
    options: dict[str, Any]
    names: str
    peers: list[Peer]


CASES = [
    Case(
        "field/finney71",
        "affected ~ logistic(b*(log(dose) - log(ed50)))",
        {"noise": "binomial", "trials": "total"},
        "b ed50",
        [
            Peer(
                "stats::glm",
                """b <- coef(glm(cbind(affected, total - affected) ~ log(dose), binomial, d[d$dose > 0, ]))
                c(b[2], exp(-b[1] / b[2]))""",
            )
        ],
    ),
    Case(
        "field/selenium",
        "dead ~ logistic(a[type] + b[type]*log(conc))",
        {"noise": "binomial", "trials": "total", "where": "conc > 0"},
        "a[1] a[2] a[3] a[4] b[1] b[2] b[3] b[4]",
        [
            Peer(
                "stats::glm",
                """d <- d[d$conc > 0, ]
                coef(glm(cbind(dead, total - dead) ~ 0 + factor(type) / log(conc), binomial, d))""",
            )
        ],
    ),
    Case(
        "field/breslow",
        "y ~ n*exp(a[age] + b*smoke)",
        {"noise": "poisson"},
        "a[40] a[50] a[60] a[70] a[80] b",
        [Peer("stats::glm", "coef(glm(y ~ 0 + factor(age) + smoke + offset(log(n)), poisson, d))")],
    ),
    Case(
        "field/warpbreaks",
        'breaks ~ exp(a[tension] + b*(wool == "B"))',
        {"noise": "negbin"},
        "a[H] a[L] a[M] b dispersion",
        [Peer("MASS::glm.nb", "f <- glm.nb(breaks ~ 0 + tension + wool, d); c(coef(f), 1 / f$theta)")],
    ),
    Case(
        "field/motors",
        "time ~ exp(a + b/(temp + 273.15))",
        {"noise": "weibull", "event": "cens"},
        "a b shape",
        [
            Peer(
                "survival::survreg",
                "f <- survreg(Surv(time, cens) ~ I(1 / (temp + 273.15)), d); c(coef(f), 1 / f$scale)",
            )
        ],
    ),
    Case(
        "field/gehan",
        'time ~ exp(a + b*(treat == "control"))',
        {"noise": "lognormal", "event": "cens"},
        "a b sigma",
        [
            Peer(
                "survival::survreg",
                "f <- survreg(Surv(time, cens) ~ treat, d, dist = 'lognormal'); c(coef(f), f$scale)",
            )
        ],
    ),
    Case(
        "field/cracks",
        "after ~ life",
        {"noise": "weibull", "upper": "days", "count": "fail"},
        "life shape",
        [
            Peer(
                "survival::survreg",
                """d$after[d$after == 0] <- NA
                f <- survreg(Surv(after, days, type = "interval2") ~ 1, d, weights = fail)
                c(exp(coef(f)), 1 / f$scale)""",
            )
        ],
    ),
    Case(
        "field/sleepstudy",
        "Reaction ~ a + b*Days",
        {"random": "a+b|Subject"},
        "a b sd_a_Subject sd_b_Subject cor_a_b_Subject sigma",
        [
            Peer(
                "lme4::lmer",
                """f <- lmer(Reaction ~ Days + (Days | Subject), d, REML = FALSE)
                c(fixef(f), as.data.frame(VarCorr(f))$sdcor)""",
            )
        ],
    ),
    Case(
        "field/cbpp",
        "incidence ~ logistic(a[period])",
        {"noise": "binomial", "trials": "size", "random": "a|herd"},
        "a[1] a[2] a[3] a[4] sd_a_herd",
        [
            Peer(
                "lme4::glmer",
                """f <- glmer(cbind(incidence, size - incidence) ~ 0 + factor(period) + (1 | herd),
                    d, binomial, nAGQ = 25)
                c(fixef(f), getME(f, "theta"))""",
            )
        ],
    ),
    Case(
        "real/Orange",
        "circumference ~ top*logistic((age - middle)/width)",
        {"random": "top|Tree"},
        "top middle width sd_top_Tree sigma",
        [
            Peer(
                "lme4::nlmer",
                """f <- nlmer(circumference ~ SSlogis(age, A, m, w) ~ A | Tree, d,
                    start = c(A = 200, m = 725, w = 350))
                c(fixef(f), as.data.frame(VarCorr(f))$sdcor)""",
            ),
            Peer(
                "nlme::nlme",
                """f <- nlme(circumference ~ SSlogis(age, A, m, w), d, A + m + w ~ 1, A ~ 1 | Tree,
                    start = c(200, 725, 350))
                c(fixef(f), as.numeric(VarCorr(f)[, "StdDev"]))""",
                LINEARISED,
            ),
        ],
    ),
    Case(
        "field/Loblolly",
        "height ~ top + (first - top)*exp(-exp(rate)*age)",
        {"random": "top|Seed"},
        "top first rate sd_top_Seed sigma",
        [
            Peer(
                "lme4::nlmer",
                """f <- nlmer(height ~ SSasymp(age, A, R, k) ~ A | Seed, d,
                    start = c(A = 103, R = -8.5, k = -3.3))
                c(fixef(f), as.data.frame(VarCorr(f))$sdcor)""",
            ),
            Peer(
                "nlme::nlme",
                """f <- nlme(height ~ SSasymp(age, A, R, k), d, A + R + k ~ 1, A ~ 1 | Seed,
                    start = c(103, -8.5, -3.3))
                c(fixef(f), as.numeric(VarCorr(f)[, "StdDev"]))""",
                LINEARISED,
            ),
        ],
    ),
    Case(
        "real/Theoph",
        "conc ~ Dose*exp(ke + ka - cl)*(exp(-exp(ke)*Time) - exp(-exp(ka)*Time))/(exp(ka) - exp(ke))",
        {"random": ["ka|Subject", "cl|Subject"]},
        "ke ka cl sd_ka_Subject sd_cl_Subject sigma",
        [
            Peer(
                "lme4::nlmer",
                """f <- nlmer(conc ~ SSfol(Dose, Time, e, a, l) ~ (0 + a | Subject) + (0 + l | Subject),
                    d, start = c(e = -2.5, a = 0.5, l = -3))
                c(fixef(f), as.data.frame(VarCorr(f))$sdcor)""",
                LINEARISED,
            ),
            # Neither package integrates two effects accurately, so this does, on a fine grid.
            Peer(
                "stats::optim",
                """z <- seq(-6, 6, length.out = 201); w <- dnorm(z) / sum(dnorm(z))
                subject <- function(s, p) {
                    ke <- exp(p[1]); ka <- exp(p[2] + p[4] * z); size <- exp(-p[3] - p[5] * z)
                    g <- t(exp(-ke * s$Time) - exp(-outer(s$Time, ka))) * s$Dose[1] * ke * ka / (ka - ke)
                    cross <- outer(drop(g %*% s$conc), size)
                    squares <- sum(s$conc^2) - 2 * cross + outer(rowSums(g^2), size^2)
                    log(drop(w %*% exp(-squares / (2 * p[6]^2)) %*% w)) - nrow(s) * log(p[6])
                }
                subjects <- split(d, d$Subject)
                optim(c(-2.5, 0.5, -3.2, 0.6, 0.2, 0.7), function(p) -sum(sapply(subjects, subject, p)),
                    control = list(reltol = 1e-12, maxit = 5000))$par""",
            ),
            Peer(
                "nlme::nlme",
                """f <- nlme(conc ~ SSfol(Dose, Time, e, a, l), d, e + a + l ~ 1,
                    list(Subject = pdDiag(a + l ~ 1)), start = c(-2.5, 0.5, -3))
                c(fixef(f), as.numeric(VarCorr(f)[, "StdDev"]))""",
                LINEARISED,
            ),
        ],
    ),
    Case(
        "real/Puromycin",
        "rate ~ Vm[state]*conc/(K + conc)",
        {},
        "Vm[treated] Vm[untreated] K",
        [
            Peer(
                "drc::drm",
                "coef(drm(rate ~ conc, state, data = d, fct = MM.2(), pmodels = list(~ 0 + state, ~1)))",
            )
        ],
    ),
    Case(
        "field/S_alba",
        "DryMatter ~ low + (high - low)/(1 + (Dose/ed50[Herbicide])^b[Herbicide])",
        {},
        "b[Bentazone] b[Glyphosate] low high ed50[Bentazone] ed50[Glyphosate]",
        [
            Peer(
                "drc::drm",
                """own <- ~ 0 + Herbicide
                coef(drm(DryMatter ~ Dose, Herbicide, data = d, fct = LL.4(),
                    pmodels = list(own, ~1, ~1, own), control = drmc(relTol = 1e-12)))""",
            )
        ],
    ),
]


def run() -> Rows:
    rows = []
    for case in CASES:
        frame, names, name = frame_of(case), case.names.split(), case.file.split("/")[1]
        found = [in_r(peer.name.split("::")[0], peer.code, frame)[0] for peer in case.peers]
        fit = deepfid.fit_curve(case.formula, frame, draws=1000, calibrate=False, **case.options)
        ours = pd.Series(fit.maximum_likelihood or fit.least_squares, dtype=float).reindex(names)
        for peer, theirs in zip(case.peers, found, strict=True):
            gaps = (ours - theirs).abs() / fit.samples[names].std()
            worst = gaps.fillna(np.inf).idxmax()
            rows.append(
                {"data": name, "peer": peer.name, "furthest": worst, "deepfid": ours[worst]}
                | {"R": theirs[names.index(worst)], "gap in standard errors": gaps[worst]}
                | {"agrees": gaps[worst] < peer.tolerance}
            )
    require(all(row["agrees"] for row in rows), f"some estimates differ:\n{pd.DataFrame(rows).to_string()}")
    return rows


def frame_of(case: Case) -> pd.DataFrame:
    frame = table(case.file)
    if case.file == "field/cracks":  # It lists the parts found cracked at each inspection, and not the rest.
        days, fail = frame["days"], frame["fail"]
        return pd.DataFrame(
            {"after": [0, *days], "days": [*days, np.nan], "fail": [*fail, INSPECTED_PARTS - fail.sum()]}
        )
    return frame
