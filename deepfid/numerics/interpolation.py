"""A costly smooth function at many nearby points, from a polynomial through a few of them.

The nodes are approximate Fekete points (Sommariva and Vianello, 2009): those that a pivoted QR factorization
of the Vandermonde matrix picks first.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

DEGREES = (2, 3, 4, 6, 8)  # tried in turn
REMOTE = 0.01  # the share of the points, the furthest out, that are computed and not interpolated
CHECKS = 6  # points at which a polynomial is checked: those where it magnifies errors most
MOST_NODES = 0.25  # as a share of the points; with more, little would be saved


def interpolated(function: Callable[[Tensor], Tensor], points: Tensor, tolerance: float) -> Tensor:
    """(N,), at the points (N, k). `function` takes their indices, and gets them all if no polynomial fits."""
    values = torch.full_like(points[:, 0], math.nan)
    known = torch.zeros(len(points), dtype=torch.bool)

    def exact(rows: Tensor) -> Tensor:
        if len(new := rows[~known[rows]]):
            values[new], known[new] = function(new), True
        return values[rows]

    scaled = ((points - points.mean(0)) / points.std(0))[:, points.amax(0) > points.amin(0)]
    near = scaled.norm(dim=1).argsort()[: math.ceil((1 - REMOTE) * len(points))]
    for degree in DEGREES:
        count = math.comb(scaled.shape[1] + degree, degree)
        if count + CHECKS > MOST_NODES * len(near):
            break
        nodes, weights = _lagrange(scaled[near], degree)
        estimates = weights @ exact(near[nodes])
        checked = weights.abs().sum(1).topk(CHECKS).indices
        if ((estimates[checked] - exact(near[checked])).abs() < tolerance).all():
            values[near], known[near] = values[near].where(known[near], estimates), True
            break
    return exact(torch.arange(len(points)))


def _lagrange(points: Tensor, degree: int) -> tuple[Tensor, Tensor]:
    """The nodes (n,) among the points (N, k), and the weights (N, n) of their values at every point."""
    from scipy.linalg import qr

    factors = torch.nn.functional.pad(points, (1, 0), value=1.0)
    monomials = list(itertools.combinations_with_replacement(range(factors.shape[1]), degree))
    basis = torch.linalg.qr(factors[:, torch.tensor(monomials)].prod(2)).Q
    order = qr(basis.T.numpy(), mode="r", pivoting=True, check_finite=False)[-1]
    nodes = torch.from_numpy(order[: len(monomials)].astype(np.int64))
    return nodes, torch.linalg.solve_ex(basis[nodes], basis, left=False).result
