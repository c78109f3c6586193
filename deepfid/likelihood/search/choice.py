"""Which optimum a fit starts from. A given start chooses, unless it leads nowhere or to a far worse fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from deepfid.formula.starts import Estimate, Stated, describe_values
from deepfid.formula.syntax.linear import linear_terms
from deepfid.formula.syntax.tree import Tree, names
from deepfid.likelihood.search.explorer import EXACT, NEAR
from deepfid.likelihood.search.optima import Optimum, search
from deepfid.likelihood.search.rows import Rows
from deepfid.models.parameter import Parameter

FAR_WORSE = 9.0  # in twice the log likelihood: odds of about 100 to 1
HEAVIEST_POWER = 0.25  # of absolute residuals: as forgiving of a far outlier as Student noise is


class StartChoice(NamedTuple):
    parameters: dict[str, Parameter]
    notes: list[str]
    rivals: list[dict[str, float]]  # optima that fit better, but not by enough to set the start aside
    estimate: Estimate | None = None
    others: Sequence[dict[str, float]] = ()  # the other optima that may have some mass
    peaks: Sequence[dict[str, float]] = ()  # those of them that are regular, as starts


def choose_starts(tree: Tree, tables: Sequence[Rows], stated: Stated) -> list[StartChoice]:
    """For each table, a Parameter for each of the tree's; only those stated if the curve is never finite."""
    given = {name: stated.parameters[name] for name in names(tree) if name in stated.parameters}
    fixed = {
        name: torch.tensor(item.start, dtype=torch.float64) for name, item in given.items() if item.fixed
    }
    start = {name: parameter.start for name, parameter in given.items() if not parameter.fixed}
    free = [name for name in names(tree) if name not in tables[0].columns and name not in fixed]
    if not free:
        return [StartChoice(given, [], []) for _ in tables]
    tables = [replace(rows, columns=rows.columns | fixed) for rows in tables]
    all_optima = search(tree, tables, {name: stated.interval(name) for name in free}, start)
    # Starts for only some of the linear parameters do not select an optimum, since those are solved for.
    start_ignored = len(start) < len(free) and set(start) <= set(linear_terms(tree, free))
    return [
        _choose(rows, optima, stated, given, start_ignored)
        for rows, optima in zip(tables, all_optima, strict=True)
    ]


def _choose(
    rows: Rows, optima: list[Optimum], stated: Stated, given: dict[str, Parameter], start_ignored: bool
) -> StartChoice:
    if not optima:
        return StartChoice(given, [], [])
    ranked = [(_deviance(rows, optimum, rows.power), optimum) for optimum in optima]
    least = min(value for value, _ in ranked)
    good = [(value, optimum) for value, optimum in ranked if value <= least + FAR_WORSE]
    # Prefer a regular optimum, then the one that the start leads to, then the best fit.
    reached, chosen = min(good, key=lambda pair: (not pair[1].regular, not pair[1].from_start, pair[0]))
    rivals = [other.values for value, other in good if other.regular and value < reached]
    estimate = Estimate(chosen.values, _is_alone(rows, chosen, optima)) if chosen.regular else None
    others = [other for value, other in ranked if other is not chosen and value <= reached + NEAR]
    peaks = [other.start for other in others if other.regular]
    choice = StartChoice(given, [], rivals, estimate, [other.values for other in others], peaks)
    if chosen.direct:
        return choice
    started = {
        name: replace(given[name], start=value) if name in given else stated.bounded(name, value)
        for name, value in chosen.start.items()
    }
    notes = [] if chosen.from_start or start_ignored else [_start_set_aside(given, chosen, optima)]
    return choice._replace(parameters=given | started, notes=notes)


def _deviance(rows: Rows, optimum: Optimum, power: float, least_scale: float = 0.0) -> float:
    """Under noise with the density exp(-|z|^power), at its best scale. Constants are left out."""
    observed = rows.response.numpy()
    residuals = np.maximum(np.abs(observed - optimum.fitted), EXACT * np.abs(observed).max())
    total = np.sum(np.maximum(residuals * rows.precision.numpy(), least_scale) ** power)
    freedom = max(len(observed) - len(optimum.values), 1)
    return freedom * 2 / power * math.log(float(total) + np.finfo(float).tiny)


def _is_alone(rows: Rows, chosen: Optimum, optima: list[Optimum]) -> bool:
    """Whether no other optimum could matter. For light tails, the search has kept only those that could."""
    others = [optimum for optimum in optima if optimum is not chosen]
    if rows.power == 2 or math.isinf(rows.variance):
        return not others
    scale = math.sqrt(rows.variance)
    return all(
        _deviance(rows, other, power, scale) > _deviance(rows, chosen, power, scale) + NEAR
        for other in others
        for power in (rows.power, HEAVIEST_POWER)
    )


def _start_set_aside(given: dict[str, Parameter], chosen: Optimum, optima: list[Optimum]) -> str:
    start = {name: parameter.start for name, parameter in given.items() if not parameter.fixed}
    from_start = next((optimum for optimum in optima if optimum.from_start and optimum.regular), None)
    outcome = "no solution"
    if from_start is not None:
        ratio = math.sqrt(from_start.cost / max(chosen.cost, np.finfo(float).tiny))
        outcome = (
            f"a far worse fit at {describe_values(from_start.values)}, with {ratio:.3g} times the residuals"
        )
    return (
        f"The start {describe_values(start)} leads to {outcome}. The fit starts instead from "
        f"{describe_values(chosen.values)}, found by a search. To rule that solution out, give bounds."
    )
