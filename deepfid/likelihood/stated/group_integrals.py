"""The likelihood of groups with one or two normal effects each, by quadrature over each group's effects.

With the nodes held fixed, its score is the mean of the rows' score over the effects given the data (Fisher's
identity), and its Hessian adds the variance of that score to the mean of the rows' Hessian (Louis's).
"""

import math

import torch
from torch import Tensor

from deepfid.base.budget import spend
from deepfid.likelihood.cost import pass_seconds
from deepfid.likelihood.stated import rows
from deepfid.likelihood.stated.effects import Effects, EffectStructure, OfTheta
from deepfid.likelihood.stated.laplace import Mode
from deepfid.numerics.linalg import log_or_nothing, total
from deepfid.numerics.quadrature import adaptive_rule
from deepfid.numerics.sparsity import gather, scatter

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class GroupIntegrals:
    def __init__(self, effects: Effects, structure: EffectStructure) -> None:
        self.effects, self.moving, self.linear = effects, structure.moving, structure.linear
        self.rows, self.columns = effects.members
        groups = torch.arange(len(self.rows))[:, None].expand_as(self.rows)
        self.group_of_row = scatter(groups[None], self.rows, len(effects.index))[0]

    def log_and_score(
        self, data: Tensor, theta: Tensor, standard_error: Tensor, mode: Mode
    ) -> tuple[Tensor, Tensor]:
        effects, (nodes, log_weights) = self.effects, self._rule(data, theta, mode)
        u = effects.flat(nodes)
        at_nodes = rows.row_derivatives(
            effects.family, data, effects.arguments(u, theta), self.moving, pairs=False
        )
        terms = log_or_nothing(self._log_joint(at_nodes.log, nodes) + log_weights)
        integrals = terms.logsumexp(0)
        shares = (terms - integrals).exp().index_select(2, self.group_of_row)
        # A node at which a row is impossible has no share, and no gradient.
        gradients = [(shares * part).nan_to_num_(0, 0, 0) for part in at_nodes.first]
        if self.linear:
            u, gradients = self._on_axes(u, gradients)

        def weighted_arguments(point: Tensor) -> Tensor:
            """By the chain rule, its gradient is the score."""
            arguments = effects.arguments(u, point)
            pairs = zip(self.moving, gradients, strict=True)
            return torch.stack([(gradient * arguments[i]).nansum((0, 2)) for i, gradient in pairs]).sum(0)

        return total(integrals), effects.gradient(weighted_arguments, theta, standard_error)[1]

    def near(self, data: Tensor, theta: Tensor, mode: Mode) -> OfTheta:
        """The log likelihood (N,) as a function of points near theta, with the nodes held fixed."""
        nodes, log_weights = self._rule(data, theta, mode)
        # Autograd cannot pass an impossible node, so the mode takes its place, with no weight.
        possible = self._log_integrand(data, theta, nodes).isfinite()
        nodes = nodes.where(possible[..., None], gather(mode.u, self.columns))
        log_weights = log_weights.where(possible, -math.inf)
        return lambda point: total((self._log_integrand(data, point, nodes) + log_weights).logsumexp(0))

    def _rule(self, data: Tensor, theta: Tensor, mode: Mode) -> tuple[Tensor, Tensor]:
        def log_integrand(datasets: Tensor, points: Tensor) -> Tensor:
            if mode.lines is not None:
                logs = mode.lines.only(datasets).log_joint(self.effects.flat(points))
                return logs.index_select(-1, self.columns[:, 0])
            spend(pass_seconds(len(datasets) * data.shape[1]))
            return self._log_integrand(data[datasets], theta[datasets], points)

        centre = gather(mode.u, self.columns)
        log_peak = log_integrand(torch.arange(len(theta)), centre[None])[0]
        return adaptive_rule(log_integrand, centre, log_peak, mode.last.curvature)

    def _on_axes(self, u: Tensor, gradients: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """For a linear location, the gradients at all nodes reduce to those at u = 0 and on each axis."""
        axes, (location, *others) = self.effects.masks, gradients
        of_rows = gather(u.flatten(0, 1), self.effects.index.T).unflatten(0, u.shape[:2])
        moments = (location[:, :, None] * of_rows).sum(0).transpose(0, 1)
        at_zero = location.sum(0) - moments.sum(0)
        # The effects do not move the other arguments, so all points count alike for them.
        others = [part.sum(0).expand(len(axes), -1, -1) / len(axes) for part in others]
        return axes[:, None].expand(-1, u.shape[1], -1), [torch.cat([at_zero[None], moments]), *others]

    def _log_integrand(self, data: Tensor, theta: Tensor, points: Tensor) -> Tensor:
        arguments = self.effects.arguments(self.effects.flat(points), theta)
        return self._log_joint(rows.row_logs(self.effects.family, data, arguments), points)

    def _log_joint(self, row_logs: Tensor, points: Tensor) -> Tensor:
        """(S, N, K): each group's log likelihood at points (S, N, K, e), plus their normal log density."""
        groups = total(gather(row_logs.flatten(0, 1), self.rows)).view(points.shape[:3])
        return groups - total(points.square()) / 2 - points.shape[3] * LOG_ROOT_TWO_PI
