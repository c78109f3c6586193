"""Maximum likelihood for many data sets at once, inside the bounds, with one quantity held if asked.

Each step maximises the likelihood's quadratic expansion: H d = s - lambda a, where a is the gradient of the
held quantity and lambda keeps a'd = 0. Newton's method along H^-1 a then returns to the held value. A step
that fails is damped as in Levenberg-Marquardt. One that succeeds corrects the curvature along itself, which
is how the bend of the held surface is learnt. A fit whose gradient jumps goes on by the method of `kinks.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.numerics.bounds import Bounds
from deepfid.numerics.kinks import Iterate, follow_kinks
from deepfid.numerics.linalg import diagonal, dot, solve_definite
from deepfid.solve.likelihood.interface import Expansion, Likelihood, is_approximate

STEPS = 150  # a regular fit takes under ten; a bent valley or a runaway estimate may take this many
GAIN = 2e-5  # a step that promises less log likelihood is within 0.007 standard errors of the top
CREEP = 2e-4  # an estimate that runs away promises much and gains only this in a step
CREEP_ROOT = 1e-3  # or only adds this to the root of twice what it has climbed, which is what r sees
CREEPING_STEPS = 4  # so many in a row end the search; a single poor step does not
REACH = 0.95  # a step goes at most this share of the way to a bound, so theta stays strictly inside
LONGEST = 5.0  # a step is at most this many units, plus the way come so far times as much
NEAR = 1.0  # below this gain the likelihood is about quadratic, and a step measures its curvature
BEND = (0.2, 5.0)  # the limits of that correction, which must not hide what is left to gain
EASING, RAISING = 3.0, 4.0  # of the damping; easing faster would fail every other step in a bent valley
JUMP = 10.0  # a gradient that changes this many times faster than the curvature says has crossed a kink...
SHORT = 0.03  # ...if the step was within this many units, over which a smooth likelihood is quadratic
WORTHWHILE = 1e-3  # a smaller promise at such a jump may come from the error of a gradient by differences
RIDGE = 1e-13  # on a unit diagonal: keeps a singular information solvable
PINNED = 1e10  # on a unit diagonal: holds a coordinate at its limit
PINNING_ROUNDS = 6  # of choosing which coordinates those are; one is usual
RETURN_STEPS = 30  # of Newton's method, halvings included, back to the held value
RETURNED = 1e-6  # in the quantity's standard errors
DIFFERENCE = 1e-6  # the quantity's relative step; it is cheap, and may have a pole nearby
OFF_BOUND = 0.3  # in standard errors; a variance that starts at zero stays there, on a saddle
EDGE = 0.02  # in standard errors: a top this near to impossible values lies on the support's edge


class Constraint(NamedTuple):
    """Keeps quantity number `which` (N,) at `value` (N,). `function(theta, which)` gives it, as (N,)."""

    function: Callable[[Tensor, Tensor], Tensor]
    which: Tensor
    value: Tensor

    def only(self, rows: Tensor | slice) -> "Constraint":
        return Constraint(self.function, self.which[rows], self.value[rows])

    def is_plain(self, size: int) -> bool:
        """Whether only parameters are held, which come first among the quantities."""
        return not bool((self.which >= size).any())

    def gradient(self, theta: Tensor, standard_error: Tensor) -> Tensor:
        """(N, p), by central differences; one-sided where the quantity ends."""
        size = theta.shape[1]
        if self.is_plain(size):
            return torch.zeros_like(theta).scatter_(1, self.which[:, None], 1.0)
        step = DIFFERENCE * (theta.abs().clamp(DIFFERENCE * standard_error, standard_error)).maximum(
            DIFFERENCE * theta.abs()
        )
        points = torch.stack([theta[:, None] + step.diag_embed(), theta[:, None] - step.diag_embed()])
        which = self.which.repeat_interleave(size).repeat(2)
        ahead, behind = self.function(points.view(-1, size), which).view(2, -1, size)
        slopes = (ahead - behind) / diagonal(points[0] - points[1])
        if slopes.isfinite().all():
            return slopes
        here = self.function(theta, self.which)[:, None]
        return slopes.where(slopes.isfinite(), (ahead - here).where(ahead.isfinite(), here - behind) / step)


class Maximum(NamedTuple):
    """A row for each data set."""

    theta: Tensor
    log: Tensor  # minus infinity if the start cannot give the data
    information: Tensor
    noise: Tensor
    multiplier: (
        Tensor  # the score along the held quantity in standard errors: its sign says where the top lies
    )
    converged: Tensor  # whether the likelihood is level here, but for the bounds, its kinks and what is held
    finished: Tensor  # level, or no step gains any more: an edge, or an estimate that runs away

    def only(self, rows: Tensor | slice) -> "Maximum":
        return Maximum(*(field[rows] for field in self))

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
    creeping: Tensor
    climbed: Tensor
    kinked: Tensor

    def only(self, kept: Tensor) -> "_Search":
        return _Search(*(value.index_select(0, kept) for value in vars(self).values()))


def maximise(
    likelihood: Likelihood,
    data: Tensor,
    start: Tensor,
    standard_error: Tensor,
    constraint: Constraint | None = None,
    noise: Tensor | None = None,
) -> Maximum:
    """Climb from `start` (N, p), where `constraint` is already met. `standard_error` (N, p) may be rough."""
    space, first = likelihood.model.space, likelihood.expand(data, start, standard_error, noise)
    zeros, no = torch.zeros_like(first.log), torch.zeros(len(data), dtype=torch.bool)
    fields = start, first.log, first.information, first.noise, zeros, no, no
    found = Maximum(*(field.clone() for field in fields))
    work = _Search(
        torch.arange(len(data)), data, start, standard_error, start, *first, zeros, zeros, zeros, no
    )
    stalled: list[_Search] = []
    expects_kinks = likelihood.model.noise.has_kink
    if not (usable := _usable(first)).all():
        work = work.only(usable.nonzero()[:, 0])
    for remaining in reversed(range(STEPS)):
        if not len(work.rows):
            break
        held = None if constraint is None else constraint.only(work.rows)
        normal = None if held is None else held.gradient(work.theta, work.standard_error)
        step, gain, multiplier = _propose(work, space, normal, 0 * work.damping)
        converged, worthwhile = gain.abs() < GAIN, gain > WORTHWHILE
        damped = (work.damping > 0).nonzero()[:, 0]
        if len(damped):
            some = None if normal is None else normal[damped]
            step[damped], gain[damped], _ = _propose(work.only(damped), space, some, work.damping[damped])
        stuck = (
            ~(gain.abs() >= GAIN / 100) | (work.creeping >= CREEPING_STEPS) | (work.kinked & expects_kinks)
        )
        ended = ((converged | stuck) if remaining else torch.ones_like(converged)).nonzero()[:, 0]
        if len(ended):
            state, rows = (work.theta, work.log, work.information, work.noise, multiplier), work.rows[ended]
            for whole, part in zip(found, (*state, converged, converged | stuck), strict=True):
                whole.index_copy_(0, rows, part.index_select(0, ended))
            if len(on_kink := ended[(~converged if expects_kinks else work.kinked & worthwhile)[ended]]):
                stalled.append(work.only(on_kink))
            if len(ended) == len(converged):
                break
            kept = torch.ones_like(converged).index_fill(0, ended, False).nonzero()[:, 0]
            work, step, held = work.only(kept), step[kept], held and held.only(kept)
        if len(work.rows):
            _try_step(work, likelihood, step, held)
    if stalled:
        work = _Search(*map(torch.cat, zip(*(vars(part).values() for part in stalled), strict=True)))
        for whole, part in zip(
            found, _past_kinks(work, likelihood, constraint and constraint.only(work.rows)), strict=True
        ):
            whole.index_copy_(0, work.rows, part)
    return found


def project(
    constraint: Constraint, theta: Tensor, information: Tensor, standard_error: Tensor, space: Bounds
) -> Tensor:
    """The points (N, p) with the held value that lie nearest in this information; NaN if none is found."""
    theta, miss = theta.clone(), constraint.value - constraint.function(theta, constraint.which)
    rounding = 4 * torch.finfo(theta.dtype).eps * constraint.value.abs()
    rows = (~(miss.abs() <= rounding)).nonzero()[:, 0]
    share = torch.ones_like(miss[rows])
    for _ in range(RETURN_STEPS):
        if not len(rows):
            break
        own, here = constraint.only(rows), theta[rows]
        normal = own.gradient(here, standard_error[rows])
        matrix, scale = _scaled(information[rows], standard_error[rows])
        # A parameter that is all but on a bound is left there, unless it is the only one that can help.
        room = (here - space.lower).minimum(space.upper - here)
        diagonal(matrix).add_((RETURNED**0.5 / (room * scale)).clamp(max=PINNED**0.5) ** 2)
        direction = solve_definite(matrix, (normal / scale)[..., None])[0][..., 0] / scale
        variance = dot(direction, normal)
        step = direction * (share * miss[rows] / variance)[:, None]
        ahead = here + step.clamp(*(REACH * (end - here) for end in (space.lower, space.upper)))
        left = own.value - own.function(ahead, own.which)
        better = left.abs() < miss[rows].abs()
        theta[rows], miss[rows] = ahead.where(better[:, None], here), left.where(better, miss[rows])
        share = torch.where(better, (2 * share).clamp(max=1), share / 3)
        going = ~(miss[rows].abs() <= RETURNED * variance.sqrt() + rounding[rows])
        rows, share = rows[going], share[going]
    return theta.index_fill(0, rows, torch.nan)


def off_bounds(space: Bounds, theta: Tensor, standard_error: Tensor) -> Tensor:
    """theta as a start: moved a little way in from any bound that it lies on."""
    room = (OFF_BOUND * standard_error).minimum((space.upper - space.lower) / 4)
    return theta.clamp(space.lower + room, space.upper - room)


def is_peak(likelihood: Likelihood, data: Tensor, mle: Maximum, standard_error: Tensor) -> Tensor:
    """(N,): false where the likelihood is cut off at its highest, as at the least of shifted lifetimes."""
    steps = (EDGE * standard_error).diag_embed()
    around = mle.theta[:, None] + torch.cat([steps, -steps], 1)
    found, rows = mle.log.isfinite(), (~mle.converged).nonzero()[:, 0]
    if len(rows):
        owners, around = rows.repeat_interleave(around.shape[1]), around[rows].flatten(0, 1)
        possible = likelihood.expand(data[owners], around, standard_error[owners]).log.isfinite()
        space = likelihood.model.space
        past_bound = ((around < space.lower) | (around > space.upper)).any(1)
        found[rows] &= (possible | past_bound).view(len(rows), -1).all(1)
    return found


def inverse_root(information: Tensor, standard_error: Tensor) -> Tensor:
    """R (N, p, p) with R R' the inverse information: theta + R u has u in standard errors."""
    matrix, scale = _scaled(information, standard_error)
    lower, failed = torch.linalg.cholesky_ex(matrix)
    root = torch.linalg.solve_triangular(lower.mT, torch.diag_embed(torch.ones_like(scale)), upper=True)
    return (root / scale[..., None]).where((failed == 0)[:, None, None], torch.nan)


