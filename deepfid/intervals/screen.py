"""The screen: which fiducial intervals are in doubt, judged at their ends with no simulation.

To third order, the confidence at psi is Phi(-r*), with r* = r + log(q / r) / r. The frequentist q is that of
Fraser, Reid and Wu (1999), which needs only how the data move with theta at fixed noise: the model's B.
The fiducial tail has the same form with Laplace's q. The two are equal where fiducial intervals are exact, so
their gap measures the error of an end, free of Monte Carlo error.
"""

import math

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.intervals.confidence import NORMAL
from deepfid.intervals.observed import Observed
from deepfid.intervals.roots import signed_root
from deepfid.likelihood.maximum import Constraint, Maximum, inverse_root
from deepfid.numerics.linalg import diagonal, dot

TAIL = 0.05  # the ends of the 90% interval are judged
GAP = 0.08  # in normal scores: a 5% tail would be below 4.2% or above 5.9%
STRAY = 0.15  # of r* from the end's own score; this sees bounds and far mass, which the gap cannot
STRAY_ERRORS = 3.0  # Monte Carlo errors of an end that are allowed on top of that
STEP = 1e-3  # of differences, in standard errors; thin bent valleys need it small
AT_BOUND = 0.02  # in standard errors: a fit this near a bound is held by it, and the expansion fails
LOPSIDED = 0.15  # of the draws; a skewed but linear quantity stays well under this
BATCH = Budget(2_000_000)  # values in the differences of one batch, to bound memory


def screen(observed: Observed, wanted: list[int], effective: Tensor) -> Tensor:
    """(D, len(wanted)): whether each interval is in doubt. `effective` (D,) is what the draws are worth."""
    datasets, count, size = observed.draws.shape
    values = observed.quantities.table(observed.draws.flatten(0, 1)).view(datasets, count, -1)[..., wanted]
    order = torch.from_numpy(np.argsort(values.numpy(), 1))
    defined = (~values.isnan()).sum(1, keepdim=True) - 1
    ends = order.gather(1, (defined * torch.tensor([TAIL, 1 - TAIL])[:, None]).round().long().clamp_min(0))
    rows = torch.arange(datasets)[:, None, None].expand_as(ends).flatten()
    constraint = Constraint(
        observed.quantities, torch.tensor(wanted).repeat(2 * datasets), values.gather(1, ends).flatten()
    )
    starts, scores = observed.draws[rows, ends.flatten()], []
    step = BATCH.items(4 * size * (observed.likelihood.model.noise.size + size**2))
    for part in torch.arange(len(rows)).split(step):
        scores.append(_scores(observed, rows[part], constraint.only(part), starts[part]))
    frequentist, fiducial = torch.cat(scores, 1).view(2, datasets, 2, -1)
    nominal = NORMAL.inv_cdf(1 - TAIL)
    error = (TAIL * (1 - TAIL) / effective).sqrt() / NORMAL.pdf(nominal)
    allowed = (STRAY + STRAY_ERRORS * error)[:, None, None]
    stray = (frequentist - torch.tensor([nominal, -nominal])[:, None]).abs()
    # With latent noise the fiducial tail has no closed form, and the draws' own end must stand in for it.
    gap = (frequentist - fiducial).abs().where(fiducial != math.inf, stray - error[:, None, None])
    return ~((gap < GAP) & (stray < allowed)).all(1)


def lopsided(values: np.ndarray, central: np.ndarray) -> np.ndarray:
    """The screen where there is no smooth likelihood, for draws (..., S) and their value at the median theta.

    It sees curved quantities only: most draws of a sum of squares lie above that value, as above the truth.
    """
    sides = (values > central[..., None]).mean(-1) - (values < central[..., None]).mean(-1)
    return np.abs(sides) / 2 > LOPSIDED + 2 / math.sqrt(values.shape[-1])


