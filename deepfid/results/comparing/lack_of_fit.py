"""Whether the means of replicates lie further from the curve than their own scatter explains.

The residuals, as normal scores, are split into what the sets of replicates share and the rest. For normal
noise this gives the classical F test against a free mean for each set, and with a known scale its chi-squared
form. Counts use Pearson's residuals. Under other noise, and for a bent curve, the test is approximate.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.results.curve_result import CurveFit
from deepfid.results.reading.scores import normal_scores

STEP = 1e-4  # of a parameter's draws' spread, for the curve's slope
RANK = 1e-7  # a direction in which slopes of length 1 move the curve less is lost in their error
FEW, SPARSE = 2.5, 0.2  # Cochran's rule, for the variance of a sum that is as often 5 successes as failures


class LackOfFit(NamedTuple):
    """`statistic` is chi-squared over its degrees of freedom where the noise has no parameter."""

    statistic: float = math.nan
    df: float = math.nan
    error_df: float = math.nan
    p: float = math.nan
    obstacle: str = ""


@torch.no_grad()
def lack_of_fit(fit: CurveFit, theta: Tensor) -> LackOfFit:
    """At the maximum of the likelihood, theta (p,)."""
    from scipy.special import chdtrc, fdtrc

    curve, family = fit.curve, fit.curve.noise_spec.family
    if curve.effects is not None:
        return LackOfFit(obstacle="random effects")
    if curve.data.censoring is not None:
        return LackOfFit(obstacle="censored or rounded data")
    columns = list(dict.fromkeys(name for kind in curve.needs(noise=False) for name in kind))
    sets = curve.frame.groupby(columns).ngroup().to_numpy() if columns else np.zeros(len(curve.frame), int)
    known = not set(curve.data.expanded(curve.data.roles.noise_parameters)) & set(fit.names)
    error_df = math.inf if known else len(sets) - sets.max() - 1
    if not error_df:
        return LackOfFit(obstacle="no replicates")
    z, precision, jacobian, variance = _standardized(fit, theta)
    if family.discrete and np.mean(np.bincount(sets, variance) < FEW) > SPARSE:
        return LackOfFit(obstacle="counts too small")
    mass = np.sqrt(np.bincount(sets, precision**2))
    shared, *moves = (np.bincount(sets, precision * column) / mass for column in (z, *jacobian))
    within = float(np.sum((z - precision * (shared / mass)[sets]) ** 2))
    # What a change of the parameters would take up is left out, as least squares would leave it.
    basis = np.array([move / np.linalg.norm(move) for move in moves if move.any()]).reshape(-1, len(mass)).T
    taken, _, rank, _ = np.linalg.lstsq(basis, shared, rcond=RANK)
    between, df = float(np.sum((shared - basis @ taken) ** 2)), len(mass) - int(rank)
    if df < 1:
        return LackOfFit(obstacle="a parameter for each set of replicates")
    if known:
        return LackOfFit(between / df, df, error_df, float(chdtrc(df, between)))
    if within <= np.finfo(float).eps * between:
        return LackOfFit(obstacle="identical replicates")
    statistic = between / df / (within / error_df)
    return LackOfFit(statistic, df, error_df, float(fdtrc(df, error_df, statistic)))


def _standardized(fit: CurveFit, theta: Tensor) -> tuple[np.ndarray, ...]:
    """Residuals (m,), their rise with the location, their slopes (p, m) in theta, and the variances."""
    model, family, data = fit.curve.model, fit.curve.noise_spec.family, fit.curve.observed
    step = STEP * torch.from_numpy(np.subtract(*np.quantile(fit.theta, [0.84, 0.16], axis=0)))
    step = step.where(theta + step < model.space.upper, -step)
    points = torch.cat([theta[None], theta + step.diag_embed()])
    arguments = [part.expand(len(points), len(data)) for part in model.arguments(points.split(1, 1))]
    at_mle = tuple(part[0] for part in arguments)
    if family.discrete:
        location, variances = family.moments(*arguments)
        variance = variances[0]
        unit = variance.sqrt().clamp_min(math.sqrt(torch.finfo(data.dtype).tiny))
        trials = at_mle[1] if family.has_trials else 1.0
        z, precision = (data - location[0]) / unit, trials / unit
    else:
        location, unit = arguments[0], family.location_error(*at_mle)
        z, precision, variance = normal_scores(family, data[:, None].expand(-1, 2), at_mle), 1 / unit, unit**2
    jacobian = ((location[1:] - location[0]) / unit).nan_to_num(0, 0, 0)
    return z.numpy(), precision.numpy(), jacobian.numpy(), variance.numpy()