def _usable(at: Expansion) -> Tensor:
    return (at.log + at.score.sum(1) + at.information.sum((1, 2))).isfinite()


def _scaled(information: Tensor, standard_error: Tensor) -> tuple[Tensor, Tensor]:
    """The information with a unit diagonal, and the scale that made it so."""
    scale = (diagonal(information) + (RIDGE / standard_error) ** 2).sqrt()
    matrix = information / (scale[:, None] * scale[:, :, None])
    diagonal(matrix).fill_(1 + RIDGE)
    return matrix, scale


def _propose(work: _Search, space: Bounds, normal: Tensor | None, damping: Tensor) -> tuple[Tensor, ...]:
    """The step, the gain that it promises, and the pull of the held quantity."""
    matrix, scale = _scaled(work.information, work.standard_error)
    diagonal(matrix).add_(damping[:, None])
    score, normal = work.score / scale, None if normal is None else normal / scale
    longest = LONGEST * (work.standard_error + (work.theta - work.start).abs())
    least = (REACH * (space.lower - work.theta)).maximum(-longest) * scale
    most = (REACH * (space.upper - work.theta)).minimum(longest) * scale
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
        some = None if normal is None else normal[rows]
        step[rows], multiplier[rows] = _solve(
            matrix[rows] + stiffness.diag_embed(), score[rows] + limits, some
        )
    step = step.clamp(least, most) / scale
    return step, dot(step, work.score - dot(work.information, step[:, None]) / 2), multiplier


