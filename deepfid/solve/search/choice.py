"""Which optimum a fit starts from. The user's start chooses, unless it leads nowhere or to a far worse fit."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from deepfid.generator.parameter import Parameter
from deepfid.models.formula.tree import Tree, names
from deepfid.models.starts import Stated
from deepfid.solve.search.optima import EXACT, Optimum, search

FAR_WORSE = 9.0  # in twice the log likelihood: odds of about 100 to 1


def choose_starts(
    tree: Tree,
    columns: Mapping[str, ArrayLike],
    response: ArrayLike,
    stated: Stated,
    weights: ArrayLike | None = None,
    power: float = 2,
) -> tuple[dict[str, Parameter], list[str]]:
    """A Parameter for each of the tree's parameters, and notes. There are none if it is never finite.

    Optima are compared by the sum of their absolute residuals to this `power`: 1 resists outliers.
    """
    given = {name: stated.parameters[name] for name in names(tree) if name in stated.parameters}
    fixed = {name: parameter.start for name, parameter in given.items() if parameter.fixed}
    start = {name: parameter.start for name, parameter in given.items() if not parameter.fixed}
    free = [name for name in names(tree) if name not in columns and name not in fixed]
    bounds = {name: stated.interval(name) for name in free}
    optima = search(tree, {**columns, **fixed}, response, weights, bounds, start) if free else []
    if not optima:
        return given, []
    observed = np.asarray(response, dtype=float)
    precision = np.sqrt(np.asarray(1.0 if weights is None else weights))

    def deviance(optimum: Optimum) -> float:
        misses = np.maximum(np.abs(observed - optimum.fitted), EXACT * np.abs(observed).max()) * precision
        total = float(np.sum(misses**power)) + np.finfo(float).tiny
        return max(len(observed) - len(free), 1) * 2 / power * math.log(total)

    least = min(map(deviance, optima))
    good = [optimum for optimum in optima if deviance(optimum) <= least + FAR_WORSE]
    chosen = min(good, key=lambda optimum: (not optimum.regular, not optimum.from_start, deviance(optimum)))
    if chosen.direct:
        return given, []
    found = {
        name: replace(given[name], start=value) if name in given else stated.bounded(name, value)
        for name, value in chosen.start.items()
    }
    if chosen.from_start or not start:
        return given | found, []
    own = next((optimum for optimum in optima if optimum.from_start and optimum.regular), None)
    outcome = "no solution"
    if own is not None:
        ratio = math.sqrt(own.cost / max(chosen.cost, np.finfo(float).tiny))
        outcome = f"a far worse fit, near {_point(own.values)}, with residuals {ratio:.3g} times as large"
    note = (
        f"The start {_point(start)} leads to {outcome}. A search found {_point(chosen.values)}, and the fit "
        "starts there. To rule that solution out, give bounds."
    )
    return given | found, [note]


def _point(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
