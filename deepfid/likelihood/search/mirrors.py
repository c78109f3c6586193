"""Of the parameter values that draw one and the same curve, those that a person would have written."""

import math

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.formula.syntax.tree import names
from deepfid.likelihood.locating.relabel import copies
from deepfid.likelihood.search.projection import Projection

_SAME = 1e-9  # of the curve's size: above the rounding of a phase of thousands of radians
_PASSES = 6  # each makes one move, and a sum of three waves can need as many
_MOST_PARAMETERS = 16  # the moves grow as the square of their number
_DRAWN = Budget(1_000_000)  # values of the copies' curves at once, to bound memory
_SLIGHT = 1e-3  # makes the later preferences mere tie-breaks


def plainest(problem: Projection, theta: Tensor, datasets: Tensor, start: Tensor) -> Tensor:
    """The copy of each theta (N, p) that is nearest to `start`, which is NaN where none is given.

    Failing that it has few minus signs, small phases, and its larger terms first in the order of the text.
    """
    if theta.shape[1] > _MOST_PARAMETERS:
        return theta
    theta, curves, rows = theta.clone(), problem.curve(theta, datasets), torch.arange(len(theta))
    for _ in range(_PASSES):
        trials = _trials(problem, theta[rows], datasets[rows], start)
        penalty = awkwardness(problem, trials, start)
        # Only the curves of plainer copies need be computed, and as a rule there are few.
        is_plainer = (penalty < penalty[:, :1]) & problem.space.contains(trials)
        kept = torch.full_like(penalty, math.inf)
        for pairs in is_plainer.nonzero().split(_DRAWN.items(curves.shape[1])):
            pair, points = pairs.unbind(1), rows[pairs[:, 0]]
            gaps = (problem.curve(trials[pair], datasets[points]) - curves[points]).abs().amax(1)
            kept[pair] = penalty[pair].where(gaps <= _SAME * curves[points].abs().amax(1), math.inf)
        least, best = kept.min(1)
        moved = least.isfinite().nonzero()[:, 0]
        if not len(moved):
            break
        rows = rows[moved]
        theta[rows] = trials[moved, best[moved]]
    return theta


def distance(theta: Tensor, start: Tensor) -> Tensor:
    """For each theta (..., p), free of units, over the parameters that have a start."""
    return ((theta - start).abs() / (theta.abs() + start.abs())).nan_to_num(0).sum(-1)


def awkwardness(problem: Projection, theta: Tensor, start: Tensor) -> Tensor:
    """A penalty for each theta (..., p), which ranks copies as `plainest` describes.

    A phase within half a turn is better than a positive one beyond it.
    """
    far = distance(theta, start)
    theta = theta.where(~_is_baseline(problem), 1.0)[..., problem.written]
    sizes = theta.abs().clamp_min(torch.finfo(theta.dtype).tiny).log()
    place = torch.linspace(1, 0, theta.shape[-1], dtype=theta.dtype)
    signs = (theta < 0).double() @ (1 + place / 2) + 2 * (theta.abs() > math.pi).sum(-1)
    return far + _SLIGHT * (signs - _SLIGHT * (sizes @ place))


def _trials(problem: Projection, theta: Tensor, datasets: Tensor, start: Tensor) -> Tensor:
    """(N, C, p): theta itself, and then all that might draw the same curve."""
    written = torch.tensor(problem.written)
    permuted = copies(theta[:, written])[..., written.argsort()]
    reflected = _reflected(problem, theta, datasets, start)
    return torch.cat([theta[:, None], permuted, _phase_shifted(theta), reflected], 1)


def _is_baseline(problem: Projection) -> Tensor:
    """(p,): linear parameters that no searched one multiplies. A mirror image shifts them, to either sign."""
    terms, searched = problem.form.terms, set(problem.searched)
    return torch.tensor([name in terms and searched.isdisjoint(names(terms[name])) for name in problem.names])


def _reflected(problem: Projection, theta: Tensor, datasets: Tensor, start: Tensor) -> Tensor:
    """(N, C, p): copies of the searched parameters, with the linear ones solved for afresh.

    So base + c*logistic(k*x) becomes (base + c) - c*logistic(-k*x). NaN where every sign is as expected.
    """
    size = len(problem.searched)
    wrong_sign = ((theta * start.nan_to_num(1) < 0) & ~_is_baseline(problem)).any(1).nonzero()[:, 0]
    if not (size and problem.solved and len(wrong_sign)):
        return theta.new_empty(len(theta), 0, theta.shape[1])
    searched, each = theta[:, None, :size], torch.eye(size, dtype=torch.bool)
    # One negated and another inverted, as k and b are in 1/(1 + b*exp(-k*x)).
    inverted = torch.where(each, searched.reciprocal()[:, None], searched.where(~each, -searched)[:, :, None])
    moved = torch.cat([copies(searched[:, 0]), -searched, inverted[:, ~each]], 1)
    trials = theta.new_full((*moved.shape[:2], theta.shape[1]), math.nan)
    values_each = moved.shape[1] * problem.stack.response.shape[1] * len(problem.solved)
    for rows in wrong_sign.split(_DRAWN.items(values_each)):
        trials[rows] = problem.solve(moved[rows], datasets[rows, None])[0]
    return trials


def _phase_shifted(theta: Tensor) -> Tensor:
    """(N, C, p): each parameter taken for a phase, moved by whole or half turns, with at most one negated."""
    is_phase = torch.eye(theta.shape[1], dtype=torch.bool)
    theta = theta[:, None]
    negated = torch.cat([theta, theta.where(~is_phase, -theta)], 1)
    angles = torch.cat([theta, -theta, theta + math.pi, math.pi - theta], 1)
    wrapped = torch.remainder(angles + math.pi, 2 * math.pi) - math.pi
    return torch.where(is_phase, wrapped[:, :, None, None], negated[:, None, :, None]).flatten(1, 3)
