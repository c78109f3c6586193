"""From the `values` of a pooled fit: starts for the levels, the random effects and the noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from deepfid.families.wrappers.zeros import zero_stand_ins
from deepfid.formula.curve_noise import FITTED
from deepfid.formula.grouping import level_codes
from deepfid.formula.series import RHO
from deepfid.formula.starts import Stated
from deepfid.formula.syntax.tree import Call, Tree, names
from deepfid.formula.syntax.values import evaluate
from deepfid.likelihood.search.choice import choose_starts
from deepfid.likelihood.search.rows import Rows
from deepfid.likelihood.starts.pooled import PooledCurve, plain
from deepfid.models.parameter import Parameter

MOST_SEARCHED = 12  # levels that each get a search of their own; more start from the pooled fit
STEP = 1e-4  # relative, for the derivative of the curve in a parameter
UNSEEN_SPREAD = 0.1  # of a parameter's size: a start for an effect that the residuals say nothing of
LEAST_RESIDUAL = 0.1  # of the mean one, so that a scale is not fitted to a residual that is 0 by chance


def level_starts(curve: PooledCurve, values: Mapping[str, float], stated: Stated) -> dict[str, float]:
    """Each level's best values, with the shared parameters held."""
    data, starts = curve.data, dict[str, float]()
    for column, levels in data.levels.items():
        free = [
            name for name in values if data.roles.indexed.get(name) == column and not stated.is_fixed(name)
        ]
        if not free or len(levels) > MOST_SEARCHED:
            continue
        held = {name: Parameter(value, fixed=True) for name, value in values.items()}
        within_level = Stated(held | {name: stated.bounded(name, values[name]) for name in free}, {})
        codes = level_codes(data.frame, column, levels).numpy()
        for code, level in enumerate(levels):
            if (rows := codes == code).sum() > len(free):
                chosen = curve.search(within_level, rows).parameters
                starts |= {f"{name}[{level}]": chosen[name].start for name in free}
    return starts


def effect_starts(curve: PooledCurve, values: Mapping[str, float]) -> dict[str, float]:
    """Each spread is the typical shift of its parameter, by one Gauss-Newton step within each group."""
    effects, starts = curve.data.effects, dict[str, float]()
    if effects is None:
        return starts
    fitted = curve.fitted(values)
    sharing = len({name for _, name in effects.effects})  # parameters that explain the same residuals
    for (term, name), groups in zip(effects.effects, effects.index.T.numpy(), strict=True):
        value = values.get(name, 0.0)
        size = abs(value) or 1.0
        derivative = (curve.fitted({**values, name: value + STEP * size}) - fitted) / (STEP * size)
        score = np.bincount(groups, derivative * curve.weights * (curve.response - fitted))
        information = np.bincount(groups, derivative * curve.weights * derivative)
        seen = information > 0
        variance = np.sum(score[seen] ** 2 / information[seen]) / information.sum() if seen.any() else 0
        spread = float(np.sqrt(variance)) / sharing
        starts[term.spread(name)] = spread if 0 < spread < np.inf else UNSEEN_SPREAD * size
        starts |= dict.fromkeys(term.correlations, 0.0)
    return starts


def scale_starts(
    curve: PooledCurve, formula: Tree, values: Mapping[str, float], stated: Stated
) -> dict[str, Parameter]:
    """The parameters of a formula for the scale, fitted to the logs of the absolute residuals."""
    data, tree, fitted = curve.data, plain(formula), curve.fitted(values)
    wanted = data.roles.noise_parameters
    inputs: dict[str, Any] = {FITTED: fitted, **data.inputs(formula, data.frame), **values}
    for name in _unsigned(tree, inputs, wanted):
        stated = stated.within(name, 0.0, np.inf)
    residuals = np.abs(curve.response - fitted) / (np.abs(fitted) if curve.family.scales_with_curve else 1)
    log_residuals = np.log(residuals + (LEAST_RESIDUAL * residuals.mean() or 1.0))
    return _fitted_to(log_residuals, Call("log", (tree,)), inputs, wanted, stated)


def zero_starts(curve: PooledCurve, values: Mapping[str, float], stated: Stated) -> dict[str, Parameter]:
    """The parameters of the chance of an extra zero."""
    data, formula = curve.data, curve.data.trees[-1]
    inputs = {FITTED: curve.fitted(values), **data.inputs(formula, data.frame), **values}
    targets = zero_stand_ins(data.shown.numpy())
    return _fitted_to(targets, plain(formula), inputs, data.roles.zero_parameters, stated)


def added_starts(curve: PooledCurve, values: Mapping[str, float]) -> dict[str, float]:
    """The correlation of a series, or the cuts after the first, which was fitted with the curve."""
    data, cuts = curve.data, curve.family.cuts
    if data.series is not None:
        return {RHO: data.series.start(curve.response - curve.fitted(values))}
    if not cuts:
        return {}
    alone = np.array(curve.family.column_start(data.shown.numpy()))
    return dict(zip(cuts, (alone - alone[0] + values[cuts[0]]).tolist(), strict=True))


def _fitted_to(
    targets: np.ndarray, tree: Tree, inputs: Mapping[str, Any], wanted: Sequence[str], stated: Stated
) -> dict[str, Parameter]:
    """The `wanted` parameters by least squares, but for those with a stated start."""
    rows = Rows.of({name: inputs[name] for name in names(tree) if name in inputs}, targets)
    given = {name: stated.parameters[name] for name in wanted if name in stated.parameters}
    held = replace(stated, parameters={name: replace(item, fixed=True) for name, item in given.items()})
    chosen = choose_starts(tree, [rows], held)[0].parameters | given
    return {name: chosen.get(name) or stated.near(name, 1.0) for name in wanted}


def _unsigned(scale: Tree, inputs: Mapping[str, Any], parameters: list[str]) -> list[str]:
    """The parameters whose sign makes no difference to the size of the scale."""
    trial = {name: 0.3 + 0.1 * place for place, name in enumerate(parameters)}

    def size(values: Mapping[str, float]) -> torch.Tensor:
        return evaluate(scale, {**inputs, **values}).abs().nan_to_num()

    return [name for name in parameters if torch.equal(size(trial), size(trial | {name: -trial[name]}))]
