"""How long ordinary fits take with default options, each beside its peer and its target.

Every row is in CPU seconds. Those against a sampler are for 4,000 effective draws on each side.
"""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import deepfid
from scripts.bench.measure import Rows, WrongAnswer, alone, require, skipped_if_absent, timed
from scripts.bench.r import in_r, r_table

LEVEL, LABELS = 0.9, 90
SAME_ESTIMATE = 0.02  # standard errors between two optimisers of one likelihood
# Standard errors between an end and the reference's. A tail of 3.5% to 6.5% in place of 5% moves it by about
# 0.15, and the chance in 4,000 draws by up to 0.1. A profile also lacks the correction for a small sample.
EXACT, FIRST_ORDER = 0.25, 0.4
PROFILE = "cbind(coef(f), confint(f, level = 0.9))"
# The mean of each column of `own`, which has a row for each subject, and its interval.
STUDENT = "t(apply(own, 2, function(v) c(mean(v), t.test(v, conf.level = 0.9)$conf.int)))"


class Peer(NamedTuple):
    name: str
    package: str
    code: str  # R's work on the table `d`


class Case(NamedTuple):
    """`reference` is R code for the estimate and 90% interval of each of `names`, a row for each."""

    table: Callable[[], pd.DataFrame]
    formula: str
    options: dict[str, Any]
    names: Sequence[str]
    reference: str
    tolerance: float
    peer: Peer
    times: float | None  # the target, as a multiple of the peer's time
    seconds: float | None = None  # or in seconds, where the peer only sets the scale
    megabytes: float = np.inf


def bootstrap(fit: str, package: str = "stats") -> Peer:
    """Parametric, so that every resample can be fitted."""
    code = f"""f <- {fit}; response <- all.vars(formula(f))[1]
        for (y in simulate(f, 1000)) {{ d[[response]] <- y; suppressWarnings({fit}) }}"""
    return Peer(f"1,000 refits by {fit.partition('(')[0]}", package, code)


def lines(dataset: str, y: str, x: str) -> Case:
    """A line for each subject. The design is balanced, so the subjects' own lines give exact intervals."""
    fit = f"lmer({y} ~ {x} + ({x} | Subject), d, REML = FALSE)"
    own = f"own <- t(sapply(split(d, d$Subject), function(s) coef(lm({y} ~ {x}, s))))"
    peer = Peer("lme4's bootstrap of 1,000", "lme4", f"bootMer({fit}, fixef, 1000)")
    formula, options = f"{y} ~ a + b*{x}", {"random": "a+b|Subject"}
    return Case(partial(r_table, dataset), formula, options, "ab", f"{own}; {STUDENT}", EXACT, peer, 0.25)


def crossed(rows: int, first: int, second: int, **target: Any) -> Case:
    def table() -> pd.DataFrame:
        rng = np.random.default_rng(0)
        g, h, x = np.arange(rows) % first, rng.integers(second, size=rows), rng.normal(size=rows)
        y = 5 + x / 2 + rng.normal(0, 1, first)[g] + rng.normal(0, 0.7, second)[h] + rng.normal(size=rows)
        return pd.DataFrame({"g": g, "h": h, "x": x, "y": y})

    fit = "f <- lmer(y ~ x + (1 | g) + (1 | h), d, REML = FALSE)"
    wald = f"{fit}; cbind(fixef(f), confint(f, 'beta_', 0.9, 'Wald'))"
    options, peer = {"random": ["a|g", "a|h"]}, Peer("lmer's estimate alone", "lme4", fit)
    return Case(table, "y ~ a + b*x", options, "ab", wald, EXACT, peer, **target)


def labelled_counts() -> pd.DataFrame:
    rng, labels = np.random.default_rng(0), np.arange(LABELS).repeat(4)
    return pd.DataFrame({"g": labels, "y": rng.poisson(rng.uniform(2, 12, LABELS)[labels])})


BIRTHS = "glm(low ~ age + lwt + factor(race) + smoke + ptl + ht + ui + ftv, binomial, d)"
BREAKS = "glm.nb(breaks ~ 0 + tension + wool, d)"
HERDS = "glmer(cbind(incidence, size - incidence) ~ 0 + factor(period) + (1 | herd), d, binomial{})"
CASES = {
    "birthwt": Case(
        partial(r_table, "MASS::birthwt"),
        "low ~ logistic(b0 + b1*age + b2*lwt + b3*(race == 2) + b4*(race == 3) + b5*smoke + b6*ptl + b7*ht"
        " + b8*ui + b9*ftv)",
        {"noise": "binomial"},
        [f"b{number}" for number in range(10)],
        f"f <- {BIRTHS}; {PROFILE}",
        FIRST_ORDER,
        bootstrap(BIRTHS),
        1,
    ),
    "warpbreaks": Case(
        partial(r_table, "datasets::warpbreaks"),
        'breaks ~ exp(a[tension] + b*(wool == "B"))',
        {"noise": "negbin"},
        ["a[H]", "a[L]", "a[M]", "b"],
        f"f <- {BREAKS}; {PROFILE}",
        FIRST_ORDER,
        bootstrap(BREAKS, "MASS"),
        1,
    ),
    "sleepstudy": lines("lme4::sleepstudy", "Reaction", "Days"),
    "Orthodont": lines("nlme::Orthodont", "distance", "age"),
    "cbpp": Case(
        partial(r_table, "lme4::cbpp"),
        "incidence ~ logistic(a[period])",
        {"noise": "binomial", "trials": "size", "random": "a|herd"},
        [f"a[{period}]" for period in range(1, 5)],
        f"f <- {HERDS.format(', nAGQ = 25')}; cbind(fixef(f), confint(f, 'beta_', 0.9))",
        FIRST_ORDER,
        Peer("lme4's profile", "lme4", f"confint({HERDS.format('')})"),
        1,
    ),
    "Machines": Case(
        partial(r_table, "nlme::Machines"),
        'score ~ a + b*(Machine == "B") + c*(Machine == "C")',
        {"random": ["a|Worker", "a|Worker:Machine"]},
        "bc",
        """f <- lm(score ~ Machine + factor(Worker), aggregate(score ~ Machine + Worker, d, mean))
        cbind(coef(f), confint(f, level = 0.9))[2:3, ]""",
        EXACT,
        Peer("lme4's profile", "lme4", "confint(lmer(score ~ Machine + (1 | Worker/Machine), d))"),
        0.25,
    ),
    "crossed-240": crossed(1440, 240, 60, times=None, seconds=7),
    "crossed-3000": crossed(20_000, 3000, 1000, times=20, megabytes=2000),
    "labels-90": Case(
        labelled_counts,
        "y ~ mu[g]",
        {"noise": "poisson"},
        [f"mu[{label}]" for label in range(LABELS)],
        # Jeffreys' interval for each total, which is all but the mid-p one.
        "y <- tapply(d$y, d$g, sum); cbind(y, qgamma(0.05, y + 0.5), qgamma(0.95, y + 0.5)) / 4",
        FIRST_ORDER,
        bootstrap("glm(y ~ 0 + factor(g), poisson, d)"),
        1,
    ),
}


