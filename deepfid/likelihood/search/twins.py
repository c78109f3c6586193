"""The twins of a fit, and a likelihood that keeps refits from passing over to them."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from deepfid.formula.curve import CurveModel
from deepfid.likelihood.interface import Estimable, Expansion, Likelihood
from deepfid.likelihood.locating.relabel import exact_orders
from deepfid.likelihood.search.labellings import Labelling, Twin, are_close, find_twins
from deepfid.likelihood.stated.regression import by_levels, curve_columns
from deepfid.models.family_model import FamilyModel
from deepfid.models.model import Model

BORDER_DRAWS = 200  # enough draws to estimate the spread of a contrast, which weights it

Contrast = Callable[[Tensor], Tensor]  # from theta (N, p) to values (N, c) that its twin has negated


def twins_of(model: CurveModel, estimate: Mapping[str, float]) -> list[Twin]:
    """Those twins of the curve that also give the same distribution of data."""
    tree, columns = by_levels(model.data), curve_columns(model)
    return [
        twin._replace(changed=twin.changed | spreads)
        for twin in find_twins(tree, columns, model.data.shown, model.parameters, estimate)
        if (spreads := _traded_spreads(model, estimate, twin.changed)) is not None
    ]


def in_one_labelling(likelihood: Likelihood, draws: Tensor) -> Likelihood:
    """The likelihood, but zero wherever the twin of theta lies nearer to the draws (D, S, p) than theta.

    A profile could otherwise leap to the twin, which fits just as well, and add it to the interval.
    """
    medians = draws.median(1).values
    contrasts = _contrasts(likelihood.model, medians[0])
    borders = [_Border(contrast, draws[0, :BORDER_DRAWS]) for contrast in contrasts]
    # The data sets of a study share one likelihood, and so only the borders that suit them all.
    borders = [border for border in borders if not border.is_crossed(medians).any()]
    if not borders:
        return likelihood
    return cast(Likelihood, OneLabelling(likelihood, borders))


class OneLabelling:
    """A likelihood whose expansions are impossible past any border. All else is that of `whole`."""

    def __init__(self, whole: Likelihood, borders: Sequence["_Border"]) -> None:
        self.whole, self.borders = whole, borders
        if isinstance(whole, Estimable):  # From Python 3.12 on, that test does not call `__getattr__`.
            self.exact, self.batch, self.log_estimate = whole.exact, whole.batch, whole.log_estimate

    def expand(self, data: Tensor, theta: Tensor, *arguments: Any, **options: Any) -> Expansion:
        expansion = self.whole.expand(data, theta, *arguments, **options)
        crossed = torch.stack([border.is_crossed(theta) for border in self.borders]).any(0)
        return expansion._replace(log=expansion.log.masked_fill(crossed, -math.inf))

    def __getattr__(self, name: str) -> Any:
        if name == "whole":  # While it is copied or unpickled.
            raise AttributeError(name)
        return getattr(self.whole, name)


def _contrasts(model: Model, estimate: Tensor) -> list[Contrast]:
    """One for each twin. A simulator shows no formula, so only its plain exchanges are found."""
    if isinstance(model, CurveModel):
        twins = twins_of(model, dict(zip(model.names, estimate.tolist(), strict=True)))
        return [partial(_between_parts, twin.labelling, model.names) for twin in twins]
    if isinstance(model, FamilyModel) or model.structure.discrete:  # Counts may come out alike by chance.
        return []
    return [partial(_between_orders, order) for order in exact_orders(model, estimate)]


def _between_parts(labelling: Labelling, order: Sequence[str], theta: Tensor) -> Tensor:
    return labelling.differences(theta[:, [order.index(name) for name in labelling.problem.names]])


def _between_orders(order: Tensor, theta: Tensor) -> Tensor:
    return theta - theta[:, order]


class _Border:
    """Halfway between the draws and their twins, in standard errors of a contrast.

    For two rates that is where they are equal. Two peaks of unlike widths may still pass each other.
    """

    def __init__(self, contrast: Contrast, draws: Tensor) -> None:
        low, middle, high = contrast(draws).nanquantile(draws.new_tensor([0.25, 0.5, 0.75]), 0)
        self.contrast, self.normal = contrast, (middle / (high - low).square()).nan_to_num(0, 0, 0)

    def is_crossed(self, theta: Tensor) -> Tensor:
        return (self.contrast(theta) * self.normal).sum(1) < 0


def _traded_spreads(
    model: CurveModel, estimate: Mapping[str, float], changed: Mapping[str, float]
) -> dict[str, float] | None:
    """The spreads of random effects, exchanged along with their parameters.

    None if only one parameter of a pair has random effects, since the data then tell the two apart.
    """
    spreads = {(term.by, name): term.spread(name) for term in model.data.terms for name in term.parameters}
    traded = {}
    for (by, name), spread in spreads.items():
        partners = [other for other in changed if are_close(changed.get(name, math.nan), estimate[other])]
        for partner in partners:
            if (by, partner) not in spreads:
                return None
            if {spread, spreads[by, partner]} <= estimate.keys():
                traded[spread] = estimate[spreads[by, partner]]
    return traded
