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

STEP = 1e-4  # of a parameter's draws' spread, for the curve's Jacobian
RANK = 1e-7  # a smaller singular value of the normalised Jacobian is lost in its error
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
    if curve.model.family is not family:
        return LackOfFit(obstacle="late entry or correlated errors")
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
    norms = np.sqrt(np.bincount(sets, precision**2))
    shared, *directions = (np.bincount(sets, precision * column) / norms for column in (z, *jacobian))
    within = float(np.sum((z - precision * (shared / norms)[sets]) ** 2))
    # What a change of the parameters would take up is left out, as least squares would leave it.
    normalised = [direction / np.linalg.norm(direction) for direction in directions if direction.any()]
    basis = np.array(normalised).reshape(-1, len(norms)).T
    coefficients, _, rank, _ = np.linalg.lstsq(basis, shared, rcond=RANK)
    between, df = float(np.sum((shared - basis @ coefficients) ** 2)), len(norms) - int(rank)
    if df < 1:
        return LackOfFit(obstacle="a parameter for each set of replicates")
    if known:
        return LackOfFit(between / df, df, error_df, float(chdtrc(df, between)))
    if within <= np.finfo(float).eps * between:
        return LackOfFit(obstacle="identical replicates")
    statistic = between / df / (within / error_df)
    return LackOfFit(statistic, df, error_df, float(fdtrc(df, error_df, statistic)))


def _standardized(fit: CurveFit, theta: Tensor) -> tuple[np.ndarray, ...]:
    """Residuals (m,), their derivatives in the location, their Jacobian (p, m), and the variances."""
    model, family, data = fit.curve.model, fit.curve.noise_spec.family, fit.curve.observed
    step = STEP * torch.from_numpy(np.subtract(*np.quantile(fit.theta, [0.84, 0.16], axis=0)))
    step = step.where(theta + step < model.space.upper, -step)
    points = torch.cat([theta[None], theta + step.diag_embed()])
    arguments = [part.expand(len(points), len(data)) for part in model.arguments(points.split(1, 1))]
    at_mle = tuple(part[0] for part in arguments)
    if family.discrete:
        location, variances = family.moments(*arguments)
        variance = variances[0]
        scale = variance.sqrt().clamp_min(math.sqrt(torch.finfo(data.dtype).tiny))
        trials = at_mle[1] if family.has_trials else 1.0
        z, precision = (data - location[0]) / scale, trials / scale
    else:
        location, scale = arguments[0], family.location_error(*at_mle)
        z, precision, variance = (
            normal_scores(family, data[:, None].expand(-1, 2), at_mle),
            1 / scale,
            scale**2,
        )
    jacobian = ((location[1:] - location[0]) / scale).nan_to_num(0, 0, 0)
    return z.numpy(), precision.numpy(), jacobian.numpy(), variance.numpy()
