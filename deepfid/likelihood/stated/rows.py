"""Each row's log likelihood under a family, with its exact derivatives in the family's arguments.

Data are exact values (N, m), or the ends (N, m, 2) of the ranges in which censored values lie. A range has
the probability P = F(upper) - F(lower), and its derivative in theta at fixed noise is taken to be
-d(F(lower) + F(upper)) / 2P. That of an exact value is the same for a range of one count, or of no width.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.families.derivatives import Derivatives, argument_pairs, is_differentiated
from deepfid.families.family import Family

EXACT_WEIGHT = 1e4  # of exact rows over censored ones: those then matter only where exact rows lack rank
EDGE = 1e-300  # keeps a residual's score finite

Arguments = Sequence[Tensor]


class Ranges(NamedTuple):
    """Censored rows, with lower < x <= upper. An end that is None is open in all of them."""

    family: Family
    lower: Tensor | None
    upper: Tensor | None
    arguments: Arguments

    def log_probability(self) -> Tensor:
        family, lower, upper, arguments = self
        if lower is None:
            assert upper is not None
            return family.log_cdf(upper, *arguments)
        if upper is None:
            return family.log_sf(lower, *arguments)
        return family.log_between(lower, upper, *arguments)

    def derivatives(self, moving: list[int], pairs: list[tuple[int, int]]) -> list[Tensor]:
        """log P, its first derivatives, and minus its second."""
        log = self.log_probability()
        changes = self._sum_over_ends(log, -1.0, moving, pairs)
        first, second = dict(zip(moving, changes, strict=False)), changes[len(moving) :]
        curvatures = [part.addcmul(first[i], first[j]) for part, (i, j) in zip(second, pairs, strict=True)]
        return [log, *first.values(), *curvatures]

    def quantile_gradient(self, moving: list[int]) -> list[Tensor]:
        return [part / -2 for part in self._sum_over_ends(self.log_probability(), 1.0, moving, [])]

    def _sum_over_ends(
        self, log: Tensor, lower_sign: float, moving: list[int], pairs: list[tuple[int, int]]
    ) -> list[Tensor]:
        """The first and then the `second` derivatives of F(upper) + lower_sign * F(lower), over P."""
        signed = [(self.lower, lower_sign), (self.upper, 1.0)]
        closed, signs = zip(*((end, sign) for end, sign in signed if end is not None), strict=True)
        at_ends = self.family.cdf_derivatives(torch.stack(closed), *self.arguments)
        log_units, first, second = _chosen(at_ends, moving, pairs)
        shares = (log_units - log).exp() * log.new_tensor(signs).view(-1, *[1] * log.ndim)
        # An end beyond the edge of the support adds nothing.
        return [reduce(torch.add, (shares * part).nan_to_num(0, 0, 0)) for part in (*first, *second)]


def cost(family: Family, is_censored: bool) -> float:
    """Of a row, beside a normal one."""
    return family.density_cost + (family.tail_cost - 1) * is_censored


def row_logs(family: Family, data: Tensor, arguments: Arguments) -> Tensor:
    def of_values(*inputs: Tensor) -> list[Tensor]:
        return [family.log_density(*inputs)]

    if data.ndim == 2 and data.stride(0) == 0:  # Terms of one data set alone are then worked out once.
        data = data[:1]
    return _by_kind(family, data, arguments, of_values, lambda ranges: [ranges.log_probability()])[0]


def row_derivatives(
    family: Family, data: Tensor, arguments: Arguments, moving: list[int], pairs: bool
) -> Derivatives:
    """In the arguments numbered `moving`. The log likelihood may lack a constant.

    Without `pairs`, `second` has only a weight for each argument, which is a curvature but never negative.
    """
    if data.ndim == 2 and family.is_gaussian and not (pairs or family.links_rows):
        return _chosen(_normal_derivatives(data, *arguments), moving, [(i, i) for i in moving])
    wanted = argument_pairs(moving) if pairs else [(i, i) for i in moving]

    def of_values(*inputs: Tensor) -> list[Tensor]:
        log, first, second = _chosen(family.density_derivatives(*inputs), moving, wanted)
        return [log, *first, *second]

    def of_ranges(ranges: Ranges) -> list[Tensor]:
        return ranges.derivatives(moving, wanted)

    # Autograd cannot pass the infinite ends that the short cut takes.
    may_skip_sorting = data.ndim == 3 and not is_differentiated(*arguments)
    if may_skip_sorting and (known := family.censored_derivatives(*ends(data), *arguments)):
        derivatives = _chosen(known, moving, wanted)
    else:
        log, *rest = _by_kind(family, data, arguments, of_values, of_ranges)
        derivatives = Derivatives(log, rest[: len(moving)], rest[len(moving) :])
    if pairs:
        return derivatives
    weights = [curvature.abs() for curvature in derivatives.second]
    return for_climbing(family, derivatives._replace(second=weights), moving)


def for_climbing(family: Family, derivatives: Derivatives, moving: list[int]) -> Derivatives:
    """The curvature is 0 beside a kink and infinite on it. The squared gradient has the same expectation."""
    if not (family.has_kink and 0 in moving):
        return derivatives
    return derivatives._replace(second=[derivatives.first[0].square(), *derivatives.second[1:]])


def chained(
    family: Family, data: Tensor, arguments: Arguments, moving: list[int], jacobians: Arguments
) -> Tensor:
    """B (N, p, m), from the moving arguments' Jacobians in theta. Exact values outweigh censored ones."""
    scale: Tensor | float = 1.0
    if data.ndim == 3 and not family.discrete:
        scale = torch.where(data[..., 0] == data[..., 1], EXACT_WEIGHT / data_span(data), 1.0)

    def of_values(*inputs: Tensor) -> list[Tensor]:
        gradient = family.quantile_gradient(*inputs)
        return [gradient[number] for number in moving]

    gradient = _by_kind(family, data, arguments, of_values, lambda ranges: ranges.quantile_gradient(moving))
    factors = [(part * scale).expand(data.shape[:2]) for part in gradient]
    parts = [jacobian * factor[:, None] for jacobian, factor in zip(jacobians, factors, strict=True)]
    return family.carried(
        sum(parts[1:], parts[0]), *(part.unsqueeze(-2) for part in map(torch.atleast_1d, arguments))
    )


