"""The fiducial distribution of discrete or censored data, and of rows that share normal random effects.

For the first kind the density is prod(P) sqrt(det B'B), with P the chance of each value. With random effects,
the marginal density of theta is estimated without bias. Either is sampled by the importance sampling of
`stages`, centred on the best point between the start and the maximum likelihood estimate.

Data that leave a direction wholly open, such as lifetimes with no failure, have no fiducial distribution.
Their draws come from the likelihood near the start, with a warning, and serve only to begin a calibration.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.progress import progress_bar
from deepfid.likelihood.hidden.likelihood import HiddenState
from deepfid.likelihood.interface import FiducialLikelihood
from deepfid.likelihood.locating.peak import Peak
from deepfid.likelihood.maximum import Maximum, inverse_root, maximise, off_bounds
from deepfid.likelihood.witnesses import Witnesses
from deepfid.methods.exact.edges import Edged
from deepfid.methods.exact.stages import (
    FINE_STAGES,
    GROUP,
    GROUP_DRAWS,
    STRAIGHT_STAGES,
    Stage,
    in_stages,
    no_peak,
    resampled,
)
from deepfid.methods.exact.target import FUNNEL_STEP, Density, Target
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.family_model import FamilyModel
from deepfid.models.offload import roomy
from deepfid.models.parameter import Space
from deepfid.numerics.linalg import diagonal, log_or_nothing, total

SEARCHES, CANDIDATES = 12, 60  # rounds and points in the search for a start that can give the data
IMPOSSIBLE = -1e4  # a row's log likelihood in that search, so that the fewest impossible rows win
# Shares of the distance from the start to the maximum, which may have diverged.
PATH = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)
VAGUE_BOUNDED, VAGUE = 0.7, 0.1  # inverse widths that keep a first proposal finite where the data say nothing
# Standard deviations about the start, in logs and in typical sizes, for open directions.
NEAR_BOUNDED, NEAR = 1.5, 5.0
MOST_GROWTH = 0.95  # the most of a variance that can go with the scales; the rest stays as they vanish
CERTAIN = 1e-3  # a log likelihood this near 0 means that the estimate has diverged
RUNAWAY = 200.0  # free coordinates of a bounded parameter beyond this are about to overflow
CHECKED_DRAWS = 8  # draws at which a hidden state's recursion is checked again
OPEN = Doubt(
    "open-draws",
    "The data leave some combination of the parameters almost wholly open, so the draws were kept near the "
    "start. They show that choice as much as the data, and an end that it would set is left open.",
    "Quote only calibrated ends. Fix a parameter that is known, such as a shape, to learn about the rest.",
)
FALSE_MAXIMUM = Doubt(
    "false-maximum",
    "The search for the maximum of the likelihood ended at odds with the fiducial draws, and its point "
    "failed a check against an accurate likelihood, so it is not shown.",
    "Quote the medians. The draws do not depend on that search.",
)


def sample(
    likelihood: FiducialLikelihood, observed: Tensor, settings: Settings, rng: np.random.Generator
) -> list[Draws]:
    """An outcome for each data set. One whose weights were poor has an error or a doubt."""
    outcomes: list[Draws] = []
    size = len(likelihood.model.names)
    with progress_bar(len(observed), "data sets", settings.progress and len(observed) > 1) as bar:
        for x in observed.split(GROUP.items(max(settings.draws, GROUP_DRAWS) * size)):
            outcomes += _sample_group(likelihood, x, settings, rng)
            bar.update(len(x))
    return outcomes


def _sample_group(
    likelihood: FiducialLikelihood, x: Tensor, settings: Settings, rng: np.random.Generator
) -> list[Draws]:
    model, start = likelihood.model, _possible_start(likelihood, x, rng)
    typical_size = start.abs().maximum(model.space.typical)
    mle = maximise(likelihood, x, start, typical_size)
    standard_error = diagonal(mle.information).rsqrt().nan_to_num(math.inf).minimum(typical_size)
    ends = model.space.to_free(start), model.space.to_free(off_bounds(model.space, mle.theta, standard_error))
    path = torch.stack([torch.lerp(*ends, share) for share in PATH], 1)
    # Rows that are all censored on one side fix no location: the likelihood tends to 1, with no maximum.
    all_censored = x.isinf().all(1).any(1) if x.ndim == 3 else torch.zeros(len(x), dtype=torch.bool)
    outcomes = _draw(likelihood, partial(_fiducial, likelihood, rng), x, path, settings, rng)
    failed = torch.tensor([likelihood.coarsened and has_failed(outcome) for outcome in outcomes])
    open_direction = failed | (all_censored & (start.shape[1] > 1))
    again = (open_direction & mle.log.isfinite()).nonzero()[:, 0].tolist()
    if again:
        confined = _draw(likelihood, partial(_near_start, likelihood), x[again], path[again], settings, rng)
        for row, outcome in zip(again, confined, strict=True):
            outcomes[row], outcome.doubts = outcome, [OPEN]
    _record_maxima(likelihood, x, mle, standard_error, outcomes)
    return outcomes


def _record_maxima(
    likelihood: FiducialLikelihood, x: Tensor, mle: Maximum, standard_error: Tensor, outcomes: Sequence[Draws]
) -> None:
    """Record each outcome's maximum likelihood estimate, unless its draws refute that estimate."""
    for outcome in outcomes:
        outcome.diagnostics["maximum_likelihood"] = {}
    rows = torch.tensor([outcome.error is None for outcome in outcomes]).nonzero()[:, 0]
    if not len(rows):
        return
    count = min(len(outcomes[row].values) for row in rows)
    draws = torch.from_numpy(np.stack([outcomes[row].values[:count] for row in rows]))
    x, mle, standard_error = x[rows], mle.only(rows), standard_error[rows]
    witnesses = Witnesses.of(likelihood, x, draws, standard_error)
    refuted = witnesses.refute(mle.theta, mle.log)
    # A search that went astray, or stopped below a draw, starts again from the likeliest draw.
    again = (refuted | (mle.log < witnesses.logs[:, -1])).nonzero()[:, 0]
    if len(again):
        second = maximise(likelihood, x[again], witnesses.theta[again, -1], standard_error[again])
        mle = mle._replace(log=mle.log.masked_fill(refuted, -math.inf)).or_better(again, second)
        refuted = witnesses.refute(mle.theta, mle.log)
    certain = likelihood.coarsened & (total(likelihood.row_logs(x, mle.theta)).abs() < CERTAIN)
    for index in (mle.converged & ~certain).nonzero()[:, 0].tolist():
        outcome, names = outcomes[int(rows[index])], likelihood.model.names
        if refuted[index]:
            outcome.doubts = [*outcome.doubts, FALSE_MAXIMUM]
        else:
            outcome.diagnostics["maximum_likelihood"] = dict(
                zip(names, mle.theta[index].tolist(), strict=True)
            )


