"""Ranks along the last axis, and Blom's normal scores of them: Phi^-1((rank - 3/8) / (m + 1/4))."""

import numpy as np
import torch
from torch import Tensor


def rank_scores(x: Tensor) -> Tensor:
    """The normal scores of the ranks of x (..., m)."""
    size = x.shape[-1]
    scores = torch.special.ndtri((torch.arange(size, dtype=torch.float64) + 0.625) / (size + 0.25))
    return torch.empty_like(x).scatter_(-1, x.argsort(-1), scores.expand_as(x))


def midranks(x: Tensor) -> Tensor:
    """The ranks 1/2, 3/2, ..., m - 1/2 of x (..., m). Ties share their mean."""
    x = x.detach().contiguous()
    ordered = torch.from_numpy(np.sort(x.numpy()))
    return (torch.searchsorted(ordered, x) + torch.searchsorted(ordered, x, right=True)).double() / 2
