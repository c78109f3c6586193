"""The kinds of problem. To survey a new kind of model, write a function like these and add it to KINDS."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

from scripts.survey.curves import Shape, choose_shape
from scripts.survey.dynamics import dynamics
from scripts.survey.problem import RESPONSE, Problem
from scripts.survey.regressions import regression
from scripts.survey.responses import EVERY_NOISE, NOISES, between, record, require_events, respond
from scripts.survey.variants import variant

FEWEST_ROWS, MOST_ROWS = 4, 500
ROWS_PER_PARAMETER, FEW_GROUPS = 6, 8  # below these, a design counts as weak
AWKWARD = 0.2  # the chance of each awkward truth, where it can arise
FIRST_BETA, BETA_EVERY = 2000, 10  # from this number on, one problem in so many has beta responses
FIRST_REGRESSION, REGRESSION_EVERY = 200, 9  # the same for formulas in R's meaning
FIRST_DYNAMICS, DYNAMICS_EVERY = 200, 23  # and for systems of equations
FIRST_VARIANT, VARIANT_EVERY = 300, 13  # and for grades, beta-binomial counts, extra zeros, entry and series


def problem_number(number: int, seed: int = 0) -> Problem:
    rng = np.random.default_rng([seed, number])
    makers, weights = zip(*KINDS.items(), strict=True)
    if number >= FIRST_BETA and number % BETA_EVERY == 0:
        problem = proportions(rng)
    elif number >= FIRST_REGRESSION and number % REGRESSION_EVERY == 0:
        problem = regression(rng)
    elif number >= FIRST_DYNAMICS and number % DYNAMICS_EVERY == 0:
        problem = dynamics(rng)
    elif number >= FIRST_VARIANT and number % VARIANT_EVERY == 0:
        problem = variant(rng)
    else:
        problem = makers[rng.choice(len(makers), p=np.array(weights) / sum(weights))](rng)
    fits = problem.table[problem.options["by"]].nunique() if "by" in problem.options else 1
    if len(problem.table) < ROWS_PER_PARAMETER * fits * (len(problem.truth) - len(problem.derive)):
        problem.weaknesses.append("few rows")
    return problem


def _rows(rng: Generator, least: int = FEWEST_ROWS, most: int = MOST_ROWS) -> int:
    """Small tables are the more common."""
    return round(least * (most / least) ** rng.random() ** 2)


def _labels(codes: np.ndarray, stem: str) -> list[str]:
    return [f"{stem}{code + 1}" for code in codes]


class _Curve:
    """A problem in the making: a noise, a shape that suits it, and their truth."""

    def __init__(self, kind: str, rng: Generator, random: bool = False, noise: str = "") -> None:
        # Laplace noise is documented not to go with random effects.
        noises = [name for name in NOISES if not (random and name == "laplace")]
        self.rng, self.noise = rng, noise or str(rng.choice([*noises, "normal", "normal", "binomial"]))
        support = EVERY_NOISE[self.noise].support
        self.shape: Shape = choose_shape(rng, support, random)
        self.rare = support in ("count", "chance") and rng.random() < AWKWARD
        sizes = {"count": (0.05, 0.5), "chance": (0.004, 0.03)} if self.rare else {}
        sizes = {"count": (3, 200), "chance": (0.2, 0.7)} | sizes
        self.span = float(f"{between(rng, 0.5, 500):.1g}")
        self.values = self.shape.choose(rng, between(rng, *sizes.get(support, (1e-3, 1e5))), self.span)
        self.problem = Problem(kind, pd.DataFrame(), {}, f"{RESPONSE} ~ {self.shape.formula}")
        self.problem.weaknesses += ["rare events"] * self.rare
        if self.shape.plateau and rng.random() < AWKWARD:
            self.values[self.shape.plateau] = self.span * rng.uniform(0.9, 2)
            self.problem.weaknesses.append("plateau not reached")
        self.first, self.size = (
            next(iter(self.values)),
            len(self.values) + bool(EVERY_NOISE[self.noise].parameter),
        )
        self.problem.truth = dict(self.values)

    def design(self, rows: int, repeats: int = 1) -> np.ndarray:
        """Even steps, a few replicated levels, or scatter; the same for each of `repeats` groups."""
        levels = rows if rows < 12 or self.rng.random() < 0.5 else int(self.rng.integers(6, 11))
        x = np.resize(np.arange(1, levels + 1) / levels, rows)
        x = self.rng.uniform(0.02, 1, rows) if rows >= 20 and self.rng.random() < 0.3 else x
        self.problem.table["x"] = np.tile(np.round(x * self.span, 4), repeats)
        return self.problem.table["x"].to_numpy()

    def finished(self, **by_row: np.ndarray) -> Problem:
        """With responses, for parameters that may differ from row to row."""
        problem, rng = self.problem, self.rng
        mean = self.shape.mean(problem.table["x"].to_numpy(), **(self.values | by_row))
        record(problem, respond(problem, self.noise, mean, rng, self.rare), rng)
        if self.shape.derived and self.values.keys() <= problem.truth.keys() and rng.random() < 0.3:
            problem.derive["q"], function = self.shape.derived
            problem.truth["q"] = float(function(*self.values.values()))
        return problem


def one_curve(rng: Generator, noise: str = "") -> Problem:
    curve = _Curve("curve", rng, noise=noise)
    curve.design(_rows(rng, max(FEWEST_ROWS, curve.size + 2)))
    return curve.finished()


def indexed_groups(rng: Generator, noise: str = "") -> Problem:
    curve, groups = _Curve("groups", rng, noise=noise), int(rng.integers(2, 5))
    problem, first = curve.problem, curve.first
    each = _rows(rng, curve.size + 1, 100)
    curve.design(each, groups)
    codes = np.repeat(np.arange(groups), each)
    problem.table["arm"] = _labels(codes, "arm")
    levels = problem.truth.pop(first) + curve.shape.spread(curve.values) * rng.uniform(-1, 1, groups)
    problem.truth |= {f"{first}[arm{code + 1}]": float(level) for code, level in enumerate(levels)}
    formula = problem.formula.replace("(x)", f"(x, {first}={first})")  # A named curve is told the name.
    problem.formula = re.sub(rf"\b{first}\b(?!=)", f"{first}[arm]", formula)
    return curve.finished(**{first: levels[codes]})


def separate_fits(rng: Generator, noise: str = "") -> Problem:
    curve, groups = _Curve("by", rng, noise=noise), int(rng.integers(2, 4))
    each = _rows(rng, curve.size + 2, 100)
    curve.design(each, groups)
    curve.problem.table["site"] = _labels(np.repeat(np.arange(groups), each), "site")
    curve.problem.options["by"] = "site"
    return curve.finished()


def random_effects(rng: Generator, noise: str = "") -> Problem:
    """An effect on the first parameter: alone, with one on the slope, nested, or crossed."""
    curve = _Curve("random effects", rng, random=True, noise=noise)
    problem, first = curve.problem, curve.first
    layout = rng.choice(["alone", "slope", "nested", "crossed"], p=[0.7, 0.12, 0.09, 0.09])
    layout = "alone" if layout == "slope" and "b" not in curve.values else layout
    groups, each = _rows(rng, 3 if layout == "alone" else 5, 20), _rows(rng, 4, 8)
    if layout == "alone" and curve.size == 1 and rng.random() < 0.7:
        groups, each = max(groups, FEWEST_ROWS), 1
    curve.design(each, groups)
    unit, place = np.divmod(np.arange(groups * each), each)
    problem.table["unit"] = _labels(unit, "u")
    spread, by_row = curve.shape.spread(curve.values), dict(curve.values)

    def add_effect(name: str, suffix: str, codes: np.ndarray, large: float) -> None:
        vanishes = rng.random() < AWKWARD
        problem.truth[f"sd_{name}_{suffix}"] = sd = 0.0 if vanishes else large * rng.uniform(0.4, 1.3)
        by_row[name] = by_row[name] + sd * rng.normal(size=codes.max() + 1)[codes]
        problem.weaknesses += ["a spread of zero"] * vanishes

    add_effect(first, "unit", unit, spread)
    problem.options["random"] = [f"{first}|unit"]
    if layout == "slope":
        add_effect("b", "unit", unit, 0.4 * abs(curve.values["b"]))
        problem.options["random"].append("b|unit")
        if rng.random() < 0.5 and not problem.weaknesses:
            problem.options["random"], problem.truth["cor_a_b_unit"] = ["a+b|unit"], 0.0
            problem.weaknesses.append("a correlation of few groups")
    elif layout == "nested":
        problem.table["part"] = _labels(place % 2, "p")
        add_effect(first, "unit_part", 2 * unit + place % 2, spread / 2)
        problem.options["random"] = [f"{first}|unit/part"]
    elif layout == "crossed":
        day = (unit + place) % each
        problem.table["day"] = _labels(day, "d")
        add_effect(first, "day", day, spread / 2)
        problem.options["random"].append(f"{first}|day")
    problem.structure.append(" ".join(problem.options["random"]))
    problem.weaknesses += ["few groups"] * (min(groups, each if layout == "crossed" else groups) < FEW_GROUPS)
    return curve.finished(**by_row)


def meta_analysis(rng: Generator) -> Problem:
    studies, size = _rows(rng, FEWEST_ROWS, 40), between(rng, 0.05, 50)
    se = size * rng.uniform(0.2, 1, studies)
    spread = 0.0 if rng.random() < AWKWARD else size * between(rng, 0.3, 2)
    truth = {"mu": size * rng.normal(), "sd_mu_study": spread}
    table = pd.DataFrame({"study": _labels(np.arange(studies), "s"), "se": se})
    table[RESPONSE] = rng.normal(truth["mu"], np.hypot(se, spread))
    problem = Problem("meta-analysis", table, truth, f"{RESPONSE} ~ mu")
    problem.options = {"scale": "se", "random": ["mu|study"]}
    problem.weaknesses = ["a spread of zero"] * (spread == 0)
    return problem


# For each family: its truth in units of `size`, and SciPy's distribution at that truth.
FAMILIES: dict[str, tuple[Callable[[Generator, float], dict[str, float]], Callable]] = {
    "normal": (lambda rng, size: {"mu": size * rng.normal(0, 10), "sigma": size}, stats.norm),
    "laplace": (lambda rng, size: {"theta": size * rng.normal(0, 10), "sigma": size}, stats.laplace),
    "gumbel": (lambda rng, size: {"mu": size * rng.normal(0, 10), "sigma": size}, stats.gumbel_r),
    "lognormal": (
        lambda rng, size: {"mu": float(np.log(size)), "sigma": between(rng, 0.1, 2)},
        lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    ),
    "weibull": (
        lambda rng, size: {"shape": between(rng, 0.6, 6), "scale": size},
        lambda shape, scale: stats.weibull_min(shape, scale=scale),
    ),
    "exponential": (lambda rng, size: {"scale": size}, lambda scale: stats.expon(scale=scale)),
    "gamma": (
        lambda rng, size: {"shape": between(rng, 0.6, 20), "scale": size},
        lambda shape, scale: stats.gamma(shape, scale=scale),
    ),
    "gev": (
        lambda rng, size: {"mu": 5 * size, "sigma": size, "xi": rng.uniform(-0.2, 0.3)},
        lambda mu, sigma, xi: stats.genextreme(-xi, mu, sigma),
    ),
    "gpd": (
        lambda rng, size: {"sigma": size, "xi": rng.uniform(-0.2, 0.3)},
        lambda sigma, xi: stats.genpareto(xi, scale=sigma),
    ),
    "poisson": (lambda rng, size: {"mean": between(rng, 0.05, 100)}, stats.poisson),
    "negbin": (
        lambda rng, size: {"mean": between(rng, 0.5, 100), "dispersion": between(rng, 0.1, 2)},
        lambda mean, dispersion: stats.nbinom(1 / dispersion, 1 / (1 + mean * dispersion)),
    ),
    "binomial": (lambda rng, size: {"p": between(rng, 0.003, 0.8)}, lambda p: stats.binom(20, p)),
}


LATER_FAMILIES = {
    "beta": (
        lambda rng, size: {"mean": rng.uniform(0.05, 0.95), "precision": between(rng, 2, 300)},
        lambda mean, precision: stats.beta(mean * precision, (1 - mean) * precision),
    )
}


def one_column(rng: Generator, family: str = "") -> Problem:
    family = family or str(rng.choice(list(FAMILIES)))
    choose, distribution = (FAMILIES | LATER_FAMILIES)[family]
    truth = choose(rng, between(rng, 1e-3, 1e4))
    rows, population = _rows(rng, max(FEWEST_ROWS, len(truth) + 2)), distribution(*truth.values())
    table = pd.DataFrame({RESPONSE: population.rvs(rows, random_state=rng)})
    problem = Problem("family", table, truth, family=family)
    if family == "binomial":
        table["n"], problem.options["trials"] = 20, "n"
    if family in ("poisson", "negbin", "binomial"):
        require_events(problem, rows * population.mean())
    record(problem, population.rvs(MOST_ROWS, random_state=rng), rng)
    return problem


def proportions(rng: Generator) -> Problem:
    """Beta responses in any structure. Their kind is "beta", so that they can be surveyed alone."""
    makers = (one_curve, one_column, indexed_groups, random_effects, separate_fits)
    weights = np.array([KINDS[maker] for maker in makers])
    problem = makers[rng.choice(len(makers), p=weights / weights.sum())](rng, "beta")
    problem.structure.insert(0, problem.kind)
    problem.kind = "beta"
    return problem


KINDS: dict[Callable[[Generator], Problem], float] = {
    one_curve: 39,
    one_column: 26,
    indexed_groups: 15,
    random_effects: 10,
    separate_fits: 6,
    meta_analysis: 4,
}
