"""The fiducial distribution of data that do not fix the noise: cells, and rows that share normal effects.

For cells its density is prod(P) sqrt(det B'B). With effects, that of theta alone is estimated without bias.
Either is sampled by the importance sampling of `stages`, from a point on the way to the likelihood's top.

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
from deepfid.generator.family_model import FamilyModel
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
from deepfid.numerics.linalg import diagonal, log_or_nothing, total
from deepfid.solve.likelihood.hidden.likelihood import HiddenState
from deepfid.solve.likelihood.interface import FiducialLikelihood
from deepfid.solve.likelihood.maximum import Maximum, inverse_root, maximise, off_bounds
from deepfid.solve.likelihood.witnesses import Witnesses
from deepfid.solve.offload import roomy
from deepfid.solve.peak import Peak

SEARCHES, CANDIDATES = 12, 60  # rounds and points in the search for a start that can give the data
IMPOSSIBLE = -1e4  # a row's log likelihood in that search, so that the fewest impossible rows win
PATH = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)  # of the way to the top, which may have run far off
VAGUE_BOUNDED, VAGUE = 0.7, 0.1  # inverse widths that keep a first proposal finite where the data say nothing
NEAR_BOUNDED, NEAR = 1.5, 5.0  # widths about the start, in logs and in typical sizes, for open directions
MOST_GROWTH = 0.95  # of a variance; the rest stays however small the scales become
CERTAIN = 1e-3  # a log likelihood this near 0 is that of an estimate that ran away
RUNAWAY = 200.0  # free coordinates of a bounded parameter beyond this are about to overflow
CHECKED_DRAWS = 8  # at which a hidden state's form is checked again
OPEN = Doubt(
    "open-draws",
    "The data leave some combination of the parameters almost wholly open, so the draws were kept near the "
    "start. They, and any interval that is not calibrated, show that choice as much as the data.",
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
    standard_error = start.abs().maximum(model.space.typical)
    top = maximise(likelihood, x, start, standard_error)
    narrow = diagonal(top.information).rsqrt().nan_to_num(math.inf).minimum(standard_error)
    ends = model.space.to_free(start), model.space.to_free(off_bounds(model.space, top.theta, narrow))
    path = torch.stack([torch.lerp(*ends, share) for share in PATH], 1)
    # Rows that are all beyond their limits on one side place nothing, and a likelihood of 1 has no top.
    alike = x.isinf().all(1).any(1) if x.ndim == 3 else torch.zeros(len(x), dtype=torch.bool)
    outcomes = _draw(likelihood, partial(_fiducial, likelihood, rng), x, path, settings, rng)
    lost = torch.tensor([likelihood.cells and is_lost(own) for own in outcomes]) | (
        alike & (start.shape[1] > 1)
    )
    again = (lost & top.log.isfinite()).nonzero()[:, 0].tolist()
    if again:
        confined = _draw(likelihood, partial(_confined, likelihood), x[again], path[again], settings, rng)
        for row, outcome in zip(again, confined, strict=True):
            outcomes[row], outcome.doubts = outcome, [OPEN]
    _record_maxima(likelihood, x, top, narrow, outcomes)
    return outcomes


def _record_maxima(
    likelihood: FiducialLikelihood, x: Tensor, mle: Maximum, standard_error: Tensor, outcomes: Sequence[Draws]
) -> None:
    """Give each outcome its maximum of the likelihood, if it has one that its draws do not refute."""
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
    certain = likelihood.cells & (total(likelihood.row_logs(x, mle.theta)).abs() < CERTAIN)
    for place in (mle.converged & ~certain).nonzero()[:, 0].tolist():
        outcome, names = outcomes[int(rows[place])], likelihood.model.names
        if refuted[place]:
            outcome.doubts = [*outcome.doubts, FALSE_MAXIMUM]
        else:
            outcome.diagnostics["maximum_likelihood"] = dict(
                zip(names, mle.theta[place].tolist(), strict=True)
            )


def is_lost(outcome: Draws) -> bool:
    return outcome.error is not None or any(doubt.code == "few-draws" for doubt in outcome.doubts)


def wants_chains(likelihood: FiducialLikelihood, outcome: Draws) -> bool:
    """Whether a sampler that assumes less of the latent noise should take this data set."""
    if not isinstance(likelihood, HiddenState) or outcome.error is not None:
        return is_lost(outcome)
    recursion, theta = likelihood.recursion, torch.from_numpy(outcome.values[:CHECKED_DRAWS])
    # The form was found near the start. Where a straight one holds, poor weights are no fault of it.
    if not recursion.has_rows(theta):
        return True
    return is_lost(outcome) and not (recursion.straight and recursion.follows(theta))


def _draw(
    likelihood: FiducialLikelihood,
    density: Density,
    x: Tensor,
    path: Tensor,
    settings: Settings,
    rng: np.random.Generator,
) -> list[Draws]:
    model, space = likelihood.model, likelihood.model.space
    height, best = density(x, path).max(1)
    centre = path[torch.arange(len(x)), best]
    peak = Peak(centre, _root_at(likelihood, x, centre), height, space.from_free(centre))
    rows = (height.isfinite() & peak.root.sum((1, 2)).isfinite()).nonzero()[:, 0]
    found = {}
    if len(rows):
        target, stages = _route(likelihood, density, x[rows], peak.only(rows))
        weighted = in_stages(target, stages, settings, rng)
        found = {
            row: resampled(model, weighted[place], settings.draws, rng)
            for place, row in enumerate(rows.tolist())
        }
    return [found.get(row) or no_peak(model, x[row]) for row in range(len(x))]


def _route(
    likelihood: FiducialLikelihood, density: Density, x: Tensor, peak: Peak
) -> tuple[Target, Sequence[Stage]]:
    """The coordinates to sample in, and the stages that fit a proposal there."""
    if not isinstance(likelihood, HiddenState):
        return Target.mixed(likelihood.model, density, x, peak, _growth(likelihood, x, peak)), STRAIGHT_STAGES
    plain = Target.mixed(likelihood.model, density, x, peak, torch.zeros_like(peak.root))
    return Edged.around(plain, partial(_own_information, likelihood, x)), FINE_STAGES


def _own_information(likelihood: FiducialLikelihood, x: Tensor, free: Tensor) -> Tensor:
    """(D, S, p): the diagonal of the information at the free coordinates (D, S, p), and in them."""
    space, points = likelihood.model.space, free.flatten(0, 1)
    theta, stretch = space.from_free(points), space.log_slopes(points).exp()
    standard_error = stretch.where(space.has_bound, theta.abs().maximum(space.typical)) / math.sqrt(
        x.shape[1]
    )
    found = likelihood.expand(x.repeat_interleave(free.shape[1], 0), theta, standard_error)
    return (diagonal(found.information) * stretch**2).view_as(free)


def _root_at(likelihood: FiducialLikelihood, x: Tensor, centre: Tensor) -> Tensor:
    """A root (D, p, p) of the inverse information, in free coordinates."""
    model, space = likelihood.model, likelihood.model.space
    theta, stretch = space.from_free(centre), space.log_slopes(centre).exp()
    found = likelihood.expand(x, theta, theta.abs().maximum(space.typical) / math.sqrt(model.size))
    information = found.information.nan_to_num(0, 0, 0) * stretch[:, None] * stretch[:, :, None]
    vague = torch.where(space.has_bound, VAGUE_BOUNDED, VAGUE / (centre.abs() + space.typical))
    return inverse_root(information + vague.square().diag_embed(), 1 / vague)


def _growth(likelihood: FiducialLikelihood, x: Tensor, peak: Peak) -> Tensor:
    """(D, p, p): the share of each other parameter's variance that goes with each spread of the noise."""
    model, growth = likelihood.model, torch.zeros_like(peak.root)
    if model.noise.size == model.size:
        return growth
    own = model.spread if isinstance(model, FamilyModel) else None
    scales = torch.tensor([name == own or model.may_vanish(name, model.space.start) for name in model.names])
    for column in scales.nonzero()[:, 0].tolist():
        moved = peak.centre + FUNNEL_STEP * (torch.arange(len(scales)) == column)
        widths = _root_at(likelihood, x, moved).norm(dim=2) / peak.root.norm(dim=2)
        growth[:, ~scales, column] = (widths.log() / FUNNEL_STEP).nan_to_num(0, 0, 0).clamp_min(0)[:, ~scales]
    return growth / (growth.sum(2, keepdim=True) / MOST_GROWTH).clamp_min(1)


