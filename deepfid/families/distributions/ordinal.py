"""Grades, numbered from 0: P(x <= j) = F(cut[j] - curve), with F logistic or normal (McCullagh, 1980).

The values are the curve and the cuts. The arguments are the same less the first cut, since only those
differences matter. A cut below an earlier one counts as equal to it, and the grade between has no chance.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from deepfid.base.errors import InputError
from deepfid.families.derivatives import Derivatives, argument_pairs
from deepfid.families.family import UNBOUNDED, Family
from deepfid.families.special import log_complement, normal_log_odds
from deepfid.families.standard import NORMAL
from deepfid.families.support import Support

_OPEN = 1e4  # the outer end of the first or the last grade: finite, so that its derivatives are 0

Function = Callable[[Tensor], Tensor]


class _Latent(NamedTuple):
    """A symmetric distribution."""

    name: str  # of its CDF in a formula
    log_cdf: Function
    log_density: Function
    score: Function
    quantile: Function
    of_normal: Function


_LINKS = {
    "logit": _Latent(
        "logistic",
        logsigmoid,
        lambda t: 2 * logsigmoid(t) - t,
        lambda t: -(t / 2).tanh(),
        torch.logit,
        normal_log_odds,
    ),
    "probit": _Latent(
        "pnorm", NORMAL.log_cdf, NORMAL.log_density, torch.neg, torch.special.ndtri, torch.clone
    ),
}


class Ordinal(Family):
    name, support, parameter, has_coupled_arguments = "ordinal", Support.GRADE, None, True
    density_cost = 3.0

    def __init__(self, grades: Sequence[str] = ("1", "2"), link: str = "logit") -> None:
        if not isinstance(link, str) or link not in _LINKS:
            raise InputError(f"The link {link!r} does not apply to grades.", "Choose logit or probit.")
        self.grades, self.cut_link = tuple(grades), link
        self.cuts = self.column_parameters = tuple(f"cut[{grade}]" for grade in grades[:-1])
        self.column_bounds = (UNBOUNDED,) * len(self.cuts)
        law = f"P(grade <= j) = {self._latent.name}(cut[j] - curve)"
        self.words = f"ordinal, with {law} for the grades {' < '.join(grades)}"

    @property
    def _latent(self) -> _Latent:
        return _LINKS[self.cut_link]

    def with_grades(self, grades: Sequence[str] | None, link: str | None) -> Family:
        return Ordinal(grades or self.grades, self.cut_link if link is None else link)

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        curve, first, *others = values[0], *itertools.accumulate(values[1:], torch.maximum)
        return curve - first, *(cut - first for cut in others)

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        location, *cuts = (part.detach() for part in self.link(*values))
        latent = location + self._latent.of_normal(z)
        first = (latent > 0).to(latent).masked_fill(latent.isnan(), math.nan)
        return sum((latent > cut for cut in cuts), first)

    def support_ends(self, *arguments: Tensor) -> tuple[Tensor | float, Tensor | float]:
        return 0.0, len(arguments)

    def moments(self, *arguments: Tensor) -> tuple[Tensor, Tensor]:
        above = [self.log_sf(arguments[0].new_tensor(j), *arguments).exp() for j in range(len(arguments))]
        mean = sum(above[1:], above[0])
        return mean, sum(((2 * j + 1) * chance for j, chance in enumerate(above)), -mean * mean)

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return self._log_between(_upper_end(x - 1, *arguments), _upper_end(x, *arguments))

    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return self._latent.log_cdf(_upper_end(x, *arguments)).masked_fill(x < 0, -math.inf)

    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return self._latent.log_cdf(-_upper_end(x, *arguments)).masked_fill(x >= len(arguments), -math.inf)

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        """The location moves both ends of a row's grade, and a cut moves one or neither."""
        log, (low, high), (at_low, at_high) = self._at_ends(x, arguments)
        low_twice = at_low * (at_low + self._latent.score(low))
        high_twice, both = at_high * (at_high - self._latent.score(high)), -at_low * at_high
        is_grade = [(x == j).to(x.dtype) for j in range(len(arguments) + 1)]

        def of_cut(j: int, as_high: Tensor, as_low: Tensor) -> Tensor:
            return torch.addcmul(is_grade[j] * as_high, is_grade[j + 1], as_low)

        def curvature(i: int, j: int) -> Tensor:
            if i == j:
                return of_cut(j, high_twice, low_twice) if j else low_twice + high_twice + 2 * both
            if i == 0:
                return -of_cut(j, high_twice + both, low_twice + both)
            return is_grade[j] * both if j == i + 1 else x.new_zeros(())

        first = [at_low - at_high, *(of_cut(j, at_high, -at_low) for j in range(1, len(arguments)))]
        return Derivatives(log, first, [curvature(*pair) for pair in argument_pairs(range(len(arguments)))])

    def quantile_gradient(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        at_low, at_high = (density / 2 for density in self._at_ends(x, arguments)[2])
        of_cuts = (-(x == j).to(x) * at_high - (x == j + 1) * at_low for j in range(1, len(arguments)))
        return at_low + at_high, *of_cuts

    def stand_ins(self, shown: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The middle of each grade's share, on the scale of the location."""
        counts = np.bincount(shown.astype(int))
        middles = self._latent.quantile(torch.tensor((counts.cumsum() - counts / 2) / len(shown))).numpy()
        return middles[shown.astype(int)] - self.column_start(shown)[0], np.ones(len(shown))

    def column_values(self, *parameters: Tensor) -> Sequence[Tensor]:
        return parameters[0].new_zeros(1), *parameters

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        shares = np.bincount(x.astype(int)).cumsum()[:-1] / len(x)
        return self._latent.quantile(torch.tensor(shares)).tolist()

    def _log_between(self, low: Tensor, high: Tensor) -> Tensor:
        """From the tail that the grade lies in."""
        is_upper, log_cdf = low + high > 0, self._latent.log_cdf
        smaller, larger = log_cdf((-high).where(is_upper, low)), log_cdf((-low).where(is_upper, high))
        return larger + log_complement(smaller - larger)

    def _at_ends(self, x: Tensor, arguments: Sequence[Tensor]) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The log chance of each row's grade, its two ends, and the density at each over that chance."""
        ends = [_upper_end(x - 1, *arguments), _upper_end(x, *arguments)]
        log = self._log_between(*ends)
        return log, ends, [(self._latent.log_density(end) - log).exp() for end in ends]


def _upper_end(x: Tensor, location: Tensor, *cuts: Tensor) -> Tensor:
    """Of the latent noise that gives the grade x."""
    end = torch.zeros_like(x)
    for grade, cut in enumerate(cuts, start=1):
        end = cut.where(x == grade, end)
    return (end - location).masked_fill(x < 0, -_OPEN).masked_fill(x > len(cuts), _OPEN)
