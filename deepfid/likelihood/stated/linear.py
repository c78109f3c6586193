"""The form x = X b + s w z of a linear regression, read from its formula."""

import torch

from deepfid.formula.curve import CurveModel
from deepfid.formula.syntax.linear import linear_terms
from deepfid.formula.syntax.tree import pooled
from deepfid.likelihood.probed.linear import Linear, Scale
from deepfid.likelihood.stated.independent import FamilyLikelihood


def is_linear(model: CurveModel) -> bool:
    """Whether the curve is linear in all of its free parameters together."""
    data = model.data
    free = [name for name in data.roles.parameters if not set(data.expanded([name])).isdisjoint(model.names)]
    return linear_terms(pooled(data.formula.curve), free).keys() >= set(free)


def stated_form(likelihood: FamilyLikelihood) -> Linear:
    model, start = likelihood.model, likelihood.model.space.start
    at = likelihood.linearize(start.new_zeros(1, model.size), start[None])
    centre, log_scale = (argument.expand(1, model.size)[0] for argument in at.arguments)
    columns = torch.tensor([column for column, name in enumerate(model.names) if name != model.spread])
    scale = None
    if model.spread in model.names:
        column = model.names.index(model.spread)
        scale = Scale(column, float(start[column]), rate=1.0, power=True)
    return Linear(columns, start[columns], centre, at.jacobians[0][0, columns], log_scale.exp(), scale)
