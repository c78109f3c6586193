"""Maximum likelihood for many data sets at once, inside the bounds, with one quantity constrained if asked.

Each step maximises the likelihood's quadratic expansion: H d = s - lambda a, where a is the gradient of the
constrained quantity (`normal`) and the multiplier lambda keeps a'd = 0. Newton's method along H^-1 a then
restores the constraint. A step that fails is damped as in Levenberg-Marquardt. One that succeeds corrects the
curvature along its own direction, which accounts for the curvature of the constraint. A fit whose gradient
jumps goes on by the method of `kinks.py`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from deepfid.base.budget import spend
from deepfid.base.progress import stage, tick
from deepfid.likelihood.cost import RETURN_SECONDS, of_solver, step_seconds
from deepfid.likelihood.interface import Expansion, Likelihood
from deepfid.likelihood.walls import CLEARANCE, Walls
from deepfid.numerics.bounds import Bounds
from deepfid.numerics.kinks import Iterate, follow_kinks
from deepfid.numerics.linalg import diagonal, dot, solve_definite

STEPS = 150  # a regular fit takes under ten; a curved valley or a diverging estimate may take this many
GAIN = 2e-5  # a step that promises less log likelihood is within 0.007 standard errors of the maximum
PRECISE = 1e-10  # in place of that, for an estimate that is shown: within 0.00002 standard errors
CREEP = 2e-4  # a step creeps if it gains less than this, as those of a diverging estimate do...
CREEP_ROOT = 1e-3  # ...or adds less than this to sqrt(2 * total gain), the scale of the likelihood root r
CREEPING_STEPS = 4  # so many in a row end the search; a single poor step does not
REACH = 0.95  # a step goes at most this share of the way to a bound, so theta stays strictly inside
LONGEST = 5.0  # a step is at most this many times the standard error plus the distance from the start
NEAR = 1.0  # below this gain the likelihood is about quadratic, and a step measures its curvature
CURVATURE_FACTORS = (0.2, 5.0)  # limit the correction of the curvature, lest it hide what is left to gain
EASING, RAISING = 3.0, 4.0  # factors on the damping; easing faster fails every other step in a curved valley
JUMP = 10.0  # a gradient that changes this many times faster than the curvature says has crossed a kink...
SHORT = 0.03  # ...if the step was within this many standard errors, where a smooth likelihood is quadratic
WORTHWHILE = 1e-3  # a smaller promised gain at such a jump may be the error of a gradient by differences
RIDGE = 1e-13  # added to a unit diagonal, to keep a singular information solvable
PINNED = 1e10  # added to a unit diagonal, to pin a coordinate at its limit
PINNING_ROUNDS = 6  # of choosing which coordinates to pin; one is usual
RETURN_STEPS = 30  # of Newton's method to restore the constraint, with the refused ones
RETURN_DAMPING, RETURN_RAISING = (1e-2, 1.0), 10.0  # of such a step, after one that did not halve the gap
RETURNED = 1e-6  # the tolerance of the constraint, in the quantity's standard errors
OFF_BOUND = 0.3  # in standard errors; a variance that starts at zero stays there, on a saddle
EDGE = 0.02  # in standard errors: a maximum this near to impossible values lies on the support's edge


class Quantity(Protocol):
    """Numbered functions of the parameters. The first p are the parameters themselves."""

    def __call__(self, theta: Tensor, which: Tensor) -> Tensor:
        """(N,): quantity number `which[i]` at `theta[i]`."""

    def gradient(self, theta: Tensor, which: Tensor, standard_error: Tensor) -> Tensor:
        """(N, p). `standard_error` (N, p) is a rough standard error, which sizes any differences."""


class Constraint(NamedTuple):
    """Keeps quantity number `which` (N,) at `value` (N,)."""

    function: Quantity
    which: Tensor
    value: Tensor

    def only(self, rows: Tensor | slice) -> "Constraint":
        return Constraint(self.function, self.which[rows], self.value[rows])

    def is_plain(self, size: int) -> bool:
        """Whether only parameters are constrained. They are the first `size` quantities."""
        return not bool((self.which >= size).any())

    def gradient(self, theta: Tensor, standard_error: Tensor) -> Tensor:
        if self.is_plain(theta.shape[1]):
            return torch.zeros_like(theta).scatter_(1, self.which[:, None], 1.0)
        return self.function.gradient(theta, self.which, standard_error)


class Maximum(NamedTuple):
    """A row for each data set."""

    theta: Tensor
    log: Tensor  # minus infinity if the start cannot give the data
    information: Tensor
    noise: Tensor
    # The score along the constrained quantity, in standard errors. Its sign points to the free maximum.
    multiplier: Tensor
    converged: Tensor  # whether the gradient vanishes here, allowing for bounds, kinks and the constraint
    finished: Tensor  # converged, or no step gains any more: at an edge, or as an estimate diverges

    def only(self, rows: Tensor | slice) -> "Maximum":
        return Maximum(*(field[rows] for field in self))

    @classmethod
    def joined(cls, parts: Iterable["Maximum"]) -> "Maximum":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def or_better(self, rows: Tensor, other: "Maximum") -> "Maximum":
        """These fits, with those of `other`, which is for `rows`, wherever it is clearly higher."""
        better = other.log > self.log[rows] + GAIN
        return Maximum(*(a.index_copy(0, rows[better], b[better]) for a, b in zip(self, other, strict=True)))


@dataclass
class _Search:
    """The fits that are still going on."""

    rows: Tensor
    data: Tensor
    start: Tensor
    standard_error: Tensor
    theta: Tensor
    log: Tensor
    score: Tensor
    information: Tensor
    noise: Tensor
    damping: Tensor
    creeping: Tensor  # successful steps in a row that gained almost nothing
    climbed: Tensor  # the log likelihood gained since the start
    kinked: Tensor  # whether a step has crossed a kink
    refused: Tensor  # whether the last step failed to gain

    def only(self, kept: Tensor) -> "_Search":
        return _Search(*(value.index_select(0, kept) for value in vars(self).values()))

    @classmethod
    def joined(cls, searches: list["_Search"]) -> "_Search":
        fields = zip(*(vars(search).values() for search in searches), strict=True)
        return cls(*map(torch.cat, fields))


@stage("maximum")
def maximise(
    likelihood: Likelihood,
    data: Tensor,
    start: Tensor,
    standard_error: Tensor,
    constraint: Constraint | None = None,
    noise: Tensor | None = None,
    tolerance: float = GAIN,
) -> Maximum:
    """Climb from `start` (N, p), where `constraint` is already met. `standard_error` (N, p) may be rough."""
    spend(step_seconds(likelihood, len(data)))
    if (space := likelihood.bounds).margins is not None:
        start = _within_walls(space, start, standard_error, constraint)
    first = likelihood.expand(data, start, standard_error, noise)
    zeros, false = torch.zeros_like(first.log), torch.zeros(len(data), dtype=torch.bool)
    fields = start, first.log, first.information, first.noise, zeros, false, false
    maximum = Maximum(*(field.clone() for field in fields))
    work = _Search(
        torch.arange(len(data)), data, start, standard_error, start, *first, zeros, zeros, zeros, false, false
    )
    stalled: list[_Search] = []
    expects_kinks = likelihood.model.noise.has_kink
    if not (usable := _usable(first)).all():
        work = work.only(usable.nonzero()[:, 0])
    for remaining in reversed(range(STEPS)):
        if not len(work.rows):
            break
        tick()
        row_constraint = None if constraint is None else constraint.only(work.rows)
        normal = None if row_constraint is None else row_constraint.gradient(work.theta, work.standard_error)
        step, gain, multiplier = _propose(work, space, normal, 0 * work.damping)
        converged, precise, worthwhile = gain.abs() < GAIN, gain.abs() < tolerance, gain > WORTHWHILE
        damped = (work.damping > 0).nonzero()[:, 0]
        if len(damped):
            normals = None if normal is None else normal[damped]
            step[damped], gain[damped], _ = _propose(work.only(damped), space, normals, work.damping[damped])
        no_gain = ~converged & ~(gain.abs() >= GAIN / 100)  # also where the gain is NaN
        settled = converged & (precise | work.refused)
        finished = settled | no_gain | (work.creeping >= CREEPING_STEPS) | (work.kinked & expects_kinks)
        ending = finished if remaining else torch.ones_like(finished)
        ended = ending.nonzero()[:, 0]
        if len(ended):
            state = Maximum(
                work.theta, work.log, work.information, work.noise, multiplier, converged, finished
            )
            _store(maximum, work.rows[ended], state.only(ended))
            on_kink = ~converged if expects_kinks else work.kinked & worthwhile
            if len(stalled_rows := ended[on_kink[ended]]):
                stalled.append(work.only(stalled_rows))
            if len(ended) == len(ending):
                break
            kept = (~ending).nonzero()[:, 0]
            work, step = work.only(kept), step[kept]
            row_constraint = row_constraint and row_constraint.only(kept)
        if len(work.rows):
            _try_step(work, likelihood, step, row_constraint)
    if stalled:
        work = _Search.joined(stalled)
        _store(maximum, work.rows, _past_kinks(work, likelihood, constraint and constraint.only(work.rows)))
    return maximum


def project(
    constraint: Constraint, theta: Tensor, information: Tensor, standard_error: Tensor, space: Bounds
) -> Tensor:
    """The nearest points (N, p) that meet the constraint, in the information's metric; NaN on failure."""
    theta, violation = theta.clone(), constraint.value - constraint.function(theta, constraint.which)
    rounding = 4 * torch.finfo(theta.dtype).eps * constraint.value.abs()
    rows = (~(violation.abs() <= rounding)).nonzero()[:, 0]
    share, damping = torch.ones_like(violation[rows]), torch.zeros_like(violation)
    for _ in range(RETURN_STEPS):
        if not len(rows):
            break
        spend(RETURN_SECONDS)
        row_constraint, here = constraint.only(rows), theta[rows]
        normal = row_constraint.gradient(here, standard_error[rows])
        matrix, scale = _scaled(information[rows], standard_error[rows])
        # A parameter that is all but on a bound is left there, unless it is the only one that can help.
        room = (here - space.lower).minimum(space.upper - here)
        diagonal(matrix).add_(
            (RETURNED**0.5 / (room * scale)).clamp(max=PINNED**0.5) ** 2 + damping[rows, None]
        )
        direction = solve_definite(matrix, (normal / scale)[..., None])[0][..., 0] / scale
        variance = dot(direction, normal)
        step = direction * (share * violation[rows] / variance)[:, None]
        ahead = here + step.clamp(*(REACH * (end - here) for end in (space.lower, space.upper)))
        new_violation = row_constraint.value - row_constraint.function(ahead, row_constraint.which)
        better = new_violation.abs() < violation[rows].abs()
        # In a bent valley the nearest point lies along it, where the quantity is far from linear.
        is_slow = ~(new_violation.abs() < violation[rows].abs() / 2)
        damping[rows] = (RETURN_RAISING * damping[rows]).clamp(*RETURN_DAMPING).where(is_slow, damping[rows])
        theta[rows] = ahead.where(better[:, None], here)
        violation[rows] = new_violation.where(better, violation[rows])
        share = torch.where(better, (2 * share).clamp(max=1), share / 3)
        active = ~(violation[rows].abs() <= RETURNED * variance.sqrt() + rounding[rows])
        rows, share = rows[active], share[active]
    return theta.index_fill(0, rows, torch.nan)


