"""Coordinates that follow a bent ridge, along which one parameter sets the place and the spread of the rest.

The correlation of a series does that: near 1, it leaves sigma large and the level all but open. The others
are measured from their maximum at each value of the leading one, in their standard errors there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, cast

import torch
from torch import Tensor

from deepfid.likelihood.interface import Likelihood
from deepfid.likelihood.maximum import Constraint, Quantity, inverse_root, maximise
from deepfid.methods.exact.importance.target import Target
from deepfid.numerics.linalg import diagonal, total

KNOTS, STEP = 10, 0.4  # on each side, at sinh(STEP * k) standard errors: out to 27, and closest by the peak
FARTHEST = 12.0  # from the peak, in the free coordinate; further out the fits lose their digits


@dataclass(frozen=True)
class Ridge(Target):
    column: int  # of the leading parameter
    centres: Tensor  # (D, K, p): at each knot, the others' shifts from the peak, and 0 for the leading one
    roots: Tensor  # (D, K, p, p), upper triangular: of their covariance there, and 1 for the leading one

    @classmethod
    def along(
        cls, column: int, plain: Target, likelihood: Likelihood, root_at: Callable[[Tensor, Tensor], Tensor]
    ) -> "Ridge":
        """`root_at(rows, free)` is a root of the inverse information, for these of the data sets."""
        peak, space = plain.peak, plain.space
        is_leading, errors = torch.arange(peak.centre.shape[1]) == column, peak.root.norm(dim=2)
        offsets = errors[:, column, None] * (STEP * torch.arange(-KNOTS, KNOTS + 1)).sinh()
        free = (peak.centre[:, None] + offsets.clamp(-FARTHEST, FARTHEST)[..., None] * is_leading).flatten(
            0, 1
        )
        start, rows = space.from_free(free), torch.arange(len(offsets)).repeat_interleave(offsets.shape[1])
        rough = (errors * space.log_derivatives(peak.centre).exp())[rows]
        no_function = cast(Quantity, None)  # A parameter is held without one.
        held = Constraint(no_function, torch.full((len(start),), column), start[:, column])
        fits = maximise(likelihood, plain.x[rows], start, rough, held)
        free = space.to_free(fits.theta)
        inverse = torch.linalg.inv_ex(root_at(rows, free))[0]
        information = (inverse.mT @ inverse).where(
            ~(is_leading | is_leading[:, None]), is_leading.diag().double()
        )
        roots = inverse_root(information, torch.ones_like(free)).unflatten(0, offsets.shape)
        roots = roots.where(roots.isfinite().all((2, 3), keepdim=True), roots[:, KNOTS, None])
        centres = (free.unflatten(0, offsets.shape) - peak.centre[:, None]) * ~is_leading
        centres = centres.nan_to_num(0, 0, 0)
        at_peak = peak._replace(root=errors.where(is_leading, 1.0).diag_embed())
        return cls(**vars(replace(plain, peak=at_peak)), column=column, centres=centres, roots=roots)

    def only(self, rows: Tensor) -> Self:
        return replace(super().only(rows), centres=self.centres[rows], roots=self.roots[rows])

    def log_stretch(self, free: Tensor) -> Tensor:
        return total(self._between_knots(diagonal(self.roots), free - self.peak.centre[:, None]).log())

    def _stretch(self, shifts: Tensor, power: int) -> Tensor:
        centres, roots = (self._between_knots(table, shifts) for table in (self.centres, self.roots))
        if power > 0:
            return centres + (roots @ shifts[..., None])[..., 0]
        return torch.linalg.solve_triangular(roots, (shifts - centres)[..., None], upper=True)[..., 0]

    def _between_knots(self, table: Tensor, shifts: Tensor) -> Tensor:
        """(D, S, ...), from a table (D, K, ...), at the leading parameter's shifts."""
        scores = shifts[..., self.column] / self.peak.root[:, self.column, self.column, None]
        places = (scores.asinh() / STEP + KNOTS).nan_to_num(0).clamp(0, 2 * KNOTS)
        below, datasets = places.long().clamp(max=2 * KNOTS - 1), torch.arange(len(table))[:, None]
        shares = (places - below).view(*places.shape, *[1] * (table.ndim - 2))
        return torch.lerp(table[datasets, below], table[datasets, below + 1], shares)
