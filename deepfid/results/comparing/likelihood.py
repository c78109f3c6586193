"""The maximum of a fit's likelihood, with every constant, as a density of the response column itself.

For a left side T(y), each exact row adds log |T'(y)|. Rows that are counted, censored or rounded have
probabilities, which no transformation changes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.families.censoring import as_ends, shown_at
from deepfid.families.wrappers.entry import LateEntry
from deepfid.formula.curve_data import response_name
from deepfid.formula.syntax.tree import Name, names
from deepfid.formula.syntax.values import evaluate
from deepfid.likelihood.choice import likelihood_of
from deepfid.likelihood.maximum import PRECISE, maximise
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.likelihood.witnesses import accurate_log
from deepfid.models.family_model import FamilyModel
from deepfid.results.curve_result import CurveFit
from deepfid.results.fit import Fit

STARTS = Budget(100_000, least=2, most=8)  # rows times climbs from the draws, if a fit has no maximum yet


class MaximumLikelihood(NamedTuple):
    theta: Tensor  # (p,)
    log: float  # on the scale of the formula's left side


class ObservedRanges(NamedTuple):
    """What was seen in each row, on the column's own scale. A count n stands for n - 1/2 to n + 1/2."""

    ranges: np.ndarray  # (m, 3): value or limit; width, NaN if only known to be positive; the side left open
    rows: pd.Index
    scale: str  # the left side of the formula; empty if it is the column alone
    log_jacobian: float  # the sum of log |T'(y)|; not finite if T has no inverse
    entries: Sequence[float] = ()  # those above 0, sorted


@torch.no_grad()
def maximum_of(fit: Fit, model: FamilyModel) -> MaximumLikelihood:
    draws, data = torch.from_numpy(fit.theta), torch.tensor(fit.observed)
    low, middle, high = draws.quantile(draws.new_tensor([0.16, 0.5, 0.84]), 0)
    standard_error = ((high - low) / 2).maximum(torch.finfo(draws.dtype).eps * middle.abs())
    starts = torch.cat(
        [middle[None], draws[torch.linspace(0, len(draws) - 1, STARTS.items(model.size) - 1).long()]]
    )
    if known := fit.maximum_likelihood:
        starts = draws.new_tensor([[known[name] for name in fit.names]])
    likelihood = likelihood_of(model, starts)
    maxima = maximise(
        likelihood,
        data.expand(len(starts), *data.shape),
        starts,
        standard_error.expand_as(starts),
        tolerance=PRECISE,
    )
    theta = maxima.theta[maxima.log.argmax()]
    if isinstance(likelihood, FamilyLikelihood):
        return MaximumLikelihood(theta, float(likelihood.row_logs(data[None], theta[None]).sum()))
    # The exact likelihood of normal rows with random effects leaves out their constant.
    constant = likelihood.exact * len(data) * math.log(2 * math.pi) / 2
    return MaximumLikelihood(theta, accurate_log(likelihood, data, theta, standard_error) - constant)


def responses_of(fit: Fit, model: FamilyModel) -> ObservedRanges:
    ends = as_ends(fit.observed) + np.array([-0.5, 0.5]) * model.family.discrete
    values = shown_at(ends)
    widths, sides = np.diff(ends)[:, 0], np.isinf(ends) @ np.array([-1.0, 1.0])
    index = fit.curve.frame.index if isinstance(fit, CurveFit) else pd.RangeIndex(len(ends))
    if not isinstance(fit, CurveFit) or isinstance(fit.curve.formula.response, Name):
        late = (
            model.arguments(model.space.start[None].split(1, 1))[-1]
            if isinstance(model.family, LateEntry)
            else torch.zeros(0)
        )
        return ObservedRanges(
            np.column_stack([values, widths, sides]), index, "", 0.0, sorted(late[late > 0].tolist())
        )
    formula, frame, exact = fit.curve.formula, fit.curve.frame, widths == 0
    columns = {name: torch.tensor(frame[name].to_numpy()) for name in names(formula.response)}
    response = columns[response_name(formula)].requires_grad_()
    with torch.enable_grad():
        (derivatives,) = torch.autograd.grad(
            evaluate(formula.response, columns).sum(), response, materialize_grads=True
        )
    # A sign that changes with the response alone folds two values into one.
    folded = len(columns) == 1 and derivatives.min() < 0 < derivatives.max()
    log_jacobian = math.nan if folded else float(derivatives[exact].abs().log().sum())
    widths = np.where(exact | np.isinf(widths), widths, math.nan)
    ranges = np.column_stack([response.detach(), widths, sides * derivatives.sign().numpy()])
    return ObservedRanges(ranges, index, formula.label, log_jacobian)
