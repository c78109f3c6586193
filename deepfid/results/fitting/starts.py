"""From a formula, a table and whatever was said of the parameters, to a `Curve` that starts at a good fit.

The search is by least squares, with all groups pooled. For counts, limits and skewed noise it fits stand-ins
for the responses, which is near enough for the likelihood to take over.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from deepfid.base import limits
from deepfid.base.errors import DeepfidError, InputError, ModelError
from deepfid.formula import starts
from deepfid.formula.curve import Curve
from deepfid.formula.curve_data import CurveData
from deepfid.formula.curve_noise import FITTED
from deepfid.formula.domain import within_domain
from deepfid.formula.grouping import level_codes
from deepfid.formula.starts import Stated
from deepfid.formula.syntax.tree import Call, HasLabel, Name, Tree, names, pooled, rewrite
from deepfid.formula.syntax.values import evaluate, only_compared
from deepfid.likelihood.locating.relabel import copies
from deepfid.likelihood.maximum import maximise
from deepfid.likelihood.search.choice import StartChoice, choose_starts
from deepfid.likelihood.search.rows import Rows
from deepfid.likelihood.stated.effects import Effects
from deepfid.likelihood.stated.latent import LatentEffects
from deepfid.models.parameter import Parameter
from deepfid.results.fitting.outcomes import each_of, raised
from deepfid.results.fitting.vanished import without_vanished

MOST_SEARCHED = 12  # levels that each get a search of their own; more start from the pooled fit
MOST_TWINS = 3  # each is refitted with its random effects
SAME = 1e-9  # relative; an exchange changes a curve by rounding alone
CLEARLY_BETTER = 0.5  # in log likelihood; within this the first fit stays
NUDGE = 1e-4  # relative, for the slope of the curve in a parameter
UNSEEN_SPREAD = 0.1  # of a parameter's size: a start for an effect that the residuals say nothing of
LEAST_RESIDUAL = 0.1  # of the mean one, so that a scale is not fitted to a residual that is 0 by chance


def started_curve(data: CurveData, stated: Stated) -> Curve:
    return raised(started_curves([data], stated)[0])


def started_curves(tables: Sequence[CurveData], stated: Stated) -> list[Curve | DeepfidError]:
    """For tables of one formula and noise, which are searched as one batch."""
    stated = stated.above_zero(tables[0].formula.positive)
    searches = each_of(tables, lambda data: _checked_search(data, stated))
    plain = [search for search in searches if isinstance(search, _StartSearch) and not search.linked]
    choices = {}
    if plain:
        rows = [search.rows(search.least_variance(stated)) for search in plain]
        chosen = choose_starts(plain[0].tree, rows, stated, tables[0].noise_spec.family.residual_power)
        choices = dict(zip(plain, chosen, strict=True))
    return each_of(
        searches, lambda search: _started(search, choices.get(search) or search.curve(stated), stated)
    )


def _checked_search(written: CurveData, stated: Stated) -> "_StartSearch":
    data, each = without_vanished(written, stated), _by_level(written, stated)
    starts.require_known(each.names, written.parameter_names)
    _check_size(data, [name for name in data.parameter_names if not each.is_fixed(name)])
    search = _StartSearch(data, omitted=set(written.parameter_names).difference(data.parameter_names))
    for name in only_compared(search.tree):
        if name in data.roles.parameters and not all(map(each.is_fixed, data.expanded([name]))):
            raise ModelError(
                f"{name!r} appears only in a comparison, so the curve jumps there and no slope places it.",
                f"Fix it; join the pieces, as max(x - {name}, 0) does; or use logistic((x - {name})/w).",
            )
    return search


def _started(search: "_StartSearch", choice: StartChoice, stated: Stated) -> Curve:
    data, pooled_fit = search.data, choice.parameters
    if missing := [name for name in data.roles.parameters if name not in pooled_fit]:
        raise ModelError(
            f"The search found no values of {', '.join(missing)} at which the curve is finite in every row.",
            "Look for a logarithm, a root or a division that fails at some row, or give starts.",
        )
    pooled_fit = pooled_fit if search.is_the_fit else search.with_exact_zeros(pooled_fit)
    curve = _completed(search, pooled_fit, stated)
    if search.is_the_fit:
        curve.rivals, curve.model.estimate = choice.rivals, choice.estimate if data.is_regression else None
    if data.effects is not None and (twins := search.twins(pooled_fit)):
        curve = _likeliest([curve, *(_completed(search, twin, stated) for twin in twins)], stated)
    curve.notes += choice.notes
    curve.stated_starts = {name: item.start for name, item in _by_level(data, stated).parameters.items()}
    return curve


def _completed(search: "_StartSearch", pooled_fit: dict[str, Parameter], stated: Stated) -> Curve:
    """From the pooled fit, with starts for the levels, the random effects and the noise."""
    data, roles, every = search.data, search.data.roles, search.data.parameter_names
    values = {name: parameter.start for name, parameter in pooled_fit.items()}
    if roles.scale is None and roles.second is not None and roles.noise_parameters:
        scales = search.scale(roles.second, values, stated)
        pooled_fit, stated = (
            pooled_fit | scales,
            stated.above_zero([n for n, p in scales.items() if p.lower == 0]),
        )
    each = _by_level(data, stated.without(search.omitted))
    guesses = {level: pooled_fit[name].start for name in pooled_fit for level in data.expanded([name])}
    guesses |= search.levels(values, stated) | search.spreads(values)
    parameters = {
        name: each.parameters.get(name) or each.near(name, guess) for name, guess in guesses.items()
    }
    parameters = (
        each.parameters | parameters | {n: pooled_fit[n] for n in pooled_fit if n not in roles.indexed}
    )
    # A full set of starts keeps its order, which is that of the results.
    order = each.parameters if set(parameters) <= set(each.parameters) else every
    parameters = {name: parameters[name] for name in [*order, *every] if name in parameters}
    parameters = within_domain(data, parameters)
    # A derived quantity may still name a spread of 0.
    parameters |= {
        name: item for name, item in stated.parameters.items() if name in search.omitted and item.fixed
    }
    return Curve(data, each.completed(parameters, lambda start: Curve(data, start).parameters))


@torch.no_grad()
def _likeliest(curves: list[Curve], stated: Stated) -> Curve:
    """Relabelled fits are alike when pooled, but not once some of their parameters have random effects."""
    model, observed = curves[0].model, curves[0].observed
    theta = torch.stack([curve.model.space.start for curve in curves])
    likelihood = LatentEffects(model, Effects.stated(model), theta)
    maxima = maximise(
        likelihood, observed.expand(len(theta), *observed.shape), theta, theta.abs() / 2 + NUDGE
    )
    best = int((maxima.log - CLEARLY_BETTER * (torch.arange(len(theta)) > 0)).argmax())
    if best and any(not stated.is_fixed(name) for name in stated.parameters):
        curves[0].rivals = [dict(zip(model.names, maxima.theta[best].tolist(), strict=True))]
        return curves[0]
    return curves[best]


def _by_level(data: CurveData, stated: Stated) -> Stated:
    """What is said of an indexed parameter holds for each level of which nothing else is said."""
    each = Stated(
        {
            level: parameter
            for name, parameter in stated.parameters.items()
            for level in data.expanded([name])
        },
        {},
    )
    each.parameters.update(
        {name: parameter for name, parameter in stated.parameters.items() if name in each.parameters}
    )
    for name in stated.names:
        for level in data.expanded([name]):
            each = each.within(level, *stated.interval(name))
    return each


def _check_size(data: CurveData, free: list[str]) -> None:
    rows = len(data.frame)
    if data.effects is not None:
        noise_parameters = data.expanded(data.roles.noise_parameters)
        free_scale = any(name in free for name in noise_parameters) and not data.noise_spec.support.discrete
        data.effects.check(data.roles.indexed, free_scale)
    starts.require_rows(rows, free)
    if len(free) > limits.PARAMETERS or len(free) * rows > limits.JACOBIAN_VALUES:
        raise InputError(
            f"{len(free):,} parameters and {rows:,} rows are past the limit of "
            f"{limits.PARAMETERS:,} parameters, or of {limits.JACOBIAN_VALUES:,} for their product.",
            "Fit fewer.",
        )


def _plain(tree: Tree) -> Tree:
    """As the search takes it: one value for all groups, and a column of 0 and 1 for each label."""
    return rewrite(pooled(tree), lambda leaf: Name(leaf.name) if isinstance(leaf, HasLabel) else leaf)


class _StartSearch:
    def __init__(self, data: CurveData, omitted: Collection[str]) -> None:
        self.omitted = omitted  # the parameters that went with a spread of 0
        self.data, self.tree = data, _plain(data.formula.curve)
        self.columns = data.inputs(data.formula.curve, data.frame)
        known = np.ones(len(data.frame)) if data.known is None else data.known.numpy()
        self.response, self.weights = data.noise_spec.family.stand_ins(data.shown.numpy(), known)
        self.linked = data.noise_spec.family.curve_link is not None
        others = data.censoring, data.roles.indexed, data.terms, data.roles.noise_parameters[1:]
        self.is_the_fit = not (self.linked or any(others))

    def rows(self, variance: float = math.inf) -> Rows:
        return Rows.of(self.columns, self.response, self.weights, variance)

    def least_variance(self, stated: Stated) -> float:
        """Of a weighted residual, as `Rows` takes it."""
        data, scale = self.data, self.data.roles.scale
        if not (self.is_the_fit and data.is_regression):
            return math.inf
        if scale is None:
            assert data.known is not None
            return float(data.known.min()) ** 2
        return (
            stated.parameters[scale].start if stated.is_fixed(scale) else max(stated.interval(scale)[0], 0)
        ) ** 2

    def curve(self, stated: Stated, rows: np.ndarray | slice = slice(None)) -> StartChoice:
        """On the scale of the link if the curve is written as its inverse, or strays outside its range."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        tree, y, weights = self.tree, self.response[rows], self.weights[rows]
        family = self.data.noise_spec.family

        def on_response_scale() -> StartChoice:
            return choose_starts(tree, [Rows.of(columns, y, weights)], stated, family.residual_power)[0]

        if (link := family.curve_link) is None:
            return on_response_scale()

        def on_link_scale(inner: Tree) -> StartChoice:
            targets = evaluate(Call(link.name, (Name("y"),)), {"y": y})
            link_weights = weights * link.inverse_derivative(y) ** 2
            return choose_starts(inner, [Rows.of(columns, targets, link_weights)], stated)[0]

        def is_usable(choice: StartChoice) -> bool:
            values = columns | {name: parameter.start for name, parameter in choice.parameters.items()}
            return values.keys() >= set(names(tree)) and bool(family.allows(evaluate(tree, values)).all())

        inner = tree.arguments[0] if isinstance(tree, Call) and tree.function == link.inverse else None
        if inner is not None and is_usable(choice := on_link_scale(inner)):
            return choice
        choice = on_response_scale()
        if not is_usable(choice) and is_usable(inside := on_link_scale(Call(link.name, (tree,)))):
            return inside
        return choice

    def with_exact_zeros(self, pooled_fit: dict[str, Parameter]) -> dict[str, Parameter]:
        """A start also hints at its parameter's size, so one that is zero but for rounding is made zero."""
        values = {name: parameter.start for name, parameter in pooled_fit.items()}
        fitted, clean = self._fitted(values), dict(pooled_fit)
        for name, parameter in pooled_fit.items():
            may_be = not parameter.fixed and parameter.interval[0] < 0 < parameter.interval[1]
            if may_be and np.allclose(self._fitted(values | {name: 0.0}), fitted, rtol=SAME, atol=0):
                clean[name] = replace(parameter, start=0.0)
        return clean

    def twins(self, pooled_fit: dict[str, Parameter]) -> list[dict[str, Parameter]]:
        """The same curve with free parameters exchanged, as when two rates trade places."""
        free = [name for name in pooled_fit if not pooled_fit[name].fixed]
        values = {name: parameter.start for name, parameter in pooled_fit.items()}
        theta = torch.tensor([values[name] for name in free], dtype=torch.float64)
        if len(free) < 2:
            return []
        fitted, twins = self._fitted(values), []
        for other in copies(theta).tolist():
            moved = dict(zip(free, other, strict=True))
            inside = all(
                pooled_fit[name].interval[0] < moved[name] < pooled_fit[name].interval[1] for name in free
            )
            exchanged = not np.array_equal(np.abs(other), theta.abs())
            if inside and exchanged and np.allclose(self._fitted(values | moved), fitted, rtol=SAME, atol=0):
                twins.append(
                    pooled_fit | {name: replace(pooled_fit[name], start=moved[name]) for name in free}
                )
        return twins[:MOST_TWINS]

    def levels(self, values: Mapping[str, float], stated: Stated) -> dict[str, float]:
        """Each level's own best values, with the shared parameters held."""
        data, by_level = self.data, dict[str, float]()
        by_column = {name: column for name, column in data.roles.indexed.items() if name in values}
        for column in dict.fromkeys(by_column.values()):
            indexed = [name for name in by_column if by_column[name] == column and not stated.is_fixed(name)]
            if not indexed or len(data.levels[column]) > MOST_SEARCHED:
                continue
            held = {name: stated.bounded(name, value) for name, value in values.items() if name in indexed}
            held |= {
                name: Parameter(value, fixed=True) for name, value in values.items() if name not in indexed
            }
            codes = level_codes(data.frame, column, data.levels[column]).numpy()
            for code, level in enumerate(data.levels[column]):
                if (codes == code).sum() > len(indexed):
                    chosen = self.curve(Stated(held, {}), codes == code).parameters
                    by_level |= {f"{name}[{level}]": chosen[name].start for name in indexed if name in chosen}
        return by_level

    def spreads(self, values: Mapping[str, float]) -> dict[str, float]:
        """From the shift of its parameter that each group's residuals ask for."""
        effects, guesses = self.data.effects, {}
        if effects is None:
            return {}
        fitted = self._fitted(values)
        for (term, name), codes in zip(effects.effects, effects.index.T.numpy(), strict=True):
            size = abs(values.get(name, 0.0)) or 1.0
            derivative = (self._fitted({**values, name: values.get(name, 0) + NUDGE * size}) - fitted) / (
                NUDGE * size
            )
            score, information = (
                np.bincount(codes, derivative * self.weights * column)
                for column in (self.response - fitted, derivative)
            )
            spread = (
                np.sqrt(
                    np.sum(score[information > 0] ** 2 / information[information > 0]) / information.sum()
                )
                if information.any()
                else 0
            )
            # The parameters of one curve share the same residuals.
            spread /= len({name for _, name in effects.effects})
            guesses[term.spread(name)] = float(spread) if 0 < spread < np.inf else UNSEEN_SPREAD * size
            guesses |= dict.fromkeys(term.correlations, 0.0)
        return guesses

    def scale(self, formula: Tree, values: Mapping[str, float], stated: Stated) -> dict[str, Parameter]:
        """The parameters of a formula for the scale, fitted to the sizes of the residuals."""
        tree, noise_parameters, fitted = (
            _plain(formula),
            self.data.roles.noise_parameters,
            self._fitted(values),
        )
        columns: dict[str, Any] = {FITTED: fitted, **self.data.inputs(formula, self.data.frame), **values}
        # A parameter whose sign makes no difference is a size.
        trial = columns | {name: 0.3 + 0.1 * place for place, name in enumerate(noise_parameters)}
        for name in noise_parameters:
            sizes = (
                evaluate(tree, trial | {name: sign * trial[name]}).abs().nan_to_num() for sign in (1, -1)
            )
            if torch.equal(*sizes):
                stated = stated.within(name, 0.0, np.inf)
        misses = np.abs(self.response - fitted) / (
            np.abs(fitted) if self.data.noise_spec.family.scales_with_curve else 1
        )
        misses = misses + (LEAST_RESIDUAL * misses.mean() or 1.0)
        given = {name: stated.parameters[name] for name in noise_parameters if name in stated.parameters}
        held = replace(stated, parameters={name: replace(item, fixed=True) for name, item in given.items()})
        used = {name: columns[name] for name in names(tree) if name in columns}
        chosen = choose_starts(Call("log", (tree,)), [Rows.of(used, np.log(misses))], held)[0].parameters
        return {
            name: given.get(name) or chosen.get(name) or stated.near(name, 1.0) for name in noise_parameters
        }

    def _fitted(self, values: Mapping[str, float]) -> np.ndarray:
        return evaluate(self.tree, {**self.columns, **values}).expand(len(self.response)).numpy()