def has_failed(outcome: Draws) -> bool:
    return outcome.error is not None or any(doubt.code == "few-draws" for doubt in outcome.doubts)


def wants_chains(likelihood: FiducialLikelihood, outcome: Draws) -> bool:
    """Whether a sampler that assumes less of the latent noise should take this data set."""
    if not isinstance(likelihood, HiddenState) or outcome.error is not None:
        return has_failed(outcome)
    recursion, theta = likelihood.recursion, torch.from_numpy(outcome.values[:CHECKED_DRAWS])
    # The recursion was detected near the start. If linear and valid here too, it did not cause the failure.
    if not recursion.has_rows(theta):
        return True
    return has_failed(outcome) and not (recursion.linear and recursion.follows(theta))


def _draw(
    likelihood: FiducialLikelihood,
    density: Density,
    x: Tensor,
    path: Tensor,
    settings: Settings,
    rng: np.random.Generator,
) -> list[Draws]:
    model, space = likelihood.model, likelihood.model.space
    log_density, best = density(x, path).max(1)
    centre = path[torch.arange(len(x)), best]
    peak = Peak(centre, _root_at(likelihood, x, centre), log_density, space.from_free(centre))
    rows = (log_density.isfinite() & peak.root.sum((1, 2)).isfinite()).nonzero()[:, 0]
    outcomes = {}
    if len(rows):
        target, stages = _target_and_stages(likelihood, density, x[rows], peak.only(rows))
        weighted = in_stages(target, stages, settings, rng)
        outcomes = {
            row: resampled(model, weighted[index], settings.draws, rng)
            for index, row in enumerate(rows.tolist())
        }
    return [outcomes.get(row) or no_peak(model, x[row]) for row in range(len(x))]


def _target_and_stages(
    likelihood: FiducialLikelihood, density: Density, x: Tensor, peak: Peak
) -> tuple[Target, Sequence[Stage]]:
    """The coordinates to sample in, and the stages that fit a proposal there."""
    if not isinstance(likelihood, HiddenState):
        return Target.mixed(likelihood.model, density, x, peak, _growth(likelihood, x, peak)), STRAIGHT_STAGES
    plain = Target.mixed(likelihood.model, density, x, peak, torch.zeros_like(peak.root))
    return Edged.around(plain, partial(_information_diagonal, likelihood, x)), FINE_STAGES


def _information_diagonal(likelihood: FiducialLikelihood, x: Tensor, free: Tensor) -> Tensor:
    """(D, S, p): the diagonal of the information in free coordinates, at the points (D, S, p)."""
    space, points = likelihood.model.space, free.flatten(0, 1)
    theta, stretch = space.from_free(points), space.log_derivatives(points).exp()
    typical_size = stretch.where(space.has_bound, theta.abs().maximum(space.typical))
    standard_error = typical_size / math.sqrt(x.shape[1])
    expansion = likelihood.expand(x.repeat_interleave(free.shape[1], 0), theta, standard_error)
    return (diagonal(expansion.information) * stretch**2).view_as(free)


