"""The kernel that samples a likelihood's own fiducial density, from its maximum.

For independent rows that density is prod(P) sqrt(det B'B), with P the density or the chance of each value.
With latent noise, the marginal density of theta is estimated without bias. The proposals are centred on the
best point between the start and the maximum likelihood estimate.

Data that leave a direction wholly open, such as lifetimes with no failure, have no fiducial distribution.
Their draws come from the likelihood near the start, with a warning, and serve only to begin a calibration.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.seeds import Random, among, single
from deepfid.formula.curve import CurveModel
from deepfid.likelihood import cost
from deepfid.likelihood.hidden.likelihood import HiddenState
from deepfid.likelihood.interface import FiducialLikelihood
from deepfid.likelihood.locating.peak import Peak
from deepfid.likelihood.locating.relabel import nearest_copy
from deepfid.likelihood.maximum import PRECISE, Maximum, inverse_root, maximise, off_bounds
from deepfid.likelihood.mixed.likelihood import LinearMixed
from deepfid.likelihood.probed.noise_solver import has_density
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.methods.batch import Batch
from deepfid.methods.exact.importance import stages
from deepfid.methods.exact.importance.edges import Edged
from deepfid.methods.exact.importance.polar import Polar, far_lines
from deepfid.methods.exact.importance.ridge import Ridge
from deepfid.methods.exact.importance.rto_map import NoiseLinearizer
from deepfid.methods.exact.importance.target import Density, RootAt, Target, common_growth, separate_growth
from deepfid.methods.exact.rounding import is_clear_of_rounding
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.family_model import FamilyModel
from deepfid.models.offload import roomy
from deepfid.models.parameter import Space
from deepfid.numerics.bounds import Bounds
from deepfid.numerics.linalg import diagonal, log_or_nothing, total

SEARCHES, CANDIDATES = 12, 60  # rounds and points in the search for a start that can give the data
IMPOSSIBLE = -1e4  # a row's log likelihood in that search, so that the fewest impossible rows win
# Shares of the distance from the start to the maximum, which may have diverged.
PATH = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)
VAGUE_BOUNDED, VAGUE = 0.7, 0.1  # inverse widths that keep a first proposal finite where the data say nothing
# Standard deviations about the start, in logs and in typical sizes, for open directions.
NEAR_BOUNDED, NEAR = 1.5, 5.0
RUNAWAY = 200.0  # free coordinates of a bounded parameter beyond this are about to overflow
LEAST_REPEATS = 100  # of rows; fewer do not pay for a second model
CHECKED_DRAWS = 8  # draws at which a hidden state's recursion is checked again
OPEN = Doubt(
    "open-draws",
    "The data leave some combination of the parameters almost wholly open, so the draws were kept near the "
    "start. They show that choice as much as the data, and an end that it would set is left open.",
    "Quote only calibrated ends. Fix a parameter that is known, such as a shape, to learn about the rest.",
)


def sample(batch: Batch, settings: Settings, rng: Random) -> list[Draws]:
    likelihood, x, space = _likelihood(batch), batch.data, batch.model.space
    start = _possible_start(batch, rng)
    typical_size = start.abs().maximum(_typical(batch))
    mle = maximise(likelihood, x, start, typical_size, tolerance=PRECISE)
    if has_density(batch.model) and not batch.has_its_tables_data:  # No search has chosen their labelling.
        mle = mle._replace(theta=nearest_copy(batch.model, mle.theta))
    standard_error = diagonal(mle.information).rsqrt().nan_to_num(math.inf).minimum(typical_size)
    ends = space.to_free(start), space.to_free(off_bounds(space, mle.theta, standard_error))
    path = torch.stack([torch.lerp(*ends, share) for share in PATH], 1)
    if has_density(batch.model):  # The general kernel then takes the irregular data sets.
        path[~_is_regular(likelihood, x, mle)] = math.nan
    fiducial = _of_distinct_rows(batch, single(rng)) or partial(_fiducial, likelihood, single(rng))
    outcomes = _draw(batch, fiducial, path, settings, rng)
    for open_rows, part in _left_open(batch, outcomes, mle):
        density = partial(_near_start, _likelihood(part))
        confined = _draw(part, density, path[open_rows], settings, among(rng, open_rows))
        for row, outcome in zip(open_rows, confined, strict=True):
            outcomes[row], outcome.doubts = outcome, [OPEN]
    for row, outcome in enumerate(outcomes):
        outcome.mle, outcome.provisional = mle.only(slice(row, row + 1)), _is_provisional(likelihood, outcome)
    return outcomes


def _likelihood(batch: Batch) -> FiducialLikelihood:
    assert batch.likelihood is not None
    return batch.likelihood


def _typical(batch: Batch) -> Tensor:
    """(D, p): each data set's typical sizes of the parameters, which come from its own start."""
    return torch.stack([model.space.typical for model in batch.models])


