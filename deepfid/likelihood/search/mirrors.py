"""Of the parameter values that draw one and the same curve, those that a person would have written.

The searched parameters are negated, exchanged or shifted, and the linear ones are solved for to restore the
curve. So base + c*logistic(-k*x) becomes (base + c) - c*logistic(k*x).
"""

import math

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.formula.syntax.tree import Call, names, nodes
from deepfid.likelihood.locating.relabel import copies
from deepfid.likelihood.search.projection import Projection, squares

_SAME = 1e-9  # of the curve's size: above the rounding of a phase of thousands of radians
_PASSES = 6  # each makes one move, and a sum of three waves can need as many
_MOST_PARAMETERS = 16  # that are searched: the moves grow as the square of their number
_DRAWN = Budget(1_000_000)  # values of the copies' curves at once, to bound memory
_PERIODIC = ("sin", "cos", "tan")
_SLIGHT = 1e-3  # makes the later preferences mere tie-breaks


def plainest(problem: Projection, theta: Tensor, datasets: Tensor, start: Tensor) -> Tensor:
    """The copy of each theta (N, p) that is nearest to `start`, which is NaN where none is given.

    Failing that it has few minus signs, small phases, and its larger terms first in the order of the text.
    """
    if not (len(theta) and 0 < len(problem.searched) <= _MOST_PARAMETERS):
        return theta
    theta, rows = theta.clone(), torch.arange(len(theta))
    for _ in range(_PASSES):
        images = _mirror_images(problem, theta[rows], datasets[rows])
        least, best = awkwardness(problem, images, start).where(images.isfinite().all(2), math.inf).min(1)
        plainer = least < awkwardness(problem, theta[rows], start) - _SAME
        rows = rows[plainer]
        if not len(rows):
            break
        theta[rows] = images[plainer, best[plainer]]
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


def _is_baseline(problem: Projection) -> Tensor:
    """(p,): linear parameters that no searched one multiplies. A mirror image shifts them, to either sign."""
    terms, searched = problem.form.terms, set(problem.searched)
    return torch.tensor([name in terms and searched.isdisjoint(names(terms[name])) for name in problem.names])


def _mirror_images(problem: Projection, theta: Tensor, datasets: Tensor) -> Tensor:
    """(N, C, p): theta after each move; NaN where that gives another curve or leaves the bounds."""
    moved, curves = _moves(problem, theta[:, : len(problem.searched)]), problem.curve(theta, datasets)
    rounding = _SAME**2 * squares(curves * problem.stack.precision[datasets])
    values_each = moved.shape[1] * curves.shape[1] * (len(problem.solved) + 1)
    images = []
    for rows in torch.arange(len(theta)).split(_DRAWN.items(values_each)):
        trials, gaps = problem.solve(moved[rows], datasets[rows, None], curves[rows, None])
        is_image = (gaps <= rounding[rows, None]) & problem.space.contains(trials)
        images.append(trials.where(is_image[..., None], math.nan))
    return torch.cat(images)


def _moves(problem: Projection, searched: Tensor) -> Tensor:
    """(N, C, s), from the searched parameters (N, s)."""
    row, each = searched[:, None], torch.eye(searched.shape[1], dtype=torch.bool)
    # One negated and another inverted, as k and b are in 1/(1 + b*exp(-k*x)).
    inverted = torch.where(each, row.reciprocal()[:, None], row.where(~each, -row)[:, :, None])
    moves = [copies(searched), -row, inverted[:, ~each]]
    if any(isinstance(node, Call) and node.function in _PERIODIC for node in nodes(problem.tree)):
        moves.append(_phase_shifted(searched))
    return torch.cat(moves, 1)


def _phase_shifted(theta: Tensor) -> Tensor:
    """(N, C, p): each parameter taken for a phase, moved by whole or half turns, with at most one negated."""
    is_phase = torch.eye(theta.shape[1], dtype=torch.bool)
    theta = theta[:, None]
    negated = torch.cat([theta, theta.where(~is_phase, -theta)], 1)
    angles = torch.cat([theta, -theta, theta + math.pi, math.pi - theta], 1)
    wrapped = torch.remainder(angles + math.pi, 2 * math.pi) - math.pi
    return torch.where(is_phase, wrapped[:, :, None, None], negated[:, None, :, None]).flatten(1, 3)
