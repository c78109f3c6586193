"""Which optimum a fit starts from. A given start chooses, unless it leads nowhere or to a far worse fit."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from deepfid.generator.parameter import Parameter
from deepfid.models.formula.tree import Tree, names
from deepfid.models.starts import Stated, describe_values
from deepfid.solve.search.linear import linear_terms
from deepfid.solve.search.explorer import EXACT
from deepfid.solve.search.optima import Optimum, search

FAR_WORSE = 9.0  # in twice the log likelihood: odds of about 100 to 1


class Choice(NamedTuple):
    parameters: dict[str, Parameter]
    notes: list[str]
    rivals: list[dict[str, float]]  # optima that fit better, but not by enough to set the start aside


def choose_starts(
    tree: Tree,
    columns: Mapping[str, ArrayLike],
    response: ArrayLike,
    stated: Stated,
    weights: ArrayLike | None = None,
    power: float = 2,
) -> Choice:
    """A Parameter for each of the tree's parameters; only those stated if the curve is never finite.

    Optima are compared by the sum of their absolute residuals to this `power`: 1 resists outliers.
    """
    given = {name: stated.parameters[name] for name in names(tree) if name in stated.parameters}
    fixed = {name: parameter.start for name, parameter in given.items() if parameter.fixed}
    start = {name: parameter.start for name, parameter in given.items() if not parameter.fixed}
    free = [name for name in names(tree) if name not in columns and name not in fixed]
    bounds = {name: stated.interval(name) for name in free}
    optima = search(tree, {**columns, **fixed}, response, weights, bounds, start) if free else []
    if not optima:
        return Choice(given, [], [])
    observed = np.asarray(response, dtype=float)
    precision = np.sqrt(np.asarray(1.0 if weights is None else weights))

    def deviance(optimum: Optimum) -> float:
        misses = np.maximum(np.abs(observed - optimum.fitted), EXACT * np.abs(observed).max()) * precision
        total = float(np.sum(misses**power)) + np.finfo(float).tiny
        return max(len(observed) - len(free), 1) * 2 / power * math.log(total)

    least = min(map(deviance, optima))
    good = [optimum for optimum in optima if deviance(optimum) <= least + FAR_WORSE]
    chosen = min(good, key=lambda optimum: (not optimum.regular, not optimum.from_start, deviance(optimum)))
    rivals = [other.values for other in good if other.regular and deviance(other) < deviance(chosen)]
    if chosen.direct:
        return Choice(given, [], rivals)
    found = {
        name: replace(given[name], start=value) if name in given else stated.bounded(name, value)
        for name, value in chosen.start.items()
    }
    # Starts for only some of the linear parameters lead nowhere in particular: those are solved for.
    idle = len(start) < len(free) and set(start) <= set(linear_terms(tree, free))
    if chosen.from_start or idle:
        return Choice(given | found, [], rivals)
    own = next((optimum for optimum in optima if optimum.from_start and optimum.regular), None)
    outcome = "no solution"
    if own is not None:
        ratio = math.sqrt(own.cost / max(chosen.cost, np.finfo(float).tiny))
        outcome = f"a far worse fit at {describe_values(own.values)}, with {ratio:.3g} times the residuals"
    note = (
        f"The start {describe_values(start)} leads to {outcome}. The fit starts instead from "
        f"{describe_values(chosen.values)}, found by a search. To rule that solution out, give bounds."
    )
    return Choice(given | found, [note], rivals)
