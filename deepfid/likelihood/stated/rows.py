"""Each row's log likelihood under a family, with its derivatives in the family's arguments.

Data are exact values (N, m), or the ends (N, m, 2) of cells, the intervals in which censored values lie.
A cell has the probability P = F(hi) - F(lo), and moves with theta by -d(F(lo) + F(hi)) / 2P.
An exact value is a cell of one count, or of no width.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deepfid.families.family import Derivatives, Family
from deepfid.families.standard import log_complement

STEP = 2e-3  # in a family's units: truncation and rounding then both stay below 1e-6 of the curvature
EXACT_WEIGHT = 1e4  # of exact rows over cells: those then matter only where exact rows lack rank
LOG_HALF = -math.log(2)
EDGE = 1e-300  # keeps a residual's score finite

Arguments = Sequence[Tensor]
RowFunction = Callable[..., Tensor]


def row_logs(family: Family, data: Tensor, arguments: Arguments) -> Tensor:
    return _by_kind(family, data, arguments, lambda function, rest: function(*rest)[None])[0]


def row_derivatives(
    family: Family, data: Tensor, arguments: Arguments, moving: list[int], pairs: bool
) -> Derivatives:
    """Without `pairs`, no curvature is negative."""
    derivatives = _derivatives(family, data, arguments, moving, pairs)
    if not (family.has_kink and 0 in moving):
        return derivatives
    # The curvature is 0 beside a kink and infinite on it. The squared gradient has the same expectation.
    return derivatives._replace(second=[derivatives.first[0].square(), *derivatives.second[1:]])


def _derivatives(
    family: Family, data: Tensor, arguments: Arguments, moving: list[int], pairs: bool
) -> Derivatives:
    count = len(moving)
    if is_normal(family, data) and not pairs:
        precision = (-2 * arguments[1]).exp()
        misses = data - arguments[0]
        score = misses * precision
        log = torch.addcmul(-arguments[1], score, misses, value=-0.5)
        first = [score if number == 0 else score * misses - 1 for number in moving]
        return Derivatives(log, first, [(precision, log.new_tensor(2.0))[number] for number in moving])
    if (known := family.derivatives(data, *arguments)) is not None and max(moving, default=0) < len(
        known.first
    ):
        second = [known.second[number] for number in [*moving, *[2] * (pairs and count == 2)]]
        first = [known.first[number] for number in moving]
        return Derivatives(known.log, first, second if pairs else [part.abs() for part in second])
    corners = list(itertools.combinations(range(count), 2)) if pairs else []

    def differences(function: RowFunction, centre: Arguments) -> Tensor:
        values, steps = _around(family, function, centre, moving, corners)
        rises = values[1:] - values[0]
        ahead, behind = rises[:count], rises[count : 2 * count]
        first = [(ahead[i] - behind[i]) / (2 * steps[i]) for i in range(count)]
        second = [(ahead[i] + behind[i]) / -(steps[i] ** 2) for i in range(count)]
        for rise, (i, j) in zip(rises[2 * count :], corners, strict=True):
            second.append((ahead[i] + ahead[j] - rise) / (steps[i] * steps[j]))
        return torch.stack([values[0], *first, *second])

    log, *derivatives = _by_kind(family, data, arguments, differences)
    return Derivatives(
        log,
        derivatives[:count],
        derivatives[count:] if pairs else [part.abs() for part in derivatives[count:]],
    )


def chained(
    family: Family, data: Tensor, arguments: Arguments, moving: list[int], jacobians: Arguments
) -> Tensor:
    """B (N, p, m), from the moving arguments' Jacobians in theta. Exact values outweigh cells."""
    scale: Tensor | float = 1.0
    if data.ndim == 3 and not family.discrete:
        scale = torch.where(data[..., 0] == data[..., 1], EXACT_WEIGHT / data_span(data), 1.0)
    moves = [(move * scale).expand(data.shape[:2]) for move in _moves(family, data, arguments, moving)]
    parts = [jacobian * move[:, None] for jacobian, move in zip(jacobians, moves, strict=True)]
    return sum(parts[1:], parts[0])


def _moves(family: Family, data: Tensor, arguments: Arguments, moving: list[int]) -> Sequence[Tensor]:
    """For each moving argument, (N, m): how the rows move with it."""
    lower, upper = ends(data)
    known = family.moves(lower, *arguments) if data.ndim == 2 else _cell_moves(family, data, arguments)
    if known is not None:
        return [known[number] for number in moving]
    start, log = family.before(lower), row_logs(family, data, arguments)
    # Each cell is measured from the tail that it lies in, where the CDF keeps its digits.
    low_side, moves = family.log_cdf(start, *arguments) < LOG_HALF, log.new_empty(len(moving), log.numel())
    for side, tail, sign in ((low_side, family.log_cdf, -0.5), (~low_side, family.log_sf, 0.5)):
        rows = side.flatten().nonzero()[:, 0]
        first, last, scale, *side_arguments = (
            _picked(part, log.shape, rows) for part in (start, upper, log, *arguments)
        )

        def shares(*moved: Tensor) -> Tensor:
            return (tail(first, *moved) - scale).exp() + (tail(last, *moved) - scale).exp()  # noqa: B023

        values, steps = _around(family, shares, side_arguments, moving, [], centre=False)
        for i, (ahead, behind) in enumerate(zip(*values.chunk(2), strict=True)):
            moves[i, rows] = sign * (ahead - behind) / (2 * steps[i])
    return moves.view(-1, *log.shape).unbind()


