"""Adaptive quadrature of many peaked integrands at once, in one or two dimensions.

Gauss-Hermite rules take a peak to be nearly normal. That of a group with no event is not: it is flat on one
side and ends in a cliff on the other. So this rule sends rays out from the mode, finds on each how far the
integrand reaches, and puts Gauss-Legendre nodes along that stretch.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

RAYS = {1: 2, 2: 10}  # by dimension
NODES_PER_RAY = {1: 8, 2: 6}
DROP = 12.0  # the fall in the log integrand at which a ray ends; beyond lies about 1e-6 of the integral
DROP_TOLERANCE = 0.5  # on log(fall / DROP), before a last correction
REACH_STEPS = 12  # a nearly normal peak takes one, and a cliff about five
LONGEST_STEP = math.log(3)  # in the logarithm of a ray's length, until its end is bracketed
INSIDE_BRACKET = 0.2  # a step keeps this share of the bracket from either end, so the bracket shrinks
TAIL_SCALE = 3.0  # in standard deviations: beyond this the nodes spread out, to suit a long tail

# The log integrands (S, n, K) at points (S, n, K, e), for some `rows` (n,) of the batch.
LogIntegrand = Callable[[Tensor, Tensor], Tensor]


class Rule(NamedTuple):
    """For N batches of K integrals: each is the sum over Q nodes of exp(log_weight + log integrand)."""

    nodes: Tensor  # (Q, N, K, e)
    log_weights: Tensor  # (Q, N, K)


def node_count(dimension: int) -> int:
    return RAYS[dimension] * NODES_PER_RAY[dimension]


def adaptive_rule(log_integrand: LogIntegrand, mode: Tensor, log_peak: Tensor, curvature: Tensor) -> Rule:
    """From each integrand's `mode` (N, K, e), and its log (N, K) and `curvature` (N, K, e, e) there.

    Neither the mode nor the curvature need be accurate: they only place the nodes.
    """
    dimension = mode.shape[2]
    rays, log_volume = _rays(curvature)
    reach = _reach(log_integrand, mode, log_peak, rays)
    shares, weights = (
        mode.new_tensor(part)[:, None, None] for part in legendre_rule(NODES_PER_RAY[dimension])
    )
    # The radius is TAIL_SCALE * sinh(t), with the nodes in t. Axes are (ray, node, N, K).
    end = (reach / TAIL_SCALE).asinh()[:, None]
    radius = TAIL_SCALE * (end * shares).sinh()
    weights = weights * end * TAIL_SCALE * (end * shares).cosh()
    if dimension == 2:
        weights = weights * radius * (2 * math.pi / RAYS[2])
    nodes = mode + radius[..., None] * rays[:, None]
    return Rule(nodes.flatten(0, 1), weights.log().flatten(0, 1) + log_volume)


@cache
def legendre_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _rays(curvature: Tensor) -> tuple[Tensor, Tensor]:
    """Steps (ray, N, K, e) of one standard deviation, and the log volume (N, K) of a cube of such steps."""
    first = curvature[..., 0, 0].sqrt()
    if curvature.shape[2] == 1:
        return torch.stack([-1 / first, 1 / first])[..., None], -first.log()
    # The Cholesky factor [[first, cross], [0, second]], inverted by hand: LAPACK takes one matrix at a time.
    cross = curvature[..., 0, 1] / first
    second = (curvature[..., 1, 1] - cross**2).sqrt()
    angles = first.new_tensor(np.arange(RAYS[2]) * (2 * math.pi / RAYS[2]))[:, None, None]
    across = angles.sin() / second
    return torch.stack([(angles.cos() - cross * across) / first, across], 3), -(first * second).log()


def _reach(log_integrand: LogIntegrand, mode: Tensor, log_peak: Tensor, rays: Tensor) -> Tensor:
    """(ray, N, K): the steps along each ray after which the log integrand has fallen by DROP.

    The search is by secants in the logarithms of both, in which a normal peak is a line of slope 2.
    """
    log_reach = rays.new_full(rays.shape[:3], math.log(2 * DROP) / 2)
    # The last points short of the end and beyond it: each a log length, and the log of its drop over DROP.
    short, beyond = (rays.new_full((2, *log_reach.shape), math.nan) for _ in range(2))
    rows = torch.arange(len(mode))
    for _ in range(REACH_STEPS):
        trial = log_reach[:, rows]
        logs = log_integrand(rows, mode[rows] + trial.exp()[..., None] * rays[:, rows])
        drop = (log_peak[rows] - logs).nan_to_num(math.inf)
        excess = (drop / DROP).clamp(1e-3, 1e3).log()
        point, settled = torch.stack([trial, excess]), excess.abs() < DROP_TOLERANCE
        near = short[:, :, rows] = point.where(excess < 0, short[:, :, rows])
        far = beyond[:, :, rows] = point.where(excess >= 0, beyond[:, :, rows])
        share = near[1] / (near[1] - far[1])
        share = share.where(settled, share.clamp(INSIDE_BRACKET, 1 - INSIDE_BRACKET))
        unbracketed = trial - (excess / 2).clamp(-LONGEST_STEP, LONGEST_STEP)
        log_reach[:, rows] = torch.lerp(near[0], far[0], share).where(share.isfinite(), unbracketed)
        rows = rows[~(settled | ~log_peak[rows].isfinite()).all(2).all(0)]
        if not len(rows):
            break
    return log_reach.exp()