def _is_regular(likelihood: FiducialLikelihood, x: Tensor, mle: Maximum) -> Tensor:
    """(D,): whether exact data have a maximum, with noise that is well above their rounding."""
    standard_error = diagonal(mle.information).rsqrt()
    # One standard error of any parameter moves the data by about the noise of one row.
    moves = likelihood.data_jacobian(x, mle.theta, standard_error) * standard_error[..., None]
    return mle.converged & is_clear_of_rounding(
        moves.norm(dim=2).amax(1), x[:, :-1] if likelihood.has_tables else x
    )


def _left_open(batch: Batch, outcomes: list[Draws], mle: Maximum) -> Iterator[tuple[list[int], Batch]]:
    """The data sets that leave a direction open, in parts of one model, each with its rows."""
    x = batch.data
    # Rows that are all censored on one side fix no location: the likelihood tends to 1, with no maximum.
    all_censored = x.isinf().all(1).any(1) if x.ndim == 3 else torch.zeros(len(x), dtype=torch.bool)
    failed = torch.tensor([_likelihood(batch).coarsened and _has_failed(outcome) for outcome in outcomes])
    is_open = (failed | (all_censored & (len(batch.model.names) > 1))) & mle.log.isfinite()
    if len(rows := is_open.nonzero()[:, 0]):
        yield from ((rows[places].tolist(), part) for places, part in batch.only(rows).by_model())


def _has_failed(outcome: Draws) -> bool:
    return outcome.provisional or any(doubt.code == "few-draws" for doubt in outcome.doubts)


def _is_provisional(likelihood: FiducialLikelihood, outcome: Draws) -> bool:
    """Whether a kernel that assumes less should take this data set."""
    if not isinstance(likelihood, HiddenState) or outcome.error is not None:
        return _has_failed(outcome)
    recursion, theta = likelihood.recursion, torch.from_numpy(outcome.values[:CHECKED_DRAWS])
    # The recursion was detected near the start. If linear and valid here too, it did not cause the failure.
    if not recursion.has_rows(theta):
        return True
    return _has_failed(outcome) and not (recursion.linear and recursion.follows(theta))


def _draw(batch: Batch, density: Density, path: Tensor, settings: Settings, rng: Random) -> list[Draws]:
    log_density, best = density(batch.data, path).max(1)
    centre = path[torch.arange(len(batch)), best]
    peak = Peak(centre, _root_at(batch, centre), log_density, batch.model.space.from_free(centre))
    target_of = partial(_target, batch, density, peak)
    if has_density(batch.model):
        # The curved map is left to the general kernel, unless a solver makes its further runs too costly.
        tried = stages.STAGES if cost.of_solver(batch.model) else stages.STAGES[:2]
        return stages.sample(batch, peak, target_of, tried, settings, rng, keep_poor=False)
    return stages.sample(batch, peak, target_of, _stages(_likelihood(batch)), settings, rng)


def _stages(likelihood: FiducialLikelihood) -> Sequence[stages.Stage]:
    """For data that do not fix the noise."""
    if isinstance(likelihood, HiddenState | LinearMixed):
        return stages.FINE_STAGES
    return stages.STRAIGHT_STAGES if likelihood.exact else stages.THRIFTY_STAGES


def _target(batch: Batch, density: Density, peak: Peak, rows: Tensor) -> Target:
    """In coordinates that undo the funnel which the scales of the noise make."""
    batch, peak = batch.only(rows), peak.only(rows)
    likelihood, model = _likelihood(batch), batch.model
    root_at: RootAt = partial(_root_at, batch)
    if isinstance(likelihood, FamilyLikelihood) and has_density(model):
        scales = model.space.lower.isfinite().clone()
        scales[likelihood.model.dependence[0].parameters] = False
        growth = common_growth(root_at, peak, scales.expand_as(peak.centre))
        return Target.of(batch, density, peak, growth, partial(NoiseLinearizer.of_family, likelihood))
    plain = partial(Target.of, batch, density, peak, torch.zeros_like(peak.root))
    if isinstance(likelihood, HiddenState):
        return Edged.around(plain(), partial(_information_diagonal, likelihood, batch.data))
    if isinstance(likelihood, FamilyLikelihood) and likelihood.model.leading in model.names:
        column = model.names.index(likelihood.model.leading)
        return Ridge.along(column, plain(), likelihood, lambda rows, free: _root_at(batch.only(rows), free))
    spread = model.spread if isinstance(model, FamilyModel) else None
    is_scale = [name == spread or model.may_vanish(name, model.space.start) for name in model.names]
    scales = torch.tensor(is_scale).expand_as(peak.centre) & (model.noise.size > model.size)
    space: Bounds = model.space
    if isinstance(likelihood, LinearMixed) and (lines := far_lines(likelihood)):
        space = Polar(space, lines)
        density, root_at, peak = space.moved(density, root_at, peak)
    return replace(Target.of(batch, density, peak, separate_growth(root_at, peak, scales)), space=space)