def _root_at(likelihood: FiducialLikelihood, x: Tensor, centre: Tensor) -> Tensor:
    """A root (D, p, p) of the inverse information, in free coordinates."""
    model, space = likelihood.model, likelihood.model.space
    theta, stretch = space.from_free(centre), space.log_derivatives(centre).exp()
    expansion = likelihood.expand(x, theta, theta.abs().maximum(space.typical) / math.sqrt(model.size))
    information = expansion.information.nan_to_num(0, 0, 0) * stretch[:, None] * stretch[:, :, None]
    vague = torch.where(space.has_bound, VAGUE_BOUNDED, VAGUE / (centre.abs() + space.typical))
    return inverse_root(information + vague.square().diag_embed(), 1 / vague)


def _growth(likelihood: FiducialLikelihood, x: Tensor, peak: Peak) -> Tensor:
    """(D, p, p): the share of each other parameter's variance that goes with each scale of the noise."""
    model, growth = likelihood.model, torch.zeros_like(peak.root)
    if model.noise.size == model.size:
        return growth
    spread = model.spread if isinstance(model, FamilyModel) else None
    scales = torch.tensor(
        [name == spread or model.may_vanish(name, model.space.start) for name in model.names]
    )
    for column in scales.nonzero()[:, 0].tolist():
        moved = peak.centre + FUNNEL_STEP * (torch.arange(len(scales)) == column)
        widths = _root_at(likelihood, x, moved).norm(dim=2) / peak.root.norm(dim=2)
        growth[:, ~scales, column] = (widths.log() / FUNNEL_STEP).nan_to_num(0, 0, 0).clamp_min(0)[:, ~scales]
    return growth / (growth.sum(2, keepdim=True) / MOST_GROWTH).clamp_min(1)


def _fiducial(likelihood: FiducialLikelihood, rng: np.random.Generator, x: Tensor, free: Tensor) -> Tensor:
    logs = _in_batches(likelihood, x, free, partial(likelihood.log_density, rng=rng))
    return logs + likelihood.model.space.log_jacobian(free)


def _near_start(likelihood: FiducialLikelihood, x: Tensor, free: Tensor) -> Tensor:
    """The log likelihood, with a normal penalty on the distance from the start."""
    space = likelihood.model.space

    def log_likelihood(data: Tensor, theta: Tensor) -> Tensor:
        return likelihood.expand(data, theta, space.typical.expand_as(theta)).log

    return _in_batches(likelihood, x, free, log_likelihood) - start_penalty(space, free)


def start_penalty(space: Space, free: Tensor) -> Tensor:
    """(...,), at the free coordinates (..., p)."""
    widths = torch.where(space.has_bound, NEAR_BOUNDED, NEAR * space.typical)
    distance = (free - space.to_free(space.start)) / widths
    return distance.square().sum(-1) / 2


def _in_batches(likelihood: FiducialLikelihood, x: Tensor, free: Tensor, function: Density) -> Tensor:
    """(D, S): `function(data, theta)` at the free coordinates (D, S, p)."""
    space, points = likelihood.model.space, free.flatten(0, 1)
    datasets = torch.arange(len(x)).repeat_interleave(free.shape[1])
    logs = torch.full_like(points[:, 0], -math.inf)
    usable = space.contains(space.from_free(points)) & ~((points.abs() > RUNAWAY) & space.has_bound).any(1)
    for rows in usable.nonzero()[:, 0].split(roomy(likelihood.batch)) if usable.any() else ():
        logs[rows] = function(x.index_select(0, datasets[rows]), space.from_free(points[rows]))
    return log_or_nothing(logs).view(free.shape[:2])


def _possible_start(likelihood: FiducialLikelihood, x: Tensor, rng: np.random.Generator) -> Tensor:
    """(D, p): the model's start or, where the data are impossible there, the result of a random search."""
    space = likelihood.model.space

    def floored_log_likelihood(data: Tensor, theta: Tensor) -> Tensor:
        return total(log_or_nothing(likelihood.row_logs(data, theta)).clamp_min(IMPOSSIBLE))

    start = space.start.repeat(len(x), 1)
    for turn in range(SEARCHES):
        rows = (~total(likelihood.row_logs(x, start)).isfinite()).nonzero()[:, 0]
        if not len(rows):
            break
        shifts = torch.from_numpy(rng.normal(0, 1 + turn / 2, (len(rows), CANDIDATES, start.shape[1])))
        shifts[:, 0] = 0
        points = space.perturb(start[rows, None].expand_as(shifts), shifts)
        best = _in_batches(likelihood, x[rows], space.to_free(points), floored_log_likelihood).argmax(1)
        start[rows] = points[torch.arange(len(rows)), best]
    return start
