"""Which optimum a fit starts from. A given start chooses, unless it leads nowhere or to a far worse fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from deepfid.generator.parameter import Parameter
from deepfid.models.formula.tree import Tree, names
from deepfid.models.starts import Estimate, Stated, describe_values
from deepfid.solve.search.explorer import EXACT
from deepfid.solve.search.linear import linear_terms
from deepfid.solve.search.optima import Optimum, search_each
from deepfid.solve.search.rows import Rows

FAR_WORSE = 9.0  # in twice the log likelihood: odds of about 100 to 1


class StartChoice(NamedTuple):
    parameters: dict[str, Parameter]
    notes: list[str]
    rivals: list[dict[str, float]]  # optima that fit better, but not by enough to set the start aside
    estimate: Estimate | None = None


def choose_starts(tree: Tree, tables: Sequence[Rows], stated: Stated, power: float = 2) -> list[StartChoice]:
    """For each table, a Parameter for each of the tree's; only those stated if the curve is never finite.

    Optima are compared by the sum of their absolute residuals to this `power`: 1 resists outliers.
    """
    given = {name: stated.parameters[name] for name in names(tree) if name in stated.parameters}
    fixed = {name: torch.tensor(own.start, dtype=torch.float64) for name, own in given.items() if own.fixed}
    start = {name: parameter.start for name, parameter in given.items() if not parameter.fixed}
    free = [name for name in names(tree) if name not in tables[0].columns and name not in fixed]
    if not free:
        return [StartChoice(given, [], []) for _ in tables]
    tables = [replace(rows, columns=rows.columns | fixed) for rows in tables]
    found = search_each(tree, tables, {name: stated.interval(name) for name in free}, start)
    # Starts for only some of the linear parameters lead nowhere in particular: those are solved for.
    idle = len(start) < len(free) and set(start) <= set(linear_terms(tree, free))
    return [_choose(*own, stated, given, power, idle) for own in zip(tables, found, strict=True)]


def _choose(
    rows: Rows, optima: list[Optimum], stated: Stated, given: dict[str, Parameter], power: float, idle: bool
) -> StartChoice:
    if not optima:
        return StartChoice(given, [], [])
    observed, precision = rows.response.numpy(), rows.precision.numpy()

    def deviance(optimum: Optimum) -> float:
        misses = np.maximum(np.abs(observed - optimum.fitted), EXACT * np.abs(observed).max()) * precision
        total = float(np.sum(misses**power)) + np.finfo(float).tiny
        return max(len(observed) - len(optimum.values), 1) * 2 / power * math.log(total)

    ranked = [(deviance(optimum), optimum) for optimum in optima]
    least = min(height for height, _ in ranked)
    good = [(height, optimum) for height, optimum in ranked if height <= least + FAR_WORSE]
    reached, chosen = min(good, key=lambda pair: (not pair[1].regular, not pair[1].from_start, pair[0]))
    rivals = [other.values for height, other in good if other.regular and height < reached]
    estimate = Estimate(chosen.values, len(optima) == 1) if chosen.regular else None
    if chosen.direct:
        return StartChoice(given, [], rivals, estimate)
    found = {
        name: replace(given[name], start=value) if name in given else stated.bounded(name, value)
        for name, value in chosen.start.items()
    }
    if chosen.from_start or idle:
        return StartChoice(given | found, [], rivals, estimate)
    start = {name: parameter.start for name, parameter in given.items() if not parameter.fixed}
    own = next((optimum for optimum in optima if optimum.from_start and optimum.regular), None)
    outcome = "no solution"
    if own is not None:
        ratio = math.sqrt(own.cost / max(chosen.cost, np.finfo(float).tiny))
        outcome = f"a far worse fit at {describe_values(own.values)}, with {ratio:.3g} times the residuals"
    note = (
        f"The start {describe_values(start)} leads to {outcome}. The fit starts instead from "
        f"{describe_values(chosen.values)}, found by a search. To rule that solution out, give bounds."
    )
    return StartChoice(given | found, [note], rivals, estimate)
