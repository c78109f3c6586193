"""The likelihood of groups with one or two normal effects each, by quadrature over each group's effects.

Its score is the mean of the rows' own score over the effects given the data (Fisher's identity), so the
same nodes serve both.
"""

import math

import torch
from torch import Tensor

from deepfid.likelihood.stated import rows
from deepfid.likelihood.stated.effects import Effects
from deepfid.numerics.linalg import log_or_nothing, total
from deepfid.numerics.quadrature import adaptive_rule
from deepfid.numerics.sparsity import gather, scatter

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class GroupIntegrals:
    """`moving` lists the arguments that depend on theta. If `linear`, the location is linear in u."""

    def __init__(self, effects: Effects, moving: list[int], linear: bool) -> None:
        self.effects, self.moving, self.linear = effects, moving, linear
        self.rows, self.columns = effects.members
        groups = torch.arange(len(self.rows))[:, None].expand_as(self.rows)
        self.group_of_row = scatter(groups[None], self.rows, len(effects.index))[0]

    def log_and_score(
        self, data: Tensor, theta: Tensor, step: Tensor, mode: Tensor, curvature: Tensor
    ) -> tuple[Tensor, Tensor]:
        """(N,) and (N, p), given the effects' `mode` (N, q), their `curvature` and small steps in theta."""
        family = self.effects.family

        def log_integrand(datasets: Tensor, points: Tensor) -> Tensor:
            arguments = self.effects.arguments(self._flat(points), theta[datasets])
            logs = rows.row_logs(family, *_paired(data[datasets], arguments, len(points)))
            return self._log_joint(logs, points)

        centre = gather(mode, self.columns)
        log_peak = log_integrand(torch.arange(len(data)), centre[None])[0]
        rule = adaptive_rule(log_integrand, centre, log_peak, curvature)
        u = self._flat(rule.nodes)
        arguments = self.effects.arguments(u, theta)
        at_nodes = rows.row_derivatives(family, *_paired(data, arguments, len(u)), self.moving, pairs=False)
        terms = log_or_nothing(self._log_joint(at_nodes.log, rule.nodes) + rule.log_weights)
        integrals = terms.logsumexp(0)
        shares = (terms - integrals).exp().index_select(2, self.group_of_row)
        # A node at which a row is impossible has no share, and no gradient.
        gradients = [(shares * part.reshape(shares.shape)).nan_to_num_(0, 0, 0) for part in at_nodes.first]
        if self.linear:
            u, gradients = self._on_axes(u, gradients)
        return total(integrals), self._score(theta, step, u, gradients)

    def _score(self, theta: Tensor, step: Tensor, u: Tensor, gradients: list[Tensor]) -> Tensor:
        """The chain rule, from gradients (S, N, m) in the arguments at effects u (S, N, q)."""
        here, score = self.effects.arguments(u, theta), torch.zeros_like(theta)
        for column, move in enumerate(step.diag_embed().unbind(1)):
            ahead = self.effects.arguments(u, theta + move)
            for number, gradient in zip(self.moving, gradients, strict=True):
                score[:, column] += (gradient * (ahead[number] - here[number])).nansum((0, 2))
        return score / step

    def _on_axes(self, u: Tensor, gradients: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """For a linear location, the gradients at all nodes reduce to those at u = 0 and on each axis."""
        axes, (location, *others) = self.effects.masks, gradients
        of_rows = gather(u.flatten(0, 1), self.effects.index.T).unflatten(0, u.shape[:2])
        moments = (location[:, :, None] * of_rows).sum(0).transpose(0, 1)
        at_zero = location.sum(0) - moments.sum(0)
        # The effects do not move the other arguments, so all points count alike for them.
        others = [part.sum(0).expand(len(axes), -1, -1) / len(axes) for part in others]
        return axes[:, None].expand(-1, u.shape[1], -1), [torch.cat([at_zero[None], moments]), *others]

    def _log_joint(self, row_logs: Tensor, points: Tensor) -> Tensor:
        """(S, N, K): each group's log likelihood at points (S, N, K, e), plus their normal log density."""
        groups = total(gather(row_logs.flatten(0, -2), self.rows)).view(points.shape[:3])
        return groups - total(points.square()) / 2 - points.shape[3] * LOG_ROOT_TWO_PI

    def _flat(self, points: Tensor) -> Tensor:
        return scatter(points.flatten(0, 1), self.columns, self.effects.size).unflatten(0, points.shape[:2])


def _paired(data: Tensor, arguments: rows.Arguments, points: int) -> tuple[Tensor, rows.Arguments]:
    """Data sets and the arguments at their points, as a family takes them.

    Exact values broadcast, so what does not depend on the effects is worked out once. Ranges are repeated.
    """
    if data.ndim == 2:
        return data, [arguments[0].expand(points, *data.shape), *arguments[1:]]
    return data.repeat(points, 1, 1), [part.expand(points, len(data), -1).flatten(0, 1) for part in arguments]
