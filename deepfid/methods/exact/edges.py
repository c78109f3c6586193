"""Coordinates for a density that reaches the parameters' bounds, as that of a hidden state often does.

A spread may be zero, and a state may be a random walk. In logs the density then has a long thin tail, and
along it another parameter, such as the state's mean, may spread without limit. So a bounded parameter is
measured by the root of its distance from the bound, in which that tail is short and flat. The others are
stretched by their widths, which are tabulated along each of the first kind.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from deepfid.methods.exact.target import Target

KNOTS = (-9.0, -6.0, -4.0, -2.5, -1.2, 0.0, 1.2, 2.5, 4.0, 6.0, 9.0)  # shifts of a free coordinate
DRIVEN = math.log(20)  # a parameter that widens by this as another nears one of two bounds is stretched


@dataclass(frozen=True)
class Edged(Target):
    """The peak's root is in the new coordinates, and has the stretched parameters last."""

    rooted: Tensor  # (p,): which parameters are measured by a root
    widths: Tensor  # (D, p, K, p): the log of each one's stretch, at the knots of each other

    @classmethod
    def around(cls, plain: Target, information: Callable[[Tensor], Tensor]) -> "Edged":
        """`information` gives each parameter's own (D, S, p), in free coordinates and at such (D, S, p)."""
        space, peak = plain.model.space, plain.peak
        datasets, size = peak.centre.shape
        bounded, knots = space.has_bound.nonzero()[:, 0], peak.centre.new_tensor(KNOTS)
        widths = peak.centre.new_zeros(datasets, size, len(KNOTS), size)
        if len(bounded):
            shifts = (knots[:, None] * torch.eye(size)[bounded, None]).flatten(0, 1)
            logs = -information(peak.centre[:, None] + shifts).log().unflatten(1, (len(bounded), -1)) / 2
            widths[:, bounded] = _filled(logs - logs[:, :, KNOTS.index(0.0), None])
        twice = space.lower.isfinite() & space.upper.isfinite()
        # Only towards the nearer bound: at the other, any state is all but gone.
        nearer = (knots * peak.centre[..., None] > 0) & twice[:, None]
        driven = ((widths * nearer[..., None]).amax((1, 2)).median(0).values > DRIVEN) & ~twice
        rooted = space.has_bound & ~driven
        edged = cls(**vars(plain), rooted=rooted, widths=widths * rooted[:, None, None] * ~rooted)
        root = peak.root * (-edged._log_slopes(peak.centre)).exp()[..., None]
        order = (~rooted).int().argsort(stable=True)
        ordered = torch.linalg.qr(root[:, order].mT, mode="r").R.mT
        return replace(edged, peak=peak._replace(root=ordered[:, order.argsort()][..., order.argsort()]))

    def only(self, rows: Tensor) -> "Edged":
        parts = {
            name: getattr(self, name)[rows] for name in ("x", "stretched", "funnel", "mirrored", "widths")
        }
        return replace(self, peak=self.peak.only(rows), **parts)

    def free(self, points: Tensor) -> Tensor:
        """NaN beyond a bound."""
        centre, root, twice, side = self.peak.centre[:, None], self.peak.root, *self._kinds
        along = (points.mT * self.rooted) @ root.mT
        half = (side * centre / 2).exp()
        roots = half.atan().where(twice, half) + side * along
        roots = roots.where((roots > 0) & ~(twice & (roots >= math.pi / 2)), math.nan)
        free = (2 * side * roots.tan().where(twice, roots).log()).where(self.rooted, centre + along)
        return free + ((points.mT * ~self.rooted) @ root.mT) * self._log_widths(free).exp()

    def log_stretch(self, free: Tensor) -> Tensor:
        return (self._log_slopes(free) + self._log_widths(free)).sum(2).nan_to_num(0, 0, 0)

    @property
    def _kinds(self) -> tuple[Tensor, Tensor]:
        """Which parameters have two bounds; and -1 for those with an upper one alone, else 1."""
        below, above = self.model.space.lower.isfinite(), self.model.space.upper.isfinite()
        return below & above, 1.0 - 2 * (above & ~below).double()

    def _log_slopes(self, free: Tensor) -> Tensor:
        """Of the free coordinates in the roots."""
        twice, side = self._kinds
        return (math.log(2) - side * free / 2 + twice * softplus(free)).where(self.rooted, 0.0)

    def _log_widths(self, free: Tensor) -> Tensor:
        """(D, S, p): straight between the knots, and level beyond them."""
        knots, found = free.new_tensor(KNOTS), torch.zeros_like(free)
        for column in self.rooted.nonzero()[:, 0].tolist():
            shifts = (free[..., column] - self.peak.centre[:, column, None]).nan_to_num(0)
            shares = ((shifts[..., None] - knots[:-1]) / knots.diff()).clamp(0, 1)
            found += self.widths[:, column, :1] + shares @ self.widths[:, column].diff(dim=1)
        return found


def _filled(logs: Tensor) -> Tensor:
    """Widths (..., K, p), with any that is unknown taken from the next knot inwards."""
    middle = KNOTS.index(0.0)
    logs[..., middle, :] = 0
    for knot in sorted(range(len(KNOTS)), key=lambda knot: abs(knot - middle))[1:]:
        own, inner = logs[..., knot, :], logs[..., knot + (1 if knot < middle else -1), :]
        logs[..., knot, :] = own.where(own.isfinite(), inner)
    return logs