def _information_diagonal(likelihood: FiducialLikelihood, x: Tensor, free: Tensor) -> Tensor:
    """(D, S, p): the diagonal of the information in free coordinates, at the points (D, S, p)."""
    space, points = likelihood.model.space, free.flatten(0, 1)
    theta, stretch = space.from_free(points), space.log_derivatives(points).exp()
    typical_size = stretch.where(space.has_bound, theta.abs().maximum(space.typical))
    standard_error = typical_size / math.sqrt(x.shape[1])
    expansion = likelihood.expand(x.repeat_interleave(free.shape[1], 0), theta, standard_error)
    return (diagonal(expansion.information) * stretch**2).view_as(free)


def _root_at(batch: Batch, centre: Tensor) -> Tensor:
    """A root (D, p, p) of the inverse information, in free coordinates."""
    space, typical = batch.model.space, _typical(batch)
    theta, stretch = space.from_free(centre), space.log_derivatives(centre).exp()
    standard_error = theta.abs().maximum(typical) / math.sqrt(batch.model.size)
    information = _likelihood(batch).expand(batch.data, theta, standard_error).information.nan_to_num(0, 0, 0)
    information = information * stretch[:, None] * stretch[:, :, None]
    vague = torch.where(space.has_bound, VAGUE_BOUNDED, VAGUE / (centre.abs() + typical))
    return inverse_root(information + vague.square().diag_embed(), 1 / vague)


def _fiducial(
    likelihood: FiducialLikelihood, rng: np.random.Generator, x: Tensor, free: Tensor, **options: Tensor
) -> Tensor:
    logs = _in_batches(likelihood, x, free, partial(likelihood.log_density, rng=rng, **options))
    return logs + likelihood.model.space.log_jacobian(free)


def _of_distinct_rows(batch: Batch, rng: np.random.Generator) -> Density | None:
    """The same density, from one of each set of equal rows. A table of grades or outcomes may have few.

    Censored rows are left as they are, since the table does not hold their ends.
    """
    model = batch.model
    if (
        not isinstance(model, CurveModel)
        or model.latent_size
        or batch.has_tables
        or not batch.has_its_tables_data
    ):
        return None
    sets = model.data.frame.groupby(list(model.data.frame), sort=False).ngroup().to_numpy()
    _, firsts, counts = np.unique(sets, return_index=True, return_counts=True)
    if not len(model.names) <= len(firsts) <= (model.size - LEAST_REPEATS) / 2:
        return None
    distinct = FamilyLikelihood(model.only(np.isin(np.arange(model.size), firsts)))
    return lambda x, free: _fiducial(distinct, rng, x[:, firsts], free, repeats=torch.from_numpy(counts))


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
        data = x.expand(len(rows), *x.shape[1:]) if len(x) == 1 else x.index_select(0, datasets[rows])
        logs[rows] = function(data, space.from_free(points[rows]))
    return log_or_nothing(logs).view(free.shape[:2])


def _possible_start(batch: Batch, rng: Random) -> Tensor:
    """(D, p): the model's start or, where the data are impossible there, the result of a random search."""
    likelihood, x, space = _likelihood(batch), batch.data, batch.model.space

    def floored_log_likelihood(data: Tensor, theta: Tensor) -> Tensor:
        return total(log_or_nothing(likelihood.row_logs(data, theta)).clamp_min(IMPOSSIBLE))

    start = torch.stack([model.space.start for model in batch.models])
    for turn in range(SEARCHES):
        rows = (~total(likelihood.row_logs(x, start)).isfinite()).nonzero()[:, 0]
        if not len(rows):
            break
        scores = among(rng, rows).standard_normal((len(rows), CANDIDATES, start.shape[1]))
        shifts = (1 + turn / 2) * torch.from_numpy(scores)
        shifts[:, 0] = 0
        points = space.perturb(start[rows, None].expand_as(shifts), shifts)
        best = _in_batches(likelihood, x[rows], space.to_free(points), floored_log_likelihood).argmax(1)
        start[rows] = points[torch.arange(len(rows)), best]
    return start
