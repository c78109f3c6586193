"""Groups with one effect each, which moves their rows along a line, as a random intercept does.

The searches for each effect's mode and for the reach of its quadrature then need no run of the model. Their
results only start the general search and place its nodes, so they change the cost and not the likelihood.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.base.budget import spend
from deepfid.families.family import Family
from deepfid.likelihood.cost import pass_seconds
from deepfid.likelihood.stated import rows
from deepfid.likelihood.stated.effects import Effects, EffectStructure, differences

NEWTON_STEPS = 50  # for a mode; about four are usual
LONGEST_MOVE = 1.5  # of an effect in one step; beyond this the linear approximation is no guide
ALLOWED_LOSS = 1e-6  # a step that loses less log likelihood than this is kept
FEW_GROUPS = 40  # up to here, a product with their indicators is the quickest sum over groups


def has_single_effect(effects: Effects, structure: EffectStructure) -> bool:
    every_row_has_one = effects.index.shape[1] == 1 and bool((effects.index < effects.size).all())
    return structure.linear and every_row_has_one


class Lines(NamedTuple):
    """N data sets. The location of a row is offset + design * u, for the effect u of its group."""

    family: Family
    groups: Tensor  # (m,)
    indicators: Tensor | None  # (m, q), if the groups are few
    data: Tensor
    offset: Tensor  # (N, m)
    design: Tensor  # (N, m)
    others: list[Tensor]  # the family's other arguments

    @classmethod
    def at(cls, effects: Effects, data: Tensor, theta: Tensor) -> "Lines":
        zero, groups = theta.new_zeros(len(theta), effects.size), effects.index[:, 0]
        arguments = partial(effects.arguments, theta=theta)
        (offset, *others), (design,) = differences(arguments, zero, effects.masks[1:], [0], 1.0)
        is_few = effects.size <= FEW_GROUPS
        indicators = (groups[:, None] == torch.arange(effects.size)).to(theta) if is_few else None
        offset, design = (part.expand(len(theta), len(groups)) for part in (offset, design[0]))
        return cls(effects.family, groups, indicators, data, offset, design, others)

    def only(self, kept: Tensor) -> "Lines":
        """`kept` rises, and has no repeats."""
        if len(kept) == (count := len(self.data)):
            return self
        others = [part[kept] if part.ndim == 2 and len(part) == count else part for part in self.others]
        return Lines(*self[:3], self.data[kept], self.offset[kept], self.design[kept], others)

    def log_joint(self, u: Tensor) -> Tensor:
        """(..., N, q): each group's log likelihood at the effects u, less u^2 / 2."""
        spend(pass_seconds(self.offset.numel()) / 2)
        logs = rows.row_logs(self.family, self.data, self._arguments(u))
        return self._by_group(logs, u.shape[-1]) - u * u / 2

    def mode(self, start: Tensor, tolerance: float) -> Tensor:
        """(N, q), by Newton's method, until a step is within `tolerance` standard deviations."""
        modes, active, lines = start.clone(), torch.arange(len(start)), self
        u, here, share = start, self._newton(start), torch.ones_like(start)
        for _ in range(NEWTON_STEPS):
            log, move, distance = here
            going = ((distance * share).amax(1) > tolerance).nonzero()[:, 0]
            if len(going) < len(active):
                modes[active] = u
                if not len(going):
                    return modes
                active, lines = active[going], lines.only(going)
                u, here, share = u[going], here[:, going], share[going]
                log, move, distance = here
            trial = torch.addcmul(u, share, move.clamp(-LONGEST_MOVE, LONGEST_MOVE))
            ahead = lines._newton(trial)
            # Each group keeps its step, or shortens it, on its own.
            better = ahead[0] >= log - ALLOWED_LOSS
            u, here = trial.where(better, u), ahead.where(better, here)
            share = torch.where(better, (2 * share).clamp(max=1), share / 3)
        return modes.index_copy_(0, active, u)

    def _newton(self, u: Tensor) -> Tensor:
        """(3, N, q): the log joint density, Newton's move, and its length in standard deviations."""
        spend(pass_seconds(self.offset.numel()) / 2)
        log, (score,), (weight,) = rows.row_derivatives(
            self.family, self.data, self._arguments(u), [0], False
        )
        terms = torch.stack([log, score * self.design, weight * self.design * self.design])
        log, score, curvature = self._by_group(terms, u.shape[-1])
        move = (score - u) / (1 + curvature)
        return torch.stack([log - u * u / 2, move, move.abs() * (1 + curvature).sqrt()])

    def _arguments(self, u: Tensor) -> list[Tensor]:
        of_rows = u.index_select(-1, self.groups) if self.indicators is None else u @ self.indicators.T
        return [torch.addcmul(self.offset, self.design, of_rows), *self.others]

    def _by_group(self, values: Tensor, groups: int) -> Tensor:
        if self.indicators is not None and values.sum().isfinite():  # Infinity would spread to all groups.
            return values @ self.indicators
        return values.new_zeros(*values.shape[:-1], groups).index_add_(-1, self.groups, values)