def _cell_moves(family: Family, data: Tensor, arguments: Arguments) -> Sequence[Tensor] | None:
    """Where a value's moves are known, -dF at each end is its density times its move."""
    each = [None if family.discrete else family.moves(end, *arguments) for end in ends(data)]
    if each[0] is None or each[1] is None:
        return None
    log = row_logs(family, data, arguments) - LOG_HALF
    low, high = ((family.log_density(end, *arguments) - log).exp_() for end in ends(data))
    # An end at infinity, or at the edge of the support, stays there.
    return [
        (low * first).nan_to_num_(0, 0, 0) + (high * last).nan_to_num_(0, 0, 0)
        for first, last in zip(each[0], each[1], strict=True)
    ]


def drawn_scores(below: Tensor, inside: Tensor, above: Tensor, rng: np.random.Generator) -> Tensor:
    """Randomized quantile residuals (Dunn and Smyth, 1996), from the chances below, in and above cells."""
    share = torch.from_numpy(rng.random(below.shape))
    below, above = below + share * inside, above + (1 - share) * inside
    return torch.special.ndtri(below.minimum(above).clamp_min(EDGE)) * torch.where(below < above, 1, -1)


def row_scores(family: Family, data: Tensor, arguments: Arguments, rng: np.random.Generator) -> Tensor:
    lower, upper = ends(data)
    below, above = (
        family.log_cdf(family.before(lower), *arguments).exp(),
        family.log_sf(upper, *arguments).exp(),
    )
    # Not 1 - below - above, which rounds to 0 for a cell far out.
    inside = row_logs(family, data, arguments).exp().nan_to_num(0).where(family.before(lower) < upper, 0.0)
    return drawn_scores(below, inside, above, rng)


def ends(data: Tensor) -> tuple[Tensor, Tensor]:
    return (data, data) if data.ndim == 2 else (data[..., 0], data[..., 1])


def data_span(data: Tensor) -> Tensor:
    """(N, 1): the range of the finite values, or failing that their size."""
    values = data.flatten(1)
    least, most = values.nan_to_num(*[math.inf] * 3).amin(1), values.nan_to_num(*[-math.inf] * 3).amax(1)
    return (most - least).where(most > least, most.abs().where(most != 0, 1.0))[:, None]


def is_normal(family: Family, data: Tensor) -> bool:
    return data.ndim == 2 and family.is_gaussian


def _around(
    family: Family,
    function: RowFunction,
    arguments: Arguments,
    moving: list[int],
    corners: list[tuple[int, int]],
    centre: bool = True,
) -> tuple[Tensor, list[Tensor | float]]:
    """The function at the centre, a step ahead in each moving argument, a step behind, and at the corners."""
    units, axes = family.units(*arguments), torch.eye(len(moving), dtype=torch.float64)
    stencil = torch.stack([*[0 * axes[0]] * centre, *axes, *-axes, *(axes[i] + axes[j] for i, j in corners)])
    steps, moved = [STEP * units[number] for number in moving], list(arguments)
    depth = max(argument.ndim for argument in arguments)
    for number, signs, step in zip(moving, stencil.T, steps, strict=True):
        moved[number] = arguments[number] + signs.view(-1, *[1] * depth) * step
    return function(*moved), steps


def _by_kind(
    family: Family, data: Tensor, arguments: Arguments, work: Callable[[RowFunction, Arguments], Tensor]
) -> Tensor:
    """(R, N, m): `work` on each kind of row, given that kind's log likelihood as a function of arguments."""
    if data.ndim == 2:
        return work(lambda *rest: family.log_density(data, *rest), arguments)

    def in_lower_tail(low: Tensor, high: Tensor, *rest: Tensor) -> Tensor:
        last = family.log_cdf(high, *rest)
        return last + log_complement(family.log_cdf(family.before(low), *rest) - last)

    def in_upper_tail(low: Tensor, high: Tensor, *rest: Tensor) -> Tensor:
        beyond = family.log_sf(family.before(low), *rest)
        return beyond + log_complement(family.log_sf(high, *rest) - beyond)

    lower, upper = (end.flatten() for end in ends(data))
    exact, above, below = lower == upper, upper.isinf(), lower.isinf()
    flat, results = [part.expand(data.shape[:2]).flatten() for part in arguments], None
    # Each range is measured from the tail that it lies in, where the CDF keeps its digits.
    ranged, low_side = ~(exact | above | below), torch.zeros_like(exact)
    if ranged.any():
        low_side[ranged] = (
            family.log_cdf(family.before(lower[ranged]), *(part[ranged] for part in flat)) < LOG_HALF
        )
    kinds: list[tuple[Tensor, RowFunction]] = [
        (exact, lambda low, _, *rest: family.log_density(low, *rest)),
        (above, lambda low, _, *rest: family.log_sf(family.before(low), *rest)),
        (below & ~above, lambda _, high, *rest: family.log_cdf(high, *rest)),
        (low_side, in_lower_tail),
        (ranged & ~low_side, in_upper_tail),
    ]
    for mask, function in kinds:
        rows = mask.nonzero()[:, 0]
        if len(rows) or (results is None and function is in_upper_tail):
            low, high, *rest = (part.index_select(0, rows) for part in (lower, upper, *flat))
            part = work(partial(function, low, high), rest)
            results = part.new_empty(len(part), len(lower)) if results is None else results
            results.index_copy_(1, rows, part)
    assert results is not None
    return results.unflatten(1, data.shape[:2])


def _picked(values: Tensor, shape: torch.Size, rows: Tensor) -> Tensor:
    return values.expand(shape).flatten().index_select(0, rows)
