"""Of the parameter values that draw one and the same curve, those that a person would have written."""

import math

import torch
from torch import Tensor

from deepfid.solve.relabel import copies
from deepfid.solve.search.projection import Projection

_SAME = 1e-9  # of the curve's size: above the rounding of a phase of thousands of radians
_PASSES = 6  # each makes one move, and a sum of three waves can need as many
_MOST_PARAMETERS = 16  # the moves grow as the square of their number
_SLIGHT = 1e-3  # makes the later preferences mere tie-breaks


def plainest(problem: Projection, theta: Tensor, start: Tensor, written: list[int]) -> Tensor:
    """The copy of theta (p,) that is nearest to `start`, which is NaN where none is given.

    Failing that it has few minus signs, small phases, and its larger terms first in the `written` order.
    """
    if len(theta) > _MOST_PARAMETERS:
        return theta
    curve, back = problem.curve(theta[None]), torch.tensor(written).argsort()
    for _ in range(_PASSES):
        trials = torch.cat([theta[None], copies(theta[written])[:, back], _turned(theta)])
        same = (problem.curve(trials) - curve).abs().amax(1) <= _SAME * curve.abs().max()
        trials = torch.cat([theta[None], trials[same & problem.space.contains(trials)]])
        best = int(awkwardness(trials[:, written], start[written]).argmin())
        if best == 0:
            break
        theta = trials[best]
    return theta


def awkwardness(theta: Tensor, start: Tensor) -> Tensor:
    """For each row of theta (N, p). A phase within half a turn is better than a positive one beyond it."""
    far = ((theta - start).abs() / (theta.abs() + start.abs())).nan_to_num(0).sum(1)
    sizes = theta.abs().clamp_min(torch.finfo(theta.dtype).tiny).log()
    place = torch.linspace(1, 0, theta.shape[1], dtype=theta.dtype)
    signs = (theta < 0).double() @ (1 + place / 2) + 2 * (theta.abs() > math.pi).sum(1)
    return far + _SLIGHT * (signs - _SLIGHT * (sizes @ place))


def _turned(theta: Tensor) -> Tensor:
    """Each parameter taken for a phase: moved by whole or half turns, with at most one other negated."""
    size = len(theta)
    own = torch.eye(size, dtype=torch.bool)
    negated = torch.cat([theta[None], theta.where(~own, -theta)])
    angles = torch.stack([theta, -theta, theta + math.pi, math.pi - theta])
    wrapped = torch.remainder(angles + math.pi, 2 * math.pi) - math.pi
    return torch.where(own, wrapped[:, None, None], negated[None, :, None]).reshape(-1, size)