def off_bounds(space: Bounds, theta: Tensor, standard_error: Tensor) -> Tensor:
    """theta as a start: moved a little way in from any bound that it lies on."""
    room = (OFF_BOUND * standard_error).minimum((space.upper - space.lower) / 4)
    return theta.clamp(space.lower + room, space.upper - room)


def is_peak(likelihood: Likelihood, data: Tensor, mle: Maximum, standard_error: Tensor) -> Tensor:
    """(N,): false where the maximum lies on the support's edge, as a lifetime's threshold can."""
    steps = (EDGE * standard_error).diag_embed()
    around = mle.theta[:, None] + torch.cat([steps, -steps], 1)
    interior, rows = mle.log.isfinite(), (~mle.converged).nonzero()[:, 0]
    if len(rows):
        datasets, around = rows.repeat_interleave(around.shape[1]), around[rows].flatten(0, 1)
        possible = likelihood.expand(data[datasets], around, standard_error[datasets]).log.isfinite()
        space = likelihood.bounds
        past_bound = ((around < space.lower) | (around > space.upper)).any(1)
        interior[rows] &= (possible | past_bound).view(len(rows), -1).all(1)
    return interior


def inverse_root(information: Tensor, standard_error: Tensor) -> Tensor:
    """R (N, p, p) with R R' the inverse information: theta + R u has u in standard errors."""
    matrix, scale = _scaled(information, standard_error)
    lower, failed = torch.linalg.cholesky_ex(matrix)
    root = torch.linalg.solve_triangular(lower.mT, torch.diag_embed(torch.ones_like(scale)), upper=True)
    return (root / scale[..., None]).where((failed == 0)[:, None, None], torch.nan)


