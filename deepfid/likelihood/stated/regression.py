"""Formulas with independent normal noise, y = curve(columns, theta) + sigma * w * z, as one batch.

Each data set has its own columns and its own number of rows. The curve's Jacobian comes from its tree, and
z from a subtraction, so nothing is simulated. Rows are divided by their known scales w.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeGuard

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepfid.formula.curve import CurveModel
from deepfid.formula.curve_data import CurveData
from deepfid.formula.grouping import level_codes
from deepfid.formula.syntax.tree import Chain, HasLabel, Indexed, Name, Tree, indexed, names, rewrite
from deepfid.likelihood.probed.linear import WIDE
from deepfid.likelihood.search.projection import Projection
from deepfid.likelihood.search.rows import Rows, Stack
from deepfid.models.model import Model


def is_regression(model: Model) -> TypeGuard[CurveModel]:
    return has_program(model) and model.data.series is None


def has_program(model: Model) -> TypeGuard[CurveModel]:
    """Wider models are left to the closed form, or to the samplers that need no formula."""
    if not (isinstance(model, CurveModel) and model.censoring is None and model.data.has_plain_noise):
        return False
    curve_parameters = [
        name for name in model.names if name not in (model.spread, *model.data.noise_spec.added)
    ]
    return bool(curve_parameters) and len(model.names) <= WIDE


class Regression:
    """`models` have the same parameters and bounds. One model may instead have D sets of `responses`."""

    def __init__(self, models: Sequence[CurveModel], responses: Tensor | None = None) -> None:
        self.model = model = models[0]
        stack = Stack.of([_rows(each) for each in models])
        # Whether the search for starts has already found each least-squares point.
        self.estimated = responses is None and all(each.estimate for each in models)
        if responses is not None:
            models, stack = [model] * len(responses), _repeated(stack, responses)
        self.models, self.stack, tree = models, stack, by_levels(model.data)
        free = [name for name in names(tree) if name in model.names]
        self.projection = Projection(tree, stack, {name: model.parameters[name].interval for name in free})
        self.scale = model.names.index(model.spread) if model.spread in model.names else None
        # theta[..., inner] has the searched parameters, the linear ones, then the scale. `outer` undoes that.
        order = [model.names.index(name) for name in self.projection.names]
        self.inner = torch.tensor(order if self.scale is None else [*order, self.scale])
        self.outer = self.inner.argsort()
        self.size = len(free)  # the curve's parameters

    @cached_property
    def spreads(self) -> Tensor | None:
        """(D, m): the known scales, with 0 for padding; None if no data set has two that differ."""
        precision = self.stack.precision
        if ((precision == precision[:, :1]) | (precision == 0)).all():
            return None
        return precision.reciprocal().where(precision > 0, 0.0)


def curve_columns(model: CurveModel) -> dict[str, ArrayLike]:
    """The columns that the tree of `by_levels` reads. A fixed parameter is a column of one number."""
    data = model.data
    columns: dict[str, ArrayLike] = {
        name: item.start for name, item in model.parameters.items() if item.fixed
    }
    columns |= data.inputs(data.formula.curve, data.frame)
    for column in {node.column for node in indexed(data.formula.curve)}:
        codes = level_codes(data.frame, column, data.levels[column])
        levels = enumerate(data.levels[column])
        columns |= {HasLabel(column, level).name: (codes == code).double() for code, level in levels}
    return columns


def _rows(model: CurveModel) -> Rows:
    rows, scale = Rows.of(curve_columns(model), model.data.shown), model.data.known
    if model.spread:
        scale = rows.columns.get(model.spread, torch.ones(()))
    assert scale is not None
    return replace(rows, precision=rows.precision / scale)


def by_levels(data: CurveData) -> Tree:
    """The curve with plain names only: `Vm[state]` is the sum of each level's value times its indicator."""

    def plain(leaf: Tree) -> Tree:
        if not isinstance(leaf, Indexed):
            return Name(leaf.name) if isinstance(leaf, HasLabel) else leaf
        pairs = zip(data.expanded([leaf.parameter]), data.levels[leaf.column], strict=True)
        parts = [
            Chain(("*",), (Name(name), Name(HasLabel(leaf.column, level).name))) for name, level in pairs
        ]
        return Chain(("+",) * (len(parts) - 1), tuple(parts)) if len(parts) > 1 else parts[0]

    return rewrite(data.formula.curve, plain)


def _repeated(stack: Stack, responses: Tensor) -> Stack:
    columns = {
        name: column.expand_as(responses) if column.ndim else column for name, column in stack.columns.items()
    }
    return Stack(columns, responses, stack.precision.expand_as(responses), stack.sizes.expand(len(responses)))