def _solve(matrix: Tensor, score: Tensor, normal: Tensor | None) -> tuple[Tensor, Tensor]:
    if normal is None:
        return solve_definite(matrix, score[..., None])[0][..., 0], torch.zeros_like(score[:, 0])
    free, across = solve_definite(matrix, torch.stack([score, normal], 2))[0].unbind(2)
    rise, variance = dot(normal, free), dot(normal, across)
    return free - across * (rise / variance)[:, None], rise / variance.sqrt()


def _step_to(
    work: _Search, likelihood: Likelihood, step: Tensor, constraint: Constraint | None
) -> tuple[Tensor, Expansion]:
    """The point after a step and the return to the held value. Its log is minus infinity if that failed."""
    theta = work.theta + step
    if constraint is not None and constraint.is_plain(theta.shape[1]):
        theta.scatter_(1, constraint.which[:, None], constraint.value[:, None])
    elif constraint is not None:
        theta = project(constraint, theta, work.information, work.standard_error, likelihood.model.space)
    reached = theta.isfinite().all(1)
    theta = theta.where(reached[:, None], work.theta)
    narrow = diagonal(work.information).rsqrt().minimum(work.standard_error)
    ahead = likelihood.expand(work.data, theta, narrow, work.noise)
    return theta, ahead._replace(log=ahead.log.where(reached & _usable(ahead), -torch.inf))


