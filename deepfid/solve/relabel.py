"""Relabelled and mirrored copies of an estimate, as when two exponentials can trade places."""

import itertools
from functools import cache

import torch
from torch import Tensor

from deepfid.base.seeds import stream
from deepfid.generator.model import Model

_WORK = 2_000_000


def copies(theta: Tensor) -> Tensor:
    """(..., C, p): theta with one or two parameters negated, or with parameters or runs of them exchanged."""
    orders, signs = _moves(theta.shape[-1])
    return theta[..., orders] * signs


def nearest_copy(model: Model, theta: Tensor) -> Tensor:
    """For each theta (D, p), the copy nearest to the start among those that make the very same data."""
    space = model.space
    if not 1 < len(model.names) <= 12:
        return theta
    z = model.noise.sample(stream(0, "relabel"), 1)
    trials = copies(theta[0])[: max(_WORK // model.size, 1)]
    inside = space.contains(trials).nonzero()[:, 0]
    made = model.run(z.expand(len(inside) + 1, -1), torch.cat([theta[:1], trials[inside]]))
    same = inside[torch.isclose(made[1:], made[:1], rtol=1e-12, atol=0).all(1)]
    for _ in range(3 if len(same) else 0):
        choices = torch.cat([theta[:, None], copies(theta)[:, same]], 1)
        distance = ((choices - space.start).abs() / (choices.abs() + space.typical)).sum(2)
        theta = choices[
            torch.arange(len(theta)), distance.where(space.contains(choices), torch.inf).argmin(1)
        ]
    return theta


@cache
def _moves(size: int) -> tuple[Tensor, Tensor]:
    indices, pairs = list(range(size)), list(itertools.combinations(range(min(size, 12)), 2))
    swaps = [[pair] for pair in pairs]
    swaps += [
        [(i + k, j + k) for k in range(run)] for run in (2, 3) for i, j in pairs if i + run <= j <= size - run
    ]
    swaps += [
        [one, two] for one, two in itertools.combinations(pairs, 2) if size <= 8 and len({*one, *two}) == 4
    ]
    moves = [dict(swap) | {j: i for i, j in swap} for swap in swaps]
    negated = [*[(index,) for index in indices], *pairs]
    orders = [[move.get(index, index) for index in indices] for move in moves] + [indices] * len(negated)
    signs = [
        [-1.0 if index in chosen else 1.0 for index in indices] for chosen in [()] * len(moves) + negated
    ]
    return torch.tensor(orders), torch.tensor(signs, dtype=torch.float64)
