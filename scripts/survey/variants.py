"""Grades, beta-binomial counts, extra zeros, late entry and series: in regressions, or as one column."""

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats
from scipy.special import expit

from scripts.survey.problem import RESPONSE, Problem
from scripts.survey.regressions import FACTOR, FEW_GROUPS
from scripts.survey.responses import between, require_events

COLUMN, RANDOM = 0.25, 0.25  # the chances of one column, and else of a random term
FEWEST_IN_GRADE, SHORT_SERIES = 5, 15  # in rows, and in correlation times: below these a design is weak


def variant(rng: Generator) -> Problem:
    """Its kind is the name of one of RESPONSES."""
    kind, rows = str(rng.choice(list(RESPONSES))), round(between(rng, 20, 300))
    problem = Problem(kind, pd.DataFrame(index=range(rows)), {})
    is_column = kind != "series" and rng.random() < COLUMN
    RESPONSES[kind](problem, np.zeros(rows) if is_column else _predictor(problem, rng), rng)
    if is_column:
        problem.family = problem.options.pop("noise")
    problem.structure.append(problem.family or problem.options.get("noise", "normal"))
    return problem


def _predictor(problem: Problem, rng: Generator) -> np.ndarray:
    """Without an intercept."""
    table, rows = problem.table, len(problem.table)
    table[FACTOR], table["x"] = rng.permutation(np.resize(["a", "b"], rows)), rng.uniform(0, 2, rows).round(3)
    problem.truth = {f"{FACTOR}[b]": rng.uniform(-0.5, 0.5), "x": rng.uniform(-0.4, 0.4)}
    problem.formula, problem.factor = f"{RESPONSE} ~ {FACTOR} + x", FACTOR
    predictor = np.column_stack([table[FACTOR] == "b", table["x"]]) @ list(problem.truth.values())
    if rng.random() < RANDOM:
        sites, spread = int(rng.integers(5, 11)), rng.uniform(0.3, 0.8)
        table["site"], problem.truth["sd_Intercept_site"] = np.arange(rows) * sites // rows, spread
        predictor = predictor + rng.normal(0, spread, sites)[table["site"]]
        problem.formula += " + (1|site)"
        problem.weaknesses += ["few groups"] * (sites < FEW_GROUPS)
    return predictor


def _with_level(problem: Problem, name: str, value: float, on_link_scale: float) -> None:
    problem.truth |= {"Intercept": float(on_link_scale)} if problem.factor else {name: value}


def _grades(problem: Problem, predictor: np.ndarray, rng: Generator) -> None:
    link, law = [("logit", stats.logistic), ("probit", stats.norm)][rng.integers(2)]
    shares = rng.dirichlet(np.full(rng.integers(3, 7), 6.0))
    cuts, grades = law.ppf(shares.cumsum()[:-1]), [f"grade {letter}" for letter in "fedcba"[: len(shares)]]
    numbers = np.digitize(predictor + law.rvs(size=len(predictor), random_state=rng), cuts)
    problem.table[RESPONSE] = np.array(grades)[numbers]
    seen = np.unique(numbers)[:-1]
    problem.truth |= {f"cut[{grades[number]}]": float(cuts[number]) for number in seen}
    problem.options |= {"noise": "ordinal", "order": grades, "link": link}
    problem.weaknesses += ["a rare grade"] * bool(shares.min() * len(predictor) < FEWEST_IN_GRADE)


def _betabinomial(problem: Problem, predictor: np.ndarray, rng: Generator) -> None:
    odds, dispersion = rng.uniform(-1.5, 0.5), between(rng, 0.02, 0.5)
    problem.table["n"] = trials = rng.integers(5, 60, len(predictor))
    chances = rng.beta(expit(odds + predictor) / dispersion, expit(-odds - predictor) / dispersion)
    problem.table[RESPONSE], problem.truth["dispersion"] = rng.binomial(trials, chances), dispersion
    _with_level(problem, "p", float(expit(odds)), odds)
    problem.options |= {"noise": "betabinomial", "trials": "n"}


def _zeros(problem: Problem, predictor: np.ndarray, rng: Generator) -> None:
    noise, mean, chance = (
        str(rng.choice(["poisson", "negbin"])),
        between(rng, 1.5, 30),
        rng.uniform(0.05, 0.6),
    )
    means = mean * np.exp(predictor)
    if noise == "negbin":
        problem.truth["dispersion"] = dispersion = between(rng, 0.1, 0.8)
        means = rng.gamma(1 / dispersion, means * dispersion)
    problem.table[RESPONSE], problem.truth["p0"] = (
        rng.poisson(means) * (rng.random(len(means)) > chance),
        chance,
    )
    _with_level(problem, "mean", mean, np.log(mean))
    problem.options |= {"noise": noise, "zeros": "p0"}
    require_events(problem, (1 - chance) * len(means))


def _entry(problem: Problem, predictor: np.ndarray, rng: Generator) -> None:
    shape, scale, rows = between(rng, 0.8, 6), between(rng, 1e-2, 1e4), len(predictor)
    entry = scale * rng.uniform(0, 1, rows) * (rng.random(rows) < 0.8)
    life = (entry**shape + (scale * np.exp(predictor / shape)) ** shape * rng.exponential(size=rows)) ** (
        1 / shape
    )
    end = entry + scale * between(rng, 0.7, 3)
    problem.table[[RESPONSE, "age_in"]] = np.column_stack([np.minimum(life, end), entry])
    problem.table["failed"] = (life < end).astype(int)
    problem.truth = {name: value / shape for name, value in problem.truth.items()} | {"shape": shape}
    _with_level(problem, "scale", scale, np.log(scale))
    problem.options |= {"noise": "weibull", "entry": "age_in", "event": "failed"}
    require_events(problem, rows / 2)


def _series(problem: Problem, predictor: np.ndarray, rng: Generator) -> None:
    table, rho, sigma, rows = problem.table, rng.uniform(0.1, 0.85), between(rng, 0.2, 1), len(predictor)
    steps = [np.ones(rows), rng.integers(1, 4, rows), rng.uniform(0.3, 2, rows).round(2)][rng.integers(3)]
    table["t"], groups = steps.cumsum().round(2), table.get("site", pd.Series(0, table.index)).to_numpy()
    correlation = rho ** np.abs(np.subtract.outer(*[table["t"].to_numpy()] * 2)) * np.equal.outer(
        groups, groups
    )
    problem.truth |= {"Intercept": rng.normal(0, 100), "rho": rho, "sigma": sigma}
    noise = sigma * np.linalg.cholesky(correlation) @ rng.normal(size=rows)
    table[RESPONSE] = problem.truth["Intercept"] + predictor + noise
    problem.options["correlation"] = "ar1(t|site)" if "site" in table else "ar1(t)"
    length = steps.sum() / len(set(groups)) * (1 - rho) / (1 + rho)
    problem.weaknesses += ["a short series"] * bool(length < SHORT_SERIES)


RESPONSES = {
    "grades": _grades,
    "betabinomial": _betabinomial,
    "zeros": _zeros,
    "entry": _entry,
    "series": _series,
}
