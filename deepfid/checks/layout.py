"""What the residuals of a model are compared with: the order of its rows, fitted values, and strata."""

import math
from collections.abc import Sequence

import pandas as pd
import torch
from torch import Tensor

from deepfid.checks.residual_tests import FEWEST_FOR_STRATA, ResidualDesign, binned
from deepfid.checks.scores import JUDGED, Residuals
from deepfid.formula.curve import CurveModel
from deepfid.frames.columns import labels
from deepfid.models.family_model import FamilyModel
from deepfid.models.model import Model

MOST_PREDICTORS = 30  # the scatter is compared with at most this many; each costs a pass over the scores
FEWEST_PER_LABEL = 4  # rows, on average; fewer say nothing of a label's scatter
SORTED_SCORE = 3.0  # the z of the serial correlation of censoring, beyond which the table was sorted by it


def residual_design(fits: Sequence[Residuals]) -> ResidualDesign:
    """For data sets of one size, and of one model or formula."""
    models = [fit.model for fit in fits]
    model, fitted = models[0], torch.stack([_fitted(fit) for fit in fits])
    strata = _strata(models)
    if _has_no_order(model):
        order = None
    elif model.design is not None and len(model.design) == model.size:
        order = torch.stack([each.design[:, 0] for each in models if each.design is not None])
    elif _is_sorted_by_status(fits[0].observed):
        order = fitted
    else:
        order = torch.arange(model.size).double().expand_as(fitted)
        strata["the order of the rows"] = binned(order)
    coarsened = model.structure.discrete or model.censoring is not None
    fitted_order = None if model.structure.exchangeable else fitted
    return ResidualDesign(order, fitted_order, strata, coarsened, _within_groups(model, len(fits)))


def possible_series(model: Model) -> list[str]:
    """A time and any column of groups for `correlation`: the first predictor, if it never repeats."""
    if not (isinstance(model, CurveModel) and model.family.is_gaussian and model.censoring is None):
        return []
    data = model.data
    random = [column for term in data.terms for column in term.columns]
    for groups in [[name] for name in random] or [[], *([name] for name in data.roles.groups)]:
        keys = [*data.predictors[:1], *groups]
        if data.predictors and data.series is None and not data.frame.duplicated(keys).any():
            return keys
    return []


def _within_groups(model: Model, count: int) -> Tensor | None:
    """Data sets with random effects that are tested together share their table."""
    if not (isinstance(model, CurveModel) and model.latent_size and (keys := possible_series(model))):
        return None
    places = model.data.frame.groupby(keys[::-1]).ngroup().to_numpy(float)
    return torch.tensor(places).expand(count, -1)


def _fitted(fit: Residuals) -> Tensor:
    """(m,): the median curve at a few draws."""
    model, theta = fit.model, fit.theta[: JUDGED.items(fit.model.size)]
    if isinstance(model, FamilyModel) and model.family.discrete:
        curves = model.arguments(theta.split(1, 1))[0].expand(len(theta), model.size)
    else:
        curves = model.run(model.noise.median.expand(len(theta), -1), theta)
    return curves.nanmedian(0).values


def _strata(models: Sequence[Model]) -> dict[str, Tensor]:
    """Bins of each predictor, and the labels that the formula names. A random effect's groups are neither."""
    first, strata = models[0], {}
    if first.size < FEWEST_FOR_STRATA:
        return {}
    if first.design is not None and len(first.design) == first.size:
        designs = [model.design[:, :MOST_PREDICTORS].T for model in models if model.design is not None]
        names = [f"column {index + 1} of the design" for index in range(MOST_PREDICTORS)]
        names = first.data.predictors if isinstance(first, CurveModel) else names
        strata = dict(zip(names, map(binned, torch.stack(designs, 1)), strict=False))
    if isinstance(first, CurveModel):
        random = {column for term in first.data.terms for column in term.columns}
        frames = [model.data.frame for model in models if isinstance(model, CurveModel)]
        for column in (name for name in first.data.roles.groups if name not in (*random, *strata)):
            codes = torch.stack([torch.tensor(pd.factorize(labels(frame, column))[0]) for frame in frames])
            if FEWEST_PER_LABEL * (codes.max() + 1) <= first.size:
                strata[column] = codes
    return strata


def _has_no_order(model: Model) -> bool:
    """Whether the rows' order means nothing: exchangeable data, or a table or groups with no predictor."""
    unordered = isinstance(model, FamilyModel) or model.noise.size > model.size
    return model.structure.exchangeable or (model.design is None and unordered)


def _is_sorted_by_status(observed: Tensor) -> bool:
    """Lifetimes are often filed with the failures together, which makes neighbours alike."""
    if observed.ndim == 1:
        return False
    censored = observed.isinf().any(1).double()
    centred = censored - censored.mean()
    return bool(centred[1:] @ centred[:-1] * math.sqrt(len(centred)) > SORTED_SCORE * centred @ centred)
