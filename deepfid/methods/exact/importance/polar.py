"""Coordinates for a random intercept and slope whose predictor lies far from zero.

The data then fix the spread of the lines near the predictor's mean c, so the two spreads and their
correlation lie on a thin arc. With L the Cholesky root of their covariance, that spread is the length of
(L11 + c L21, |c| L22). Its log and its angle replace the slope's spread and the correlation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.likelihood.locating.peak import Peak
from deepfid.likelihood.mixed.likelihood import LinearMixed
from deepfid.methods.exact.importance.target import Density, RootAt
from deepfid.numerics.bounds import Bounds
from deepfid.numerics.differences import Central

FAR = 2.0  # a predictor's mean, in its standard deviations, from which the arc is thin
STEP = 1e-5  # of differences, in free coordinates
USUAL_BOUNDS = [(0, math.inf), (0, math.inf), (-1, 1)]  # of the two spreads and their correlation


class RandomLine(NamedTuple):
    columns: list[int]  # of the intercept's spread, the slope's, and their correlation
    mean: float  # c


def far_lines(likelihood: LinearMixed) -> list[RandomLine]:
    """The terms of two correlated effects that need these coordinates."""
    model, lines = likelihood.model, []
    terms = model.data.terms  # type: ignore[attr-defined]
    designs = likelihood.design.entries.split([len(term.parameters) for term in terms], 1)
    for term, design in zip(terms, designs, strict=True):
        names = [*term.spreads, *term.correlations]
        if [model.parameters[name].interval for name in names if name in model.names] != USUAL_BOUNDS:
            continue
        first, second = design.T
        mean = first @ second / (first @ first)
        if (mean * first).norm() > FAR * (second - mean * first).norm():
            lines.append(RandomLine([model.names.index(name) for name in names], float(mean)))
    return lines


class Polar(Bounds):
    """The parameters' box. Its free coordinates are the usual ones of `space`, except in these `lines`."""

    def __init__(self, space: Bounds, lines: Sequence[RandomLine]) -> None:
        super().__init__(space.lower, space.upper)
        self.lines = lines

    def from_free(self, free: Tensor) -> Tensor:
        return super().from_free(self.to_usual(free)[0])

    def to_usual(self, polar: Tensor) -> tuple[Tensor, Tensor]:
        """The usual free coordinates (..., p), and the log determinant of their Jacobian."""
        usual, log_determinant = polar.clone(), torch.zeros_like(polar[..., 0])
        for (intercept, slope, correlation), mean in self.lines:
            length, share = polar[..., slope].exp(), polar[..., correlation].sigmoid()
            shared = (length * (math.pi * share).cos() - polar[..., intercept].exp()) / mean  # L21
            separate = length * (math.pi * share).sin() / abs(mean)  # L22
            spread = shared.hypot(separate)
            usual[..., slope], usual[..., correlation] = spread.log(), 2 * (shared / separate).asinh()
            area = (length / mean) ** 2 * math.pi * share * (1 - share)  # of (L21, L22), in polar units
            log_determinant = log_determinant + (2 * area / (spread * separate)).log()
        return usual, log_determinant

    def from_usual(self, usual: Tensor) -> Tensor:
        polar = usual.clone()
        for (intercept, slope, correlation), mean in self.lines:
            spread, half = usual[..., slope].exp(), usual[..., correlation] / 2
            along, across = (
                usual[..., intercept].exp() + mean * spread * half.tanh(),
                abs(mean) * spread / half.cosh(),
            )
            polar[..., slope] = along.hypot(across).log()
            polar[..., correlation] = (across.atan2(along) / math.pi).logit()
        return polar

    def moved(self, density: Density, root_at: RootAt, peak: Peak) -> tuple[Density, RootAt, Peak]:
        """All three, from the usual coordinates to these."""

        def polar_density(x: Tensor, polar: Tensor) -> Tensor:
            usual, log_determinant = self.to_usual(polar)
            return (density(x, usual) + log_determinant).nan_to_num(-math.inf, -math.inf, -math.inf)

        def polar_root(polar: Tensor) -> Tensor:
            usual = self.to_usual(polar)[0]
            stencil = Central(usual, torch.full_like(usual, STEP))
            return stencil.jacobian(self.from_usual(stencil.points)).mT @ root_at(usual)

        centre = self.from_usual(peak.centre)
        return polar_density, polar_root, peak._replace(centre=centre, root=polar_root(centre))
