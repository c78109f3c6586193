"""Coordinates for a density that reaches the parameters' bounds, as that of a hidden state often does.

A scale may be zero, and a state may be a random walk. On the log scale the density then has a long thin tail,
along which another parameter, such as the state's mean, may spread without limit. So a bounded parameter is
measured by the square root of its distance from the bound, in which that tail is short and flat. The other
parameters are stretched by their standard errors, which are tabulated along each square-rooted one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from deepfid.methods.exact.importance.target import Target

KNOTS = (-9.0, -6.0, -4.0, -2.5, -1.2, 0.0, 1.2, 2.5, 4.0, 6.0, 9.0)  # shifts of a free coordinate
# A parameter whose log width grows by this as another nears a bound is stretched, not square-rooted.
DRIVEN = math.log(20)


@dataclass(frozen=True)
class Edged(Target):
    """The peak's covariance root is in the new coordinates, and has the stretched parameters last."""

    rooted: Tensor  # (p,): which parameters are measured by a square root
    widths: Tensor  # (D, p, K, p): the log of each one's stretch, at the knots of each other

    @classmethod
    def around(cls, plain: Target, information: Callable[[Tensor], Tensor]) -> "Edged":
        """`information` gives the information's diagonal (D, S, p) in free coordinates, at such points."""
        space, peak = plain.space, plain.peak
        datasets, size = peak.centre.shape
        bounded, knots = space.has_bound.nonzero()[:, 0], peak.centre.new_tensor(KNOTS)
        widths = peak.centre.new_zeros(datasets, size, len(KNOTS), size)
        if len(bounded):
            shifts = (knots[:, None] * torch.eye(size)[bounded, None]).flatten(0, 1)
            logs = -information(peak.centre[:, None] + shifts).log().unflatten(1, (len(bounded), -1)) / 2
            widths[:, bounded] = _filled(logs - logs[:, :, KNOTS.index(0.0), None])
        two_bounds = space.lower.isfinite() & space.upper.isfinite()
        # Only widths towards the nearer bound count: at the far one, the state has almost no effect.
        nearer = (knots * peak.centre[..., None] > 0) & two_bounds[:, None]
        growth = (widths * nearer[..., None]).amax((1, 2)).median(0).values
        driven = (growth > DRIVEN) & ~two_bounds
        rooted = space.has_bound & ~driven
        edged = cls(**vars(plain), rooted=rooted, widths=widths * rooted[:, None, None] * ~rooted)
        root = peak.root * (-edged._log_derivatives(peak.centre)).exp()[..., None]
        order = (~rooted).int().argsort(stable=True)
        ordered = torch.linalg.qr(root[:, order].mT, mode="r").R.mT
        restore = order.argsort()
        return replace(edged, peak=peak._replace(root=ordered[:, restore][..., restore]))

    def only(self, rows: Tensor) -> Self:
        return replace(super().only(rows), widths=self.widths[rows])

    def free(self, points: Tensor) -> Tensor:
        """NaN beyond a bound."""
        centre, root = self.peak.centre[:, None], self.peak.root
        two_bounds, side = self._kinds
        along = (points.mT * self.rooted) @ root.mT
        half = (side * centre / 2).exp()
        roots = half.atan().where(two_bounds, half) + side * along
        roots = roots.where((roots > 0) & ~(two_bounds & (roots >= math.pi / 2)), math.nan)
        free = (2 * side * roots.tan().where(two_bounds, roots).log()).where(self.rooted, centre + along)
        return free + ((points.mT * ~self.rooted) @ root.mT) * self._log_widths(free).exp()

    def log_stretch(self, free: Tensor) -> Tensor:
        return (self._log_derivatives(free) + self._log_widths(free)).sum(2).nan_to_num(0, 0, 0)

    @property
    def _kinds(self) -> tuple[Tensor, Tensor]:
        """Which parameters have two bounds; and -1 for those with an upper one alone, else 1."""
        below, above = self.space.lower.isfinite(), self.space.upper.isfinite()
        return below & above, 1.0 - 2 * (above & ~below).double()

    def _log_derivatives(self, free: Tensor) -> Tensor:
        """The log derivative of each free coordinate with respect to its square-root coordinate."""
        two_bounds, side = self._kinds
        return (math.log(2) - side * free / 2 + two_bounds * softplus(free)).where(self.rooted, 0.0)

    def _log_widths(self, free: Tensor) -> Tensor:
        """(D, S, p): linear between the knots, and constant beyond them."""
        knots, log_widths = free.new_tensor(KNOTS), torch.zeros_like(free)
        for column in self.rooted.nonzero()[:, 0].tolist():
            shifts = (free[..., column] - self.peak.centre[:, column, None]).nan_to_num(0)
            shares = ((shifts[..., None] - knots[:-1]) / knots.diff()).clamp(0, 1)
            log_widths += self.widths[:, column, :1] + shares @ self.widths[:, column].diff(dim=1)
        return log_widths


def _filled(logs: Tensor) -> Tensor:
    """Widths (..., K, p), with any that is unknown taken from the next knot inwards."""
    middle = KNOTS.index(0.0)
    logs[..., middle, :] = 0
    for knot in sorted(range(len(KNOTS)), key=lambda knot: abs(knot - middle))[1:]:
        here, inner = logs[..., knot, :], logs[..., knot + (1 if knot < middle else -1), :]
        logs[..., knot, :] = here.where(here.isfinite(), inner)
    return logs