def against_r(case: Case) -> dict[str, Any]:
    """deepfid starts in a new process, as R does, and its time includes its late imports."""
    frame = case.table()
    reference = np.reshape(in_r(case.peer.package, f"t({{{case.reference}}})", frame)[0], (-1, 3))
    (ours, seconds, remarks), megabytes = alone(fitted, case.formula, frame, case.options, list(case.names))
    # Half the interval is 1.645 standard errors.
    gaps = np.abs(ours - reference) / (reference[:, 2:] - reference[:, 1:2]) * 2 * 1.645
    require(gaps[:, 0].max() < SAME_ESTIMATE, f"an estimate is {gaps[:, 0].max():.2f} errors from R's")
    require(gaps.max() < case.tolerance, f"an end is {gaps.max():.2f} standard errors from the reference")
    peer = in_r(case.peer.package, f"{case.peer.code}; 0", frame)[1]
    target = case.seconds if case.times is None else case.times * peer
    row = row_of(seconds, case.peer.name, peer, target or 0)
    row["met"] &= megabytes <= case.megabytes
    return row | {"peak MB": megabytes, "gap": gaps.max(), "warnings": remarks}


def fitted(
    formula: str, frame: pd.DataFrame, options: dict[str, Any], names: list[str]
) -> tuple[np.ndarray, float, str]:
    """The estimate and interval of each name, the seconds for all parameters, and the warnings' codes."""

    def work() -> tuple[deepfid.Fit, pd.DataFrame]:
        fit = deepfid.fit_curve(formula, frame, **options)
        return fit, fit.summary(LEVEL).set_index("parameter")

    (fit, summary), seconds = timed(work)
    estimates = [fit.maximum_likelihood.get(name, np.nan) for name in names]
    table = np.column_stack([estimates, summary.loc[names, ["lower", "upper"]].to_numpy(float)])
    return table, seconds, " ".join(dict.fromkeys(doubt.code for doubt in fit.warnings))


def against_emcee(name: str, times: float) -> dict[str, Any]:
    from scripts.bench import regressions

    rates = regressions.compared(name)
    return by_rates(rates["deepfid"], rates["uncalibrated"], "emcee", rates["emcee"], times)


def against_nutpie() -> dict[str, Any]:
    from scripts.bench import dose

    default, uncalibrated = dose.run()
    return by_rates(default["deepfid"], uncalibrated["deepfid"], "nutpie", default["nutpie"], 2)


def by_rates(ours: float, uncalibrated: float, peer: str, theirs: float, times: float) -> dict[str, Any]:
    row = row_of(4000 / ours, peer, 4000 / theirs, 4000 / theirs / times)
    return row | {"uncalibrated s": 4000 / uncalibrated}


def student_groups() -> dict[str, Any]:
    from scripts.bench import groups

    student, normal = groups.student_and_normal()
    return row_of(student, "the same under normal noise", normal, 3 * normal)


def row_of(seconds: float, peer: str, theirs: float, target: float) -> dict[str, Any]:
    row = {"deepfid s": seconds, "peer": peer, "peer s": theirs, "times as long": seconds / theirs}
    return row | {"target s": target, "met": seconds <= target}


ROWS: dict[str, Callable[[], dict[str, Any]]] = {
    **{name: partial(against_r, case) for name, case in CASES.items()},
    "BoxBOD": partial(against_emcee, "BoxBOD", 5),
    "Rat43": partial(against_emcee, "Rat43", 10),
    "ryegrass": against_nutpie,
    "student-groups": student_groups,
}


def run(names: Sequence[str] = tuple(ROWS)) -> Rows:
    """A row that is wrong or cannot run does not cost the others theirs."""
    rows: Rows = []
    for name in names:
        print(f"waits:{name}", file=sys.stderr, flush=True)
        try:
            with skipped_if_absent(f"waits:{name}"):
                rows.append({"case": name} | ROWS[name]())
        except (WrongAnswer, deepfid.DeepfidError) as error:
            rows.append({"case": name, "met": False, "wrong": str(error)})
    return rows