def _within_walls(
    space: Bounds, start: Tensor, standard_error: Tensor, constraint: Constraint | None
) -> Tensor:
    """A start that breaks a requirement is moved inside it, if the constraint allows."""
    walls, identity = Walls.at(space, start, 1 / standard_error), torch.ones_like(start).diag_embed()
    if not (outside := (walls.distances <= 0).any(1)).any():
        return start
    normal = None if constraint is None else constraint.gradient(start, standard_error) * standard_error
    pinned = walls.pinned(identity, 0 * start, CLEARANCE - walls.distances, partial(_step, normal=normal))
    moved = start + _step(*pinned, normal) * standard_error
    if constraint is not None:
        moved = project(constraint, moved, identity / standard_error[:, None] ** 2, standard_error, space)
    return moved.where((outside & space.contains(moved))[:, None], start)


def _store(maximum: Maximum, rows: Tensor, fits: Maximum) -> None:
    for whole, part in zip(maximum, fits, strict=True):
        whole.index_copy_(0, rows, part)


def _usable(at: Expansion) -> Tensor:
    return (at.log + at.score.sum(1) + at.information.sum((1, 2))).isfinite()


def _scaled(information: Tensor, standard_error: Tensor) -> tuple[Tensor, Tensor]:
    """The information with a unit diagonal, and the scale that made it so."""
    scale = (diagonal(information) + (RIDGE / standard_error) ** 2).sqrt()
    matrix = information / (scale[:, None] * scale[:, :, None])
    diagonal(matrix).fill_(1 + RIDGE)
    return matrix, scale


