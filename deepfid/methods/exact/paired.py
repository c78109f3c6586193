"""The fiducial distribution of observations that each have two separate noise values, without MCMC.

`PairedNoise` estimates the marginal density of theta without bias, and the importance sampling of `stages`
draws from it. A very noisy estimate is nearly always too low, which would cut off a tail with no sign in the
weights. So its variance is measured at the edges of the draws, and a data set that fails is left to MCMC.
"""

import copy
import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import log_ndtr, ndtri

from deepfid.families.standard import NORMAL
from deepfid.likelihood.locating.peak import Peak
from deepfid.likelihood.locating.pilot import Pilot, pilot
from deepfid.likelihood.maximum import inverse_root
from deepfid.likelihood.probed.paired import PairedNoise, may_be_paired
from deepfid.methods.batch import Batch
from deepfid.methods.exact.importance import stages
from deepfid.methods.exact.importance.target import FUNNEL_STEP, MOST_GROWTH, Density, Target, shares_within
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.model import Model
from deepfid.models.parameter import Space
from deepfid.numerics.linalg import log_or_nothing, total

# Quadrature lines: a smooth integrand needs only the first count; one with a kink, the second.
LINES = (6, 18)
NOISIEST = 2.0  # the largest variance of the log estimate; tails are lost only at several times this
QUIET = 0.2  # the same limit at the peak; above it the edges would fail
REPEATS = 8  # estimates at one point, for a rough variance
EDGES = (0.01, 0.99)  # quantiles of each parameter; what lies beyond cannot move the end of an interval
REACH = 2.0  # standard errors from the peak, a little short of those quantiles
PROBES, SCATTER = 6, 0.3  # points about the start at which the structure is looked for
# The peak only centres a first proposal, so a smaller gain is not worth a step.
SCORING_STEPS, SETTLED = 12, 0.2
DIFFERENCE = 0.05  # the step of finite differences, in standard errors
LENGTHS = torch.tensor([0.0, 0.1, 0.4, 1.0, 2.0], dtype=torch.float64)  # of a scoring step
VAGUE = 0.3  # over the pilot's standard errors: a precision that keeps a proposal finite with no information
MANY = 500  # draws; for more, fitting a mixture at once costs less than trying to draw from one Student t


class _Probit(Space):
    """A density that is high up to both bounds has long tails in the logit, but normal ones in the probit."""

    def __init__(self, space: Space) -> None:
        vars(self).update(vars(space))
        self.boxed = (self.upper - self.lower).isfinite()

    def to_free(self, value: Tensor) -> Tensor:
        free = super().to_free(value)
        return ndtri((-free.abs()).sigmoid()).copysign(free).where(self.boxed, free)

    def from_free(self, free: Tensor) -> Tensor:
        return super().from_free((log_ndtr(free) - log_ndtr(-free)).where(self.boxed, free))

    def log_derivatives(self, free: Tensor) -> Tensor:
        probit = (self.upper - self.lower).log() + NORMAL.log_density(free)
        return probit.where(self.boxed, super().log_derivatives(free))


