"""The top of a fit's likelihood, with every constant, as a density of the response column itself.

For a left side T(y), each exact row adds log |T'(y)|. Rows that are counted, censored or rounded have
probabilities, which no transformation changes.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.families.censoring import as_ends, shown_at
from deepfid.formula.curve_data import response_name
from deepfid.formula.syntax.tree import Name, names
from deepfid.formula.syntax.values import evaluate
from deepfid.likelihood.maximum import maximise
from deepfid.likelihood.stated.effects import Effects
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.likelihood.stated.latent import LatentEffects
from deepfid.likelihood.witnesses import accurate_log
from deepfid.models.family_model import FamilyModel
from deepfid.numerics.linalg import log_or_nothing
from deepfid.results.curve_result import CurveFit
from deepfid.results.fit import Fit

STARTS = Budget(100_000, least=2, most=8)  # rows times climbs, which begin at the medians and at draws
CLOUD = Budget(200_000, least=30, most=200)  # rows times points in each round of the search past a kink
ROUNDS = 60  # of that search; its cloud shrinks by a quarter or so in each
SETTLED = 1e-5  # in log likelihood: a cloud whose better part varies less is at the maximum


class HighestPoint(NamedTuple):
    theta: Tensor  # (p,)
    log: float  # on the scale of the formula's left side


class ObservedRanges(NamedTuple):
    """What was seen in each row, on the column's own scale. A count n stands for n - 1/2 to n + 1/2."""

    cells: np.ndarray  # (m, 3): value or limit; width, NaN if only known to be positive; the side left open
    rows: pd.Index
    scale: str  # the left side of the formula; empty if it is the column alone
    stretch: float  # the sum of log |T'(y)|; not finite if T has no inverse


@torch.no_grad()
def maximum_of(fit: Fit, model: FamilyModel) -> HighestPoint:
    draws, data = torch.from_numpy(fit.theta), torch.tensor(fit.observed)
    low, middle, high = draws.quantile(draws.new_tensor([0.16, 0.5, 0.84]), 0)
    unit = ((high - low) / 2).maximum(torch.finfo(draws.dtype).eps * middle.abs())
    spread = draws[torch.linspace(0, len(draws) - 1, STARTS.items(model.size) - 1).long()]
    known_mle = [[known[name] for name in fit.names] for known in (fit.maximum_likelihood,) if known]
    starts = torch.cat([middle[None], spread, draws.new_tensor(known_mle).view(-1, len(middle))])
    likelihood = (
        LatentEffects(model, Effects.stated(model), starts) if model.latent_size else FamilyLikelihood(model)
    )
    maxima = maximise(likelihood, data.expand(len(starts), *data.shape), starts, unit.expand_as(starts))
    best = int(maxima.log.argmax())
    theta = maxima.theta[best]
    if isinstance(likelihood, LatentEffects):
        # The exact likelihood of normal rows leaves out their constant.
        constant = likelihood.exact * len(data) * math.log(2 * math.pi) / 2
        return HighestPoint(theta, accurate_log(likelihood, data, theta, unit) - constant)
    return _past_kinks(likelihood, data, theta, draws)


def _past_kinks(likelihood: FamilyLikelihood, data: Tensor, theta: Tensor, draws: Tensor) -> HighestPoint:
    """Newton's steps stall at a kink, as of Laplace noise. A cloud that follows its better half does not."""
    space, rng = likelihood.model.space, stream(0, "top")
    size = max(CLOUD.items(len(data)), 8 * len(theta))

    def logs_at(points: Tensor) -> Tensor:
        parts = points.split(likelihood.batch)
        logs = torch.cat([likelihood.row_logs(data.expand(len(p), *data.shape), p).sum(1) for p in parts])
        return log_or_nothing(logs).where(space.contains(points), -math.inf)

    cloud = torch.cat([theta[None], draws[torch.linspace(0, len(draws) - 1, size - 1).long()]])
    logs = logs_at(cloud)
    for done in range(ROUNDS):
        kept = logs.argsort(descending=True)[: size // 3]
        cloud, logs = cloud[kept], logs[kept]
        # At a smooth maximum, no point of the first few clouds is any higher.
        if logs[0] - logs[-1] < SETTLED or (done >= ROUNDS // 4 and torch.equal(cloud[0], theta)):
            break
        mixing = torch.from_numpy(rng.standard_normal((size, len(cloud)))) / math.sqrt(len(cloud))
        fresh = cloud[0] + mixing @ (cloud - cloud[0])
        cloud, logs = torch.cat([cloud, fresh]), torch.cat([logs, logs_at(fresh)])
    return HighestPoint(cloud[logs.argmax()], float(logs.max()))


def responses_of(fit: Fit, model: FamilyModel) -> ObservedRanges:
    ends = as_ends(fit.observed) + np.array([-0.5, 0.5]) * model.family.discrete
    values = shown_at(ends)
    widths, sides = np.diff(ends)[:, 0], np.isinf(ends) @ np.array([-1.0, 1.0])
    index = fit.curve.frame.index if isinstance(fit, CurveFit) else pd.RangeIndex(len(ends))
    if not isinstance(fit, CurveFit) or isinstance(fit.curve.formula.response, Name):
        return ObservedRanges(np.column_stack([values, widths, sides]), index, "", 0.0)
    formula, frame, exact = fit.curve.formula, fit.curve.frame, widths == 0
    columns = {name: torch.tensor(frame[name].to_numpy()) for name in names(formula.response)}
    response = columns[response_name(formula)].requires_grad_()
    with torch.enable_grad():
        (derivatives,) = torch.autograd.grad(
            evaluate(formula.response, columns).sum(), response, materialize_grads=True
        )
    # A sign that changes with the response alone folds two values into one.
    folded = len(columns) == 1 and derivatives.min() < 0 < derivatives.max()
    stretch = math.nan if folded else float(derivatives[exact].abs().log().sum())
    widths = np.where(exact | np.isinf(widths), widths, math.nan)
    cells = np.column_stack([response.detach(), widths, sides * derivatives.sign().numpy()])
    return ObservedRanges(cells, index, formula.label, stretch)