def _propose(work: _Search, space: Bounds, normal: Tensor | None, damping: Tensor) -> tuple[Tensor, ...]:
    """The step, the gain in log likelihood that it promises, and the constraint's multiplier."""
    matrix, scale = _scaled(work.information, work.standard_error)
    diagonal(matrix).add_(damping[:, None])
    score, normal = work.score / scale, None if normal is None else normal / scale
    longest = LONGEST * (work.standard_error + (work.theta - work.start).abs())
    least = (REACH * (space.lower - work.theta)).maximum(-longest) * scale
    most = (REACH * (space.upper - work.theta)).minimum(longest) * scale
    if space.margins is not None:
        walls = Walls.at(space, work.theta, scale)
        matrix, score = walls.pinned(matrix, score, -REACH * walls.distances, partial(_step, normal=normal))
    step, multiplier = _solve(matrix, score, normal)
    pinned = released = torch.zeros_like(step, dtype=torch.bool)
    # Pinning one coordinate at its limit can push another past its own, or draw it back inside.
    for remaining in reversed(range(PINNING_ROUNDS)):
        beyond = (step < least) | (step > most)
        releasing = pinned & ~beyond & ~released & (remaining > 1)
        rows = ((beyond & ~pinned) | releasing).any(1).nonzero()[:, 0]
        if not len(rows):
            break
        pinned, released = (pinned | beyond) & ~releasing, released | releasing
        stiffness = PINNED * pinned[rows].to(step.dtype)
        limits = stiffness * step[rows].clamp(least[rows], most[rows])
        normals = None if normal is None else normal[rows]
        step[rows], multiplier[rows] = _solve(
            matrix[rows] + stiffness.diag_embed(), score[rows] + limits, normals
        )
    step = step.clamp(least, most) / scale
    return step, dot(step, work.score - dot(work.information, step[:, None]) / 2), multiplier


