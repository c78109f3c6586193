"""Problems in R's formulas. Their columns are coded here in NumPy, so as to share no fault with deepfid."""

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from scripts.survey.problem import RESPONSE, Problem
from scripts.survey.responses import EVERY_NOISE, between, record, respond

FACTOR, FEW_GROUPS = "arm", 8
# The chance of each term beside the factor.
CHANCES = {"batch": 0.5, "interaction": 0.4, "x": 0.4, "square": 0.3, "offset": 0.4, "random": 0.2}


def regression(rng: Generator) -> Problem:
    """A factor with unequal groups, and perhaps a second one, a covariate, an offset or a random term."""
    noise = str(rng.choice([*EVERY_NOISE, "normal", "normal", "poisson", "binomial"]))
    support, has = EVERY_NOISE[noise].support, {name: rng.random() < odds for name, odds in CHANCES.items()}
    is_plain = noise == "proportional" or support == "real"
    arms, batches = int(rng.integers(2, 6)), int(rng.integers(2, 4)) if has["batch"] else 1
    cells = np.repeat(np.arange(arms * batches), rng.integers(2, 5, arms * batches) * rng.integers(1, 5))
    table = pd.DataFrame({FACTOR: [f"arm {code + 1}" for code in cells % arms], "batch": 1 + cells // arms})
    table["x"] = rng.uniform(0, 2, len(table)).round(3)
    treated = {f"{FACTOR}[{label}]": table[FACTOR] == label for label in sorted(set(table[FACTOR]))[1:]}
    later = {f"factor(batch)[{label}]": table["batch"] == label for label in range(2, batches + 1)}
    terms, columns = [FACTOR, *["factor(batch)"] * has["batch"]], treated | later
    if has["batch"] and has["interaction"]:
        terms = ["*".join(terms)]
        columns |= {f"{a}:{b}": treated[a] & later[b] for b in later for a in treated}
    if has["x"]:
        covariates = {"x": table["x"]} | ({"I(x^2)": table["x"] ** 2} if has["square"] else {})
        terms, columns = [*terms, *covariates], columns | covariates
    size = between(rng, 1e-2, 1e4) if is_plain else 1.0
    baselines = {"chance": rng.uniform(-1.5, 0.5), "count": np.log(between(rng, 2, 100))}
    truth = {"Intercept": size if is_plain else float(baselines.get(support, rng.normal(0, 3)))}
    effect = 0.05 * size if is_plain else 0.3
    truth |= {name: effect * rng.uniform(-1, 1) for name in columns}
    predictor = truth["Intercept"] + sum(truth[name] * column.to_numpy() for name, column in columns.items())
    problem = Problem("regression", table, truth, factor=FACTOR)
    if has["offset"] and support == "count":
        table["years"] = rng.uniform(0.5, 3, len(table)).round(2)
        terms, predictor = [*terms, "offset(log(years))"], predictor + np.log(table["years"].to_numpy())
    if has["random"] and noise != "laplace":
        sites = min(int(rng.integers(4, 12)), len(table) // 2)
        table["site"] = rng.permutation(np.arange(len(table)) % sites)
        truth["sd_Intercept_site"] = effect * rng.uniform(0.5, 1.5)
        predictor = predictor + rng.normal(0, truth["sd_Intercept_site"], sites)[table["site"]]
        terms.append("(1|site)")
        problem.weaknesses += ["few groups"] * (sites < FEW_GROUPS)
    problem.formula = f"{RESPONSE} ~ {' + '.join(terms)}"
    mean = predictor if is_plain else expit(predictor) if support == "chance" else np.exp(predictor)
    record(problem, respond(problem, noise, mean, rng, rare=False), rng)
    return problem
