"""Copies theta' of an estimate with f(z, theta') = f(z, theta), as when two exponentials trade places.

A simulator shows no formula, so its copies are found by trial. Those of a formula follow from its like parts.
"""

import itertools
from functools import cache

import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.models.model import Model

_TRIALS = Budget(2_000_000)  # simulated values, to bound memory
_MOST_PAIRED, _MOST_TWICE_PAIRED = 12, 8  # parameters: single swaps grow as p^2, and double ones as p^4
_RUNS = (2, 3)  # parameters in a term that can trade places whole, such as an exponential or a peak
_SAME = 1e-12  # relative; reordering a sum changes only its rounding
_PASSES = 3  # each makes one exchange, and three put four terms in any order


def copies(theta: Tensor) -> Tensor:
    """(..., C, p): theta with one or two parameters negated, or with parameters or runs of them exchanged."""
    orders, signs = _moves(theta.shape[-1])
    return theta[..., orders] * signs


def _exact_copies(model: Model, theta: Tensor) -> Tensor:
    """The indices of those `copies` of theta (p,) that are within the bounds and give the same data."""
    if not 1 < len(model.names) <= _MOST_PAIRED:
        return torch.zeros(0, dtype=torch.long)
    z = model.noise.sample(stream(0, "relabel"), 1)
    trials = copies(theta)[: _TRIALS.items(model.size)]
    inside = model.space.contains(trials).nonzero()[:, 0]
    simulated = model.run(z.expand(len(inside) + 1, -1), torch.cat([theta[None], trials[inside]]))
    return inside[torch.isclose(simulated[1:], simulated[:1], rtol=_SAME, atol=0).all(1)]


def exact_orders(model: Model, theta: Tensor) -> Tensor:
    """(C, p): the exact copies that change no sign, each as a permutation of the parameters."""
    (orders, signs), same = _moves(len(theta)), _exact_copies(model, theta)
    return orders[same][(signs[same] > 0).all(1)]


def nearest_copy(model: Model, theta: Tensor) -> Tensor:
    """For each theta (D, p), the copy nearest to the start among those that give the same data."""
    space, same = model.space, _exact_copies(model, theta[0])
    for _ in range(_PASSES if len(same) else 0):
        choices = torch.cat([theta[:, None], copies(theta)[:, same]], 1)
        distance = ((choices - space.start).abs() / (choices.abs() + space.typical)).sum(2)
        nearest = distance.where(space.contains(choices), torch.inf).argmin(1)
        theta = choices[torch.arange(len(theta)), nearest]
    return theta


@cache
def _moves(size: int) -> tuple[Tensor, Tensor]:
    """Each copy as a permutation (C, p) and signs (C, p): first the exchanges, then the negations."""
    indices, pairs = list(range(size)), list(itertools.combinations(range(min(size, _MOST_PAIRED)), 2))
    swaps = [[pair] for pair in pairs]
    for run in _RUNS:
        swaps += [[(i + k, j + k) for k in range(run)] for i, j in pairs if i + run <= j <= size - run]
    if size <= _MOST_TWICE_PAIRED:
        swaps += [[one, two] for one, two in itertools.combinations(pairs, 2) if len({*one, *two}) == 4]
    orders, signs = [], []
    for swap in swaps:
        partner = dict(swap) | {j: i for i, j in swap}
        orders.append([partner.get(index, index) for index in indices])
        signs.append([1] * size)
    for negated in [*itertools.combinations(indices, 1), *pairs]:
        orders.append(indices)
        signs.append([-1 if index in negated else 1 for index in indices])
    return torch.tensor(orders), torch.tensor(signs, dtype=torch.float64)