def _step(matrix: Tensor, score: Tensor, normal: Tensor | None) -> Tensor:
    return _solve(matrix, score, normal)[0]


def _solve(matrix: Tensor, score: Tensor, normal: Tensor | None) -> tuple[Tensor, Tensor]:
    """The Newton step that is orthogonal to `normal`, and the standardised multiplier."""
    if normal is None:
        return solve_definite(matrix, score[..., None])[0][..., 0], torch.zeros_like(score[:, 0])
    free, across = solve_definite(matrix, torch.stack([score, normal], 2))[0].unbind(2)
    rise, variance = dot(normal, free), dot(normal, across)
    return free - across * (rise / variance)[:, None], rise / variance.sqrt()


def _step_to(
    work: _Search, likelihood: Likelihood, step: Tensor, constraint: Constraint | None
) -> tuple[Tensor, Expansion]:
    """The point after a step and a return to the constraint. Its log is minus infinity if that failed."""
    spend(step_seconds(likelihood, len(step)))
    theta = likelihood.model.stepped(work.theta, step)
    if constraint is not None and constraint.is_plain(theta.shape[1]):
        theta.scatter_(1, constraint.which[:, None], constraint.value[:, None])
    elif constraint is not None:
        theta = project(constraint, theta, work.information, work.standard_error, likelihood.bounds)
    reached = theta.isfinite().all(1)
    theta = theta.where(reached[:, None], work.theta)
    narrowest_error = diagonal(work.information).rsqrt().minimum(work.standard_error)
    ahead = likelihood.expand(work.data, theta, narrowest_error, work.noise)
    return theta, ahead._replace(log=ahead.log.where(reached & _usable(ahead), -torch.inf))


def _try_step(work: _Search, likelihood: Likelihood, step: Tensor, constraint: Constraint | None) -> None:
    """Take the steps that gain, and update the damping, the information and the record of kinks."""
    theta, ahead = _step_to(work, likelihood, step, constraint)
    gained = ahead.log - work.log
    better = gained > 0
    work.refused, information = ~better, ahead.information
    if not likelihood.newton or not (constraint is None or constraint.is_plain(step.shape[1])):
        curvature = dot(step, dot(work.information, step[:, None]))
        work.kinked = work.kinked | _has_crossed_kink(work, likelihood, step, ahead, curvature)
        information = _corrected(information, step, 2 * (dot(step, work.score) - gained) / curvature, gained)
    work.climbed = work.climbed + gained.where(better, 0.0)
    crept = gained < CREEP + CREEP_ROOT * (2 * work.climbed).sqrt()
    work.creeping = torch.where(better, (work.creeping + 1).where(crept, 0.0), work.creeping)
    damping, reached = work.damping / EASING, ahead._asdict() | {"theta": theta, "information": information}
    if len(worse := work.refused.nonzero()[:, 0]):
        damping[worse] = _raised(work.damping[worse], work.information[worse], step[worse])
        reached = {
            name: new.index_copy(0, worse, getattr(work, name)[worse]) for name, new in reached.items()
        }
    vars(work).update(reached, damping=damping)