def information(jacobians: Arguments, derivatives: Derivatives) -> Tensor:
    """The sum of J W J' over the arguments' Jacobians J, with W minus the rows' second derivatives."""
    pairs = zip(argument_pairs(range(len(jacobians))), derivatives.second, strict=False)
    parts = [
        (jacobians[i] * weight.expand(derivatives.log.shape)[:, None]) @ jacobians[j].mT
        for (i, j), weight in pairs
    ]
    return sum([*parts[1:], *(part.mT for part in parts[len(jacobians) :])], parts[0])


def drawn_scores(below: Tensor, inside: Tensor, above: Tensor, rng: np.random.Generator) -> Tensor:
    """Randomized quantile residuals (Dunn and Smyth, 1996), from the chances below, in and above ranges."""
    share = torch.from_numpy(rng.random(below.shape))
    below, above = below + share * inside, above + (1 - share) * inside
    return torch.special.ndtri(below.minimum(above).clamp_min(EDGE)) * torch.where(below < above, 1, -1)


def row_scores(family: Family, data: Tensor, arguments: Arguments, rng: np.random.Generator) -> Tensor:
    lower, upper = ends(data)
    below, above = (
        family.log_cdf(family.before(lower), *arguments).exp(),
        family.log_sf(upper, *arguments).exp(),
    )
    # Not 1 - below - above, which rounds to 0 for a range far out.
    inside = row_logs(family, data, arguments).exp().nan_to_num(0).where(family.before(lower) < upper, 0.0)
    return drawn_scores(below, inside, above, rng)


def ends(data: Tensor) -> tuple[Tensor, Tensor]:
    return (data, data) if data.ndim == 2 else (data[..., 0], data[..., 1])


def data_span(data: Tensor) -> Tensor:
    """(N, 1): the range of the finite values, or failing that their size."""
    values = data.flatten(1)
    least, most = values.nan_to_num(*[math.inf] * 3).amin(1), values.nan_to_num(*[-math.inf] * 3).amax(1)
    return (most - least).where(most > least, most.abs().where(most != 0, 1.0))[:, None]


def _normal_derivatives(x: Tensor, mean: Tensor, log_sigma: Tensor) -> Derivatives:
    """With the expected curvatures, which are the same for rows that share sigma."""
    precision, misses = (-2 * log_sigma).exp(), x - mean
    score = misses * precision
    square = score * misses
    return Derivatives(-0.5 * square - log_sigma, (score, square - 1), (precision, x.new_tensor(2.0)))


def _by_kind(
    family: Family,
    data: Tensor,
    arguments: Arguments,
    of_values: Callable[..., list[Tensor]],
    of_ranges: Callable[[Ranges], list[Tensor]],
) -> Sequence[Tensor]:
    """Results (..., N, m): `of_values(x, *arguments)` for exact rows, and `of_ranges` for each other kind."""
    if data.ndim == 2:
        return of_values(data, *arguments)
    shape = torch.Size(np.broadcast_shapes(data.shape[:2], *(part.shape for part in arguments)))
    lower, upper = (end.expand(shape) for end in ends(data))
    least, most = family.support_ends(*arguments)
    exact, open_below, open_above = lower == upper, lower <= least, upper >= most
    closed = ~(exact | open_below | open_above)
    # Rounded values are nearly all closed ranges, and sorting them by kind costs more than it saves.
    allows_open_ends = not (family.discrete or is_differentiated(*arguments))
    if allows_open_ends and not exact.any() and 2 * closed.sum() > closed.numel():
        return of_ranges(Ranges(family, lower, upper, arguments))
    above, below = open_above & ~(open_below | exact), open_below & ~(open_above | exact)
    columns = [part.expand(shape).flatten() for part in (lower, upper, *arguments)]
    kinds: list[tuple[Tensor, Callable[..., list[Tensor]]]] = [
        (closed, lambda low, high, *rest: of_ranges(Ranges(family, family.before(low), high, rest))),
        (above, lambda low, _, *rest: of_ranges(Ranges(family, family.before(low), None, rest))),
        (below, lambda _, high, *rest: of_ranges(Ranges(family, None, high, rest))),
        (exact, lambda x, _, *rest: of_values(x, *rest)),
    ]
    results = None
    for mask, function in kinds:
        rows = mask.flatten().nonzero()[:, 0]
        if len(rows) or (results is None and mask is exact):
            parts = function(*(column.index_select(0, rows) for column in columns))
            if results is None:  # A row that is open at both ends is certain, and keeps these zeros.
                results = data.new_zeros(len(parts), shape.numel())
            results.index_copy_(1, rows, torch.stack([part.expand(len(rows)) for part in parts]))
    assert results is not None
    return results.unflatten(1, shape).unbind()


def _chosen(derivatives: Derivatives, moving: list[int], pairs: list[tuple[int, int]]) -> Derivatives:
    log, first, second = derivatives
    every_pair = argument_pairs(range(len(first)))
    return Derivatives(log, [first[i] for i in moving], [second[every_pair.index(pair)] for pair in pairs])
