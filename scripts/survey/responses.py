"""Responses about a mean, and how they are recorded. All is NumPy, so no fault of deepfid is shared."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from scripts.survey.problem import RESPONSE, Problem

STUDENT_DF = 4
FEW_EVENTS = 10  # for each parameter: seen values, or the rarer outcome of counts
NEAR_END = 1e-12  # a proportion nearer to 0 or 1 may not survive being written down
CENSORINGS = {"none": 0.64, "right": 0.14, "left": 0.1, "rounded": 0.06, "interval": 0.06}


class Noise(NamedTuple):
    support: (
        str  # "real", "positive", "count" or "chance"; a chance is the mean of successes or of proportions
    )
    parameter: str  # the name of its own, if it has one
    choose: Callable[[Generator, float], float]  # that parameter, given the typical size of the mean
    draw: Callable[[Generator, np.ndarray, np.ndarray], np.ndarray]  # given the mean, and that or the trials


def between(rng: Generator, least: float, most: float) -> float:
    """Uniform in the logarithm."""
    return float(least * (most / least) ** rng.random())


def _additive(standard: Callable[[Generator, int], np.ndarray]) -> Noise:
    return Noise(
        "real",
        "sigma",
        lambda rng, size: size * between(rng, 0.01, 0.12),
        lambda rng, mean, sigma: mean + sigma * standard(rng, len(mean)),
    )


def _ranging(least: float, most: float) -> Callable[[Generator, float], float]:
    return lambda rng, _: between(rng, least, most)


NOISES = {
    "normal": _additive(lambda rng, rows: rng.normal(size=rows)),
    "laplace": _additive(lambda rng, rows: rng.laplace(size=rows)),
    "student": _additive(lambda rng, rows: rng.standard_t(STUDENT_DF, rows)),
    "proportional": Noise(
        "positive", "sigma", _ranging(0.02, 0.15), lambda rng, mean, cv: rng.normal(mean, cv * abs(mean))
    ),
    "lognormal": Noise(
        "positive", "sigma", _ranging(0.05, 0.5), lambda rng, mean, sigma: rng.lognormal(np.log(mean), sigma)
    ),
    "weibull": Noise(
        "positive", "shape", _ranging(1.5, 12), lambda rng, mean, shape: mean * rng.weibull(shape, len(mean))
    ),
    "gamma": Noise(
        "positive", "shape", _ranging(3, 100), lambda rng, mean, shape: rng.gamma(shape, mean / shape)
    ),
    "poisson": Noise("count", "", _ranging(1, 1), lambda rng, mean, _: rng.poisson(mean)),
    "negbin": Noise(
        "count",
        "dispersion",
        _ranging(0.1, 0.8),
        lambda rng, mean, dispersion: rng.poisson(rng.gamma(1 / dispersion, mean * dispersion)),
    ),
    "binomial": Noise("chance", "", _ranging(1, 1), lambda rng, chance, trials: rng.binomial(trials, chance)),
}
# Kept apart, since a longer list to choose from would change every numbered problem.
LATER_NOISES = {
    "beta": Noise(
        "chance",
        "precision",
        _ranging(8, 300),
        lambda rng, mean, precision: rng.beta(mean * precision, (1 - mean) * precision),
    )
}
EVERY_NOISE = NOISES | LATER_NOISES


def respond(problem: Problem, noise: str, mean: np.ndarray, rng: Generator, rare: bool) -> np.ndarray:
    """Add responses with this noise, and its parameter. The result is a second sample, as a pilot."""
    kind, table = EVERY_NOISE[noise], problem.table
    second = np.asarray(kind.choose(rng, float(np.abs(mean).mean())))
    if kind.parameter:
        problem.truth[kind.parameter] = float(second)
    if noise != "normal":
        problem.options["noise"] = noise
    if noise == "binomial":
        second = np.asarray(1)
        if rare or len(table) < 30 or rng.random() < 0.6:
            second = table["n"] = rng.integers(15, 90, len(table))
            problem.options["trials"] = "n"
    table[RESPONSE] = kind.draw(rng, mean, second)
    problem.structure.append(noise)
    if kind.support == "count" or noise == "binomial":
        events = (
            mean.sum() if kind.support == "count" else min((second * mean).sum(), (second * (1 - mean)).sum())
        )
        require_events(problem, events)
    return kind.draw(rng, mean, second)


def require_events(problem: Problem, events: float) -> None:
    if events < FEW_EVENTS * len(problem.truth) and "few events" not in problem.weaknesses:
        problem.weaknesses.append("few events")


def record(problem: Problem, pilot: np.ndarray, rng: Generator) -> None:
    """Perhaps censor or round the responses. Limits come from a `pilot` sample, and so not from the data."""
    censoring = str(rng.choice(list(CENSORINGS), p=list(CENSORINGS.values())))
    table, y = problem.table, problem.table[RESPONSE].to_numpy()
    counted = np.issubdtype(y.dtype, np.integer)
    proportions = "beta" in (problem.family, problem.options.get("noise"))
    if proportions and (y.max() > 1 - NEAR_END or y.min() < NEAR_END or pilot.max() > 0.999):
        censoring = "rounded"  # as a user would be told to state it
    if censoring == "none" or (counted and (censoring != "right" or pilot.max() <= 1)):
        return
    if censoring in ("right", "left"):
        share = rng.uniform(0.6, 0.85) if rng.random() < 0.15 else rng.uniform(0.05, 0.35)
        limit = np.quantile(pilot, 1 - share if censoring == "right" else share, method="nearest")
        limit = int(limit) if counted else float(f"{limit:.3g}")
        hidden = y > limit if censoring == "right" else y < limit
        if censoring == "right" and not counted:
            table[RESPONSE], table["failed"] = np.minimum(y, limit), (~hidden).astype(int)
            problem.options["event"] = "failed"
        else:
            mark = ">" if censoring == "right" else "<"
            table[RESPONSE] = [
                f"{mark}{limit}" if gone else str(v) for v, gone in zip(y, hidden, strict=True)
            ]
        require_events(problem, (1 - share) * len(y))
        problem.weaknesses += ["mostly censored"] * (share > 0.5)
    else:
        step = float(f"{np.subtract(*np.quantile(pilot, [0.75, 0.25])) * rng.uniform(0.05, 0.3):.1g}")
        if censoring == "rounded":
            table[RESPONSE], problem.options["resolution"] = np.round(y / step) * step, step
        else:
            table[RESPONSE], table["by_then"] = np.floor(y / step) * step, (np.floor(y / step) + 1) * step
            table["by_then"] = table["by_then"].clip(upper=1 if proportions else None)
            problem.options["upper"] = "by_then"
    problem.structure.append(f"{censoring} censoring" if censoring != "rounded" else censoring)