def _fiducial(likelihood: FiducialLikelihood, rng: np.random.Generator, x: Tensor, free: Tensor) -> Tensor:
    return _in_batches(
        likelihood, x, free, partial(likelihood.log_density, rng=rng)
    ) + likelihood.model.space.log_jacobian(free)


def _confined(likelihood: FiducialLikelihood, x: Tensor, free: Tensor) -> Tensor:
    space = likelihood.model.space
    away = (free - space.to_free(space.start)) / torch.where(
        space.has_bound, NEAR_BOUNDED, NEAR * space.typical
    )
    logs = _in_batches(
        likelihood,
        x,
        free,
        lambda data, theta: likelihood.expand(data, theta, space.typical.expand_as(theta)).log,
    )
    return logs - away.square().sum(2) / 2


def _in_batches(likelihood: FiducialLikelihood, x: Tensor, free: Tensor, function: Density) -> Tensor:
    """(D, S): `function(data, theta)` at the free coordinates (D, S, p)."""
    space, points = likelihood.model.space, free.flatten(0, 1)
    owners, found = (
        torch.arange(len(x)).repeat_interleave(free.shape[1]),
        torch.full_like(points[:, 0], -math.inf),
    )
    usable = space.contains(space.from_free(points)) & ~((points.abs() > RUNAWAY) & space.has_bound).any(1)
    for rows in usable.nonzero()[:, 0].split(roomy(likelihood.batch)) if usable.any() else ():
        found[rows] = function(x.index_select(0, owners[rows]), space.from_free(points[rows]))
    return log_or_nothing(found).view(free.shape[:2])


def _possible_start(likelihood: FiducialLikelihood, x: Tensor, rng: np.random.Generator) -> Tensor:
    """(D, p): the model's start, or for data that it cannot give, a point found by ever wider scatter."""
    space = likelihood.model.space

    def height(data: Tensor, theta: Tensor) -> Tensor:
        return total(log_or_nothing(likelihood.row_logs(data, theta)).clamp_min(IMPOSSIBLE))

    start = space.start.repeat(len(x), 1)
    for turn in range(SEARCHES):
        rows = (~total(likelihood.row_logs(x, start)).isfinite()).nonzero()[:, 0]
        if not len(rows):
            break
        shifts = torch.from_numpy(rng.normal(0, 1 + turn / 2, (len(rows), CANDIDATES, start.shape[1])))
        shifts[:, 0] = 0
        points = space.scatter(start[rows, None].expand_as(shifts), shifts)
        best = _in_batches(likelihood, x[rows], space.to_free(points), height).argmax(1)
        start[rows] = points[torch.arange(len(rows)), best]
    return start
