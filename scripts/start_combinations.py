"""Simulated problems in which a named curve meets a kind of noise, and perhaps groups."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import stats

import deepfid
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.values import evaluate
from deepfid.likelihood.maximum import maximise
from deepfid.likelihood.stated.effects import Effects
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.likelihood.stated.latent import LatentEffects
from scripts.start_problems import NAMED

# For each kind of noise: its options, the true value of its parameters, and its law about the curve m.
NOISES: dict[str, tuple[dict[str, Any], dict[str, float], Any]] = {
    "normal": ({}, {"sigma": 4}, lambda m: stats.norm(m, 4)),
    "proportional": ({}, {"sigma": 0.05}, lambda m: stats.norm(m, 0.05 * m)),
    "laplace": ({}, {"sigma": 3}, lambda m: stats.laplace(m, 3)),
    "student": ({}, {"sigma": 3}, lambda m: stats.t(4, m, 3)),
    "lognormal": ({}, {"sigma": 0.05}, lambda m: stats.lognorm(0.05, scale=m)),
    "weibull": ({}, {"shape": 20}, lambda m: stats.weibull_min(20, scale=m)),
    "gamma": ({}, {"shape": 400}, lambda m: stats.gamma(400, scale=m / 400)),
    "poisson": ({}, {}, stats.poisson),
    "negbin": ({}, {"dispersion": 0.01}, lambda m: stats.nbinom(100, 100 / (100 + m))),
    "binomial": ({"trials": 200}, {}, lambda m: stats.binom(200, m)),
    "scale formula": (
        {"noise": "normal", "scale": "s*fitted^p"},
        {"s": 0.3, "p": 0.5},
        lambda m: stats.norm(m, 0.3 * m**0.5),
    ),
}
GROUPINGS = {"none": 1, "indexed": 3, "random": 6}  # with the number of groups
# Where these ranges would take a curve below zero, which counts and lifetimes cannot follow.
POSITIVE = {
    "logistic4": {"left": (0.02, 0.2)},
    "logistic5": {"right": (0.02, 0.2)},
    "sine": {"baseline": (2.6, 3)},
    "broken_stick": {"level": (3, 4)},
    "gaussian_peak": {"width": (0.1, 0.2)},
    "gompertz": {"k": (4, 6), "inflection": (0.25, 0.4)},
}
SPREAD = 0.08  # between groups, as a share of the parameter


class Combination(NamedTuple):
    formula: str
    rows: pd.DataFrame
    options: dict[str, Any]
    truth: dict[str, float]


def draw_combination(curve: str, noise: str, grouping: str, rng: np.random.Generator) -> Combination:
    """One parameter, chosen at random, differs by group. The curve's top is 150, or a chance of 0.8."""
    ranges, (options, own, law), groups = NAMED[curve], NOISES[noise], GROUPINGS[grouping]
    truth = {name: rng.uniform(*POSITIVE.get(curve, {}).get(name, ends[:2])) for name, ends in ranges.items()}
    size, varied = 40 if groups == 1 else 20, str(rng.choice(list(truth)))
    x, group = np.tile(np.arange(1, size + 1) / size, groups), np.arange(groups).repeat(size)
    factors = 1 + SPREAD * rng.normal(size=groups) * (groups > 1)

    def means() -> np.ndarray:
        values = {**truth, varied: truth[varied] * factors[group], "x": x}
        return evaluate(parse_expression(f"{curve}(x)"), values).numpy()

    unit = (0.8 if noise == "binomial" else 150) / means().max()
    truth = {name: value * unit ** ranges[name][3] for name, value in truth.items()}
    rows = pd.DataFrame({"x": x, "g": group, "y": law(means()).rvs(random_state=rng)})
    formula, options = f"y ~ {curve}(x)", {"noise": noise, **options}
    if grouping == "indexed":
        formula = f"y ~ {curve}(x, {varied}={varied}[g])"
        truth |= {f"{varied}[{level}]": truth[varied] * factor for level, factor in enumerate(factors)}
    elif grouping == "random":
        options["random"], truth[f"sd_{varied}_g"] = f"{varied}|g", SPREAD * abs(truth[varied])
    return Combination(formula, rows, options, truth | own)


@torch.no_grad()
def shortfall(problem: Combination) -> tuple[float, list[str]]:
    """How much less log likelihood a fit without starts leads to than the truth does; and its warnings."""
    fit = deepfid.fit_curve(problem.formula, problem.rows, draws=200, calibrate=False, **problem.options)
    model, data, draws = fit.curve.model, fit.curve.observed, torch.from_numpy(fit.theta)
    starts = torch.stack([draws.new_tensor([problem.truth[name] for name in fit.names]), *draws[:3]])
    likelihood = (
        LatentEffects(model, Effects.stated(model), starts) if model.latent_size else FamilyLikelihood(model)
    )
    unit = (draws.quantile(0.84, 0) - draws.quantile(0.16, 0)).expand_as(starts) / 2
    logs = maximise(likelihood, data.expand(len(starts), -1), starts, unit).log
    return float(logs[0] - logs[1:].max()), [doubt.code for doubt in fit.warnings]