def sample(model: Model, observed: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    """It declines another kind of model, and any data set whose draws would be in doubt."""
    space, outcomes = model.space, [Draws.declined(len(model.names)) for _ in observed]
    if not may_be_paired(model):
        return outcomes
    shifts = torch.from_numpy(rng.normal(0, SCATTER, (PROBES, len(model.names))))
    if (paired := PairedNoise.detect(model, space.perturb(space.start, shifts), rng)) is None:
        return outcomes
    paired = replace(paired, model=copy.copy(model))
    paired.model.space = _Probit(space)
    rows, peak = torch.arange(len(observed)), _peak(paired, observed, pilot(model, observed, rng))
    for lines in LINES:
        drawn = _draw(paired, lines, observed[rows], peak.only(rows), settings, rng)
        for index, outcome in drawn.items():
            outcomes[int(rows[index])] = outcome
        if not len(rows := rows[[index not in drawn for index in range(len(rows))]]):
            break
    return outcomes


def _draw(
    paired: PairedNoise, lines: int, x: Tensor, peak: Peak, settings: Settings, rng: np.random.Generator
) -> dict[int, Draws]:
    """Leaves out the data sets whose estimate was too noisy with so few lines."""
    model, density = paired.model, partial(_density, paired, lines, rng)
    # Check the variance where the edges are expected first, to avoid sampling in vain.
    axes = REACH * peak.root @ peak.root.mT / peak.root.norm(dim=2, keepdim=True)
    shifts = torch.cat([0 * axes[:, :1], axes, -axes], 1)
    variances = _variances(density, x, peak.centre[:, None] + shifts)
    rows = ((variances[:, 0] < QUIET) & ~(variances > NOISIEST).any(1)).nonzero()[:, 0]
    if not len(rows):
        return {}
    batch, peak = Batch.of(model, x[rows]), peak.only(rows)
    peak = peak._replace(log_density=density(x[rows], peak.centre[:, None])[:, 0])
    target = Target.of(batch, density, peak, _growth(model, peak.centre))
    single, mixture = stages.STRAIGHT_STAGES
    single = single._replace(least_efficiency=math.inf) if settings.draws > MANY else single
    drawn = stages.sample(batch, peak, target.only, (single, mixture._replace(points=1)), settings, rng)
    outcomes = {}
    for row, outcome in zip(rows.tolist(), drawn, strict=True):
        if outcome.provisional or outcome.doubts or not paired.holds_at(edges := _edges(outcome), rng):
            outcomes[row] = Draws.declined(len(model.names))
        elif (_variances(density, x[row, None], model.space.to_free(edges)[None]) < NOISIEST).all():
            outcome.diagnostics |= {"sampler": "quadrature", "lines": lines}
            outcomes[row] = outcome
    return outcomes


def _edges(outcome: Draws) -> Tensor:
    """The draws at which each parameter is near its least and near its greatest."""
    theta = torch.from_numpy(outcome.values)
    return theta[theta.argsort(0)[[round(share * (len(theta) - 1)) for share in EDGES]].flatten()]


def _growth(model: Model, centre: Tensor) -> Tensor:
    """(D, p, p): the share of each unbounded parameter's variance that goes with each scale of the noise."""
    space, size = model.space, centre.shape[1]
    theta = space.from_free(centre[:, None] + FUNNEL_STEP * pad(torch.eye(size).double(), (0, 0, 1, 0)))
    high, low = (model(model.noise.at_score(score), theta) for score in (1, -1))
    log_spread = (high - low).norm(dim=2).log()
    shares = ((log_spread[:, 1:] - log_spread[:, :1]) / FUNNEL_STEP).nan_to_num(0, 0, 0).clamp_min(0)
    shares = shares * (space.lower.isfinite() & space.upper.isinf())
    return shares_within(shares, MOST_GROWTH)[:, None] * ~space.has_bound[:, None]


def _variances(density: Density, x: Tensor, free: Tensor) -> Tensor:
    """(D, S): the variance of the log estimate at free (D, S, p). NaN where an estimate is zero."""
    return density(x, free.repeat(1, REPEATS, 1)).unflatten(1, (REPEATS, -1)).var(1)


def _density(paired: PairedNoise, lines: int, rng: np.random.Generator, x: Tensor, free: Tensor) -> Tensor:
    """(D, S) at the free coordinates (D, S, p)."""
    space = paired.model.space
    theta, logs = space.from_free(free), torch.full_like(free[..., 0], -math.inf)
    inside = space.contains(theta)
    if inside.any():
        logs[inside] = paired.log_density(x, inside.nonzero()[:, 0], theta[inside], lines, rng)
    return log_or_nothing(logs + space.log_jacobian(free))


def _peak(paired: PairedNoise, x: Tensor, first: Pilot) -> Peak:
    """Scoring from the pilot estimate, with the outer product of the observations' scores as information."""
    space, (theta, spread) = paired.model.space, first
    centre = space.to_free(theta)
    largest_error = torch.where(space.has_bound, 1, math.inf)
    pilot_error = (spread / space.log_derivatives(centre).exp()).clamp_max(largest_error)
    root, rows = pilot_error.diag_embed(), torch.arange(len(x))

    def evaluate(free: Tensor) -> tuple[Tensor, Tensor]:
        datasets = rows.repeat_interleave(free.shape[1])
        row_logs = paired.row_logs(x, datasets, space.from_free(free).flatten(0, 1), LINES[0])
        row_logs = row_logs.unflatten(0, free.shape[:2])
        return row_logs, log_or_nothing(total(row_logs) + space.log_jacobian(free))

    for _ in range(SCORING_STEPS):
        here, steps = centre[rows, None], DIFFERENCE * root[rows].norm(dim=2)
        row_logs, log_density = evaluate(torch.cat([here, here + steps.diag_embed()], 1))
        scores = ((row_logs[:, 1:] - row_logs[:, :1]) / steps[..., None]).nan_to_num(0, 0, 0)
        information = scores @ scores.mT + (VAGUE / pilot_error[rows]).square().diag_embed()
        root[rows] = inverse_root(information, pilot_error[rows])
        gradient = ((log_density[:, 1:] - log_density[:, :1]) / steps).nan_to_num(0, 0, 0)
        line = here + LENGTHS[:, None] * (gradient[:, None] @ root[rows] @ root[rows].mT)
        highest, best = evaluate(line)[1].max(1)
        centre[rows] = line[torch.arange(len(rows)), best]
        rows = rows[highest - log_density[:, 0] > SETTLED]
        if not len(rows):
            break
    return Peak(centre, root, torch.zeros_like(centre[:, 0]), theta)
