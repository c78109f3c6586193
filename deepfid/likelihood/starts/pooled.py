"""A formula as a least-squares problem, with all groups pooled.

For counts, limits and skewed noise it fits stand-ins for the responses, which is near enough for the
likelihood to take over.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from deepfid.formula.curve_data import CurveData
from deepfid.formula.starts import Stated
from deepfid.formula.syntax.tree import Call, Chain, HasLabel, Name, Tree, names, pooled, rewrite
from deepfid.formula.syntax.values import evaluate
from deepfid.likelihood.search.choice import StartChoice, choose_starts
from deepfid.likelihood.search.labellings import are_close, find_twins
from deepfid.likelihood.search.rows import Rows
from deepfid.models.parameter import Parameter

SAME = 1e-9  # relative; two curves that differ by less differ by rounding


class PooledCurve:
    """One table's curve, with one value of each parameter for all groups."""

    def __init__(self, data: CurveData) -> None:
        self.data, self.family, self.tree = data, data.noise_spec.family, plain(data.formula.curve)
        if self.family.cuts:  # The first stands for an intercept.
            self.tree = Chain(("-",), (self.tree, Name(self.family.cuts[0])))
        self.columns = data.inputs(data.formula.curve, data.frame)
        known = np.ones(len(data.frame)) if data.known is None else data.known.numpy()
        self.response, self.weights = self.family.stand_ins(data.shown.numpy(), known)
        left_out = data.censoring, data.roles.indexed, data.terms, data.roles.noise_parameters[1:]
        self.is_whole_model = self.family.curve_link is None and not any([*left_out, data.noise_spec.added])

    @property
    def is_additive(self) -> bool:
        """Whether each response is this curve plus noise of a known scale, or of one unknown scale."""
        plain_scale = self.data.roles.scale is not None or self.data.known is not None
        additive = self.family.is_additive and not self.family.scales_with_curve
        return self.is_whole_model and additive and plain_scale

    @property
    def needs_ranking(self) -> bool:
        """Whether the likelihood must judge other optima, as no check by the fiducial density can."""
        return self.family.discrete or self.data.censoring is not None or self.data.effects is not None

    def fitted(self, values: Mapping[str, float]) -> np.ndarray:
        return evaluate(self.tree, {**self.columns, **values}).expand(len(self.response)).numpy()

    def rows(self, stated: Stated) -> Rows:
        """All rows, on the scale of the response."""
        variance = self._least_scale(stated) ** 2
        return Rows.of(self.columns, self.response, self.weights, variance, self.family.residual_power)

    def search(self, stated: Stated, rows: np.ndarray | slice = slice(None)) -> StartChoice:
        """On the scale of the link if the curve is written as its inverse, or strays outside its range."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        tree, family, response, weights = self.tree, self.family, self.response[rows], self.weights[rows]

        def on_response_scale() -> StartChoice:
            table = Rows.of(columns, response, weights, power=family.residual_power)
            return choose_starts(tree, [table], stated)[0]

        if (link := family.curve_link) is None:
            return on_response_scale()

        def on_link_scale(predictor: Tree) -> StartChoice:
            targets = evaluate(Call(link.name, (Name("y"),)), {"y": response})
            link_weights = weights * link.inverse_derivative(response) ** 2
            return choose_starts(predictor, [Rows.of(columns, targets, link_weights)], stated)[0]

        def is_usable(choice: StartChoice) -> bool:
            values = columns | starts_of(choice.parameters)
            return values.keys() >= set(names(tree)) and bool(family.allows(evaluate(tree, values)).all())

        predictor = tree.arguments[0] if isinstance(tree, Call) and tree.function == link.inverse else None
        if predictor is not None and is_usable(choice := on_link_scale(predictor)):
            return choice
        choice = on_response_scale()
        if not is_usable(choice) and is_usable(inside := on_link_scale(Call(link.name, (tree,)))):
            return inside
        return choice

    def with_exact_zeros(self, fit: dict[str, Parameter]) -> dict[str, Parameter]:
        """A start also hints at its parameter's size, so one that is zero but for rounding is made zero."""
        values = starts_of(fit)
        fitted, cleaned = self.fitted(values), dict(fit)
        for name, parameter in fit.items():
            may_be_zero = not parameter.fixed and parameter.interval[0] < 0 < parameter.interval[1]
            if may_be_zero and np.allclose(self.fitted(values | {name: 0.0}), fitted, rtol=SAME, atol=0):
                cleaned[name] = replace(parameter, start=0.0)
        return cleaned

    def twins(self, fit: dict[str, Parameter]) -> list[dict[str, Parameter]]:
        """The same fit with values exchanged, as when two rates trade places.

        A twin that also rescales a parameter is left out: chance alone could make it the likelier.
        """
        values, twins = starts_of(fit), []
        for twin in find_twins(self.tree, self.columns, self.response, fit, values):
            before = sorted(values[name] for name in twin.changed)
            if twin.changed and all(map(are_close, sorted(twin.changed.values()), before)):
                twins.append(
                    fit | {name: replace(fit[name], start=new) for name, new in twin.changed.items()}
                )
        return twins

    def _least_scale(self, stated: Stated) -> float:
        """Of a weighted residual. It is infinite unless the noise is additive, as `Rows` takes it."""
        known, scale = self.data.known, self.data.roles.scale
        if not self.is_additive:
            return math.inf
        if scale is None:
            assert known is not None
            return float(known.min())
        return stated.parameters[scale].start if stated.is_fixed(scale) else max(stated.interval(scale)[0], 0)


def plain(tree: Tree) -> Tree:
    """As the search takes it: one value for all groups, and a column of 0 and 1 for each label."""
    return rewrite(pooled(tree), lambda leaf: Name(leaf.name) if isinstance(leaf, HasLabel) else leaf)


def starts_of(parameters: Mapping[str, Parameter]) -> dict[str, float]:
    return {name: parameter.start for name, parameter in parameters.items()}