def _scores(observed: Observed, rows: Tensor, constraint: Constraint, starts: Tensor) -> Tensor:
    """(2, N): r* by the frequentist and the fiducial q. NaN where the expansion does not hold."""
    constrained, mle = observed.constrained(rows, constraint, starts), observed.mle.only(rows)
    if not observed.likelihood.smooth:  # r itself stands for r*, and the draws for the fiducial tail.
        roots = signed_root(constraint, constrained, mle)
        return torch.stack([roots, roots + math.inf])
    sets, dataset = rows.unique(return_inverse=True)
    peak = observed.mle.only(sets)
    axes = inverse_root(peak.information, observed.standard_error[sets])
    directions = axes.mT @ observed.likelihood.data_jacobian(
        observed.data[sets], peak.theta, observed.standard_error[sets]
    )
    at_mle = _LocalGeometry(observed, sets, peak, directions)
    at_end = _LocalGeometry(observed, rows, constrained, directions[dataset], constraint)
    mle_curvature, mle_volume = _log_det(at_mle.curvature)[dataset], at_mle.log_volume[dataset]
    normal = at_end.normal
    across = torch.eye(normal.shape[1], dtype=normal.dtype) - normal[:, None] * normal[:, :, None]
    nuisance = _log_det(across @ at_end.curvature @ across + normal[:, None] * normal[:, :, None])
    change = torch.linalg.solve_ex(at_end.mixed, at_mle.canonical[dataset] - at_end.canonical).result
    frequentist = (
        dot(normal, change).abs().log() + at_end.log_volume - mle_volume + (mle_curvature - nuisance) / 2
    )
    roots = signed_root(constraint, constrained, mle)
    logs = torch.stack([frequentist, dot(normal, at_end.score).abs().log() + (nuisance - mle_curvature) / 2])
    if at_mle.log_jacobian is not None and at_end.log_jacobian is not None:
        logs[1] += at_mle.log_jacobian[dataset] - at_end.log_jacobian
    scores = (roots + (logs - roots.abs().log()) / roots).where(
        at_mle.regular[dataset] & at_end.regular, math.nan
    )
    return scores if at_end.log_jacobian is not None else scores.index_fill(0, torch.tensor([1]), math.inf)


class _LocalGeometry:
    """The likelihood around fits (N,), in their own standard errors, and along `directions` of the data."""

    def __init__(
        self,
        observed: Observed,
        rows: Tensor,
        fit: Maximum,
        directions: Tensor,
        constraint: Constraint | None = None,
    ) -> None:
        likelihood, data, space = observed.likelihood, observed.data[rows], observed.space
        count, size = fit.theta.shape
        standard_error = (
            diagonal(fit.information).rsqrt().minimum(observed.standard_error_at(rows, fit.theta))
        )
        axes = inverse_root(fit.information, standard_error).nan_to_num(0, 0, 0)
        # Each of theta's axes ahead and behind, then each direction of the data.
        moves, shifts = (
            STEP * torch.cat([part, -part], 1) for part in (axes.mT, directions.nan_to_num(0, 0, 0))
        )
        theta = (fit.theta[:, None] + torch.cat([moves, 0 * moves], 1)).flatten(0, 1)
        moved = (data[:, None] + torch.cat([0 * shifts, shifts], 1)).flatten(0, 1)
        fit_of_point = torch.arange(count).repeat_interleave(4 * size)
        around = likelihood.expand(moved, theta, standard_error[fit_of_point], fit.noise[fit_of_point])
        scores = (around.score.view(count, -1, size) @ axes).view(count, 4, size, size)
        logs = around.log.view(count, 4, size)
        self.score = scores[:, :2].mean((1, 2))
        self.curvature = (scores[:, 1] - scores[:, 0]) / (2 * STEP)
        self.canonical = (logs[:, 2] - logs[:, 3]) / (2 * STEP)
        self.mixed = (scores[:, 2] - scores[:, 3]) / (2 * STEP)
        self.log_volume = torch.linalg.slogdet(self.mixed.nan_to_num(0, 0, 0)).logabsdet
        jacobian = likelihood.log_jacobian(data, fit.theta, standard_error)
        self.log_jacobian = None if jacobian is None else jacobian + diagonal(axes).log().sum(1)
        room = (fit.theta - space.lower).minimum(space.upper - fit.theta)
        self.regular = fit.converged & (room > AT_BOUND * standard_error).all(1)
        if constraint is not None:
            gradients = constraint.only(fit_of_point).gradient(theta, standard_error[fit_of_point])
            gradients = gradients.view(count, -1, size) @ axes
            ahead, behind, here, _ = gradients.view(count, 4, size, size).unbind(1)
            length = here[:, 0].norm(dim=1, keepdim=True)
            self.normal = here[:, 0] / length
            # The curvature of the constraint itself, times the Lagrange multiplier.
            multiplier = dot(self.normal, self.score)[:, None] / length
            self.curvature = self.curvature + multiplier[..., None] * (ahead - behind) / (2 * STEP)


def _log_det(matrix: Tensor) -> Tensor:
    """NaN unless the matrix is positive definite, as the curvature at a peak is."""
    root, failed = torch.linalg.cholesky_ex((matrix + matrix.mT) / 2)
    return (2 * diagonal(root).log().sum(1)).where(failed == 0, math.nan)