def _try_step(work: _Search, likelihood: Likelihood, step: Tensor, constraint: Constraint | None) -> None:
    theta, ahead = _step_to(work, likelihood, step, constraint)
    gained, bend = ahead.log - work.log, dot(step, dot(work.information, step[:, None]))
    better = gained > 0
    if likelihood.model.noise.has_kink:
        jumped = ~better & (bend < NEAR)
    elif is_approximate(likelihood):  # Its errors would pass for jumps.
        jumped = torch.zeros_like(better)
    else:
        short = (step.abs() < SHORT * work.standard_error).all(1)
        jumped = short & (dot(step, work.score - ahead.score) > JUMP * bend)
    work.kinked = work.kinked | (jumped & (gained > -NEAR))
    # What the curvature along this step would have had to be, as a multiple of the expected.
    factor = 2 * (dot(step, work.score) - gained) / bend
    image = dot(ahead.information, step[:, None])
    weight = ((factor.clamp(*BEND) - 1) * (gained < NEAR) / dot(image, step)).nan_to_num(0, 0, 0)
    information = torch.addcmul(ahead.information, (weight[:, None] * image)[:, :, None], image[:, None])
    # Less damping than the step's own curvature would not shorten it.
    raised = (
        (RAISING * work.damping).maximum(bend / dot(step * step, diagonal(work.information))).clamp_min(RIDGE)
    )
    work.damping = torch.where(better, work.damping / EASING, raised.nan_to_num(1))
    work.climbed = work.climbed + gained.where(better, 0.0)
    work.creeping = torch.where(
        better, (work.creeping + 1) * (gained < CREEP + CREEP_ROOT * (2 * work.climbed).sqrt()), work.creeping
    )
    worse = (~better).nonzero()[:, 0]
    for name, new in (ahead._asdict() | {"theta": theta, "information": information}).items():
        setattr(work, name, new.index_copy(0, worse, getattr(work, name)[worse]) if len(worse) else new)


def _past_kinks(work: _Search, likelihood: Likelihood, constraint: Constraint | None) -> Maximum:
    """The maxima of the fits that stalled on a kink."""
    space = likelihood.model.space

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