def _has_crossed_kink(
    work: _Search, likelihood: Likelihood, step: Tensor, ahead: Expansion, curvature: Tensor
) -> Tensor:
    gained = ahead.log - work.log
    if likelihood.model.noise.has_kink:
        jumped = work.refused & (curvature < NEAR)
    elif not likelihood.exact or of_solver(likelihood.model):  # Numerical errors would look like kinks.
        jumped = torch.zeros_like(work.refused)
    else:
        short = (step.abs() < SHORT * work.standard_error).all(1)
        jumped = short & (dot(step, work.score - ahead.score) > JUMP * curvature)
    return jumped & (gained > -NEAR)


def _corrected(information: Tensor, step: Tensor, factor: Tensor, gained: Tensor) -> Tensor:
    """A rank-one update scales the curvature along the step by `factor`, to match the gain that was seen."""
    image = dot(information, step[:, None])
    correction = (factor.clamp(*CURVATURE_FACTORS) - 1) * (gained < NEAR)
    weight = (correction / dot(image, step)).nan_to_num(0, 0, 0)
    return torch.addcmul(information, (weight[:, None] * image)[:, :, None], image[:, None])


def _raised(damping: Tensor, information: Tensor, step: Tensor) -> Tensor:
    """The damping after a failed step. Less than the step's own curvature would not shorten it."""
    least_useful = dot(step, dot(information, step[:, None])) / dot(step * step, diagonal(information))
    return (RAISING * damping).maximum(least_useful).clamp_min(RIDGE).nan_to_num(1)


def _past_kinks(work: _Search, likelihood: Likelihood, constraint: Constraint | None) -> Maximum:
    """The maxima of the fits that stalled on a kink."""
    space = likelihood.bounds

    def normal_at(rows: Tensor, theta: Tensor) -> Tensor | None:
        return (
            None if constraint is None else constraint.only(rows).gradient(theta, work.standard_error[rows])
        )

    def point_at(rows: Tensor, theta: Tensor, at: Expansion) -> Iterate:
        gradient = at.score
        if (normal := normal_at(rows, theta)) is not None:
            across = normal * work.standard_error[rows].square()
            gradient = gradient - normal * (dot(across, gradient) / dot(across, normal))[:, None]
        return Iterate(theta, at.log, gradient, at.noise)

    def direction(rows: Tensor, here: Iterate, curvature: Tensor) -> Tensor:
        search = replace(work.only(rows), theta=here.theta, score=here.gradient, information=curvature)
        return _propose(search, space, normal_at(rows, here.theta), 0 * here.log)[0]

    def visit(rows: Tensor, here: Iterate, step: Tensor) -> Iterate:
        search = replace(work.only(rows), theta=here.theta, noise=here.noise)
        step = step.clamp(REACH * (space.lower - here.theta), REACH * (space.upper - here.theta))
        return point_at(rows, *_step_to(search, likelihood, step, constraint and constraint.only(rows)))

    every = torch.arange(len(work.rows))
    start = point_at(every, work.theta, Expansion(work.log, work.score, work.information, work.noise))
    best, finished = follow_kinks(start, work.information, direction, visit)
    # The curvature that was learnt is that of the kinks, and says nothing of the standard errors.
    work = replace(work, theta=best.theta, noise=best.noise)
    theta, final = _step_to(work, likelihood, 0 * best.theta, None)
    _, gain, multiplier = _propose(
        replace(work, score=final.score, information=final.information),
        space,
        normal_at(every, theta),
        0 * work.log,
    )
    flat = gain.abs() < GAIN
    # On a kink the gradient is that of either side, so its sign does not say where the maximum lies.
    converged = flat | (finished & likelihood.model.noise.has_kink)
    return Maximum(
        theta, best.log, final.information, best.noise, multiplier.where(flat, 0.0), converged, finished
    )
