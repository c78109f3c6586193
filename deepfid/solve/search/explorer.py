"""Guesses and descents for the parameters that no linear solve gives, in D data sets at once.

Each round tries many guesses and descends from the most promising. Later rounds also keep a good optimum
and guess one part of the formula afresh, which finds the second peak or wave once the first is in place.
Every data set gets the random numbers that it would get alone. A row of NaN stands for no point.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.models.formula.tree import Tree, names, nodes
from deepfid.solve.least_squares import Residuals, least_squares
from deepfid.solve.median_fit import CAUTIOUS_STEPS, FIRST_DAMPING
from deepfid.solve.relabel import copies
from deepfid.solve.search.guesses import guess
from deepfid.solve.search.projection import Projection, squares
from deepfid.solve.search.rows import Rows

GUESSES = Budget(1_000_000, least=100, most=2000)  # values of linear terms in a round
GUESSES_EACH = 300  # for each searched parameter, within that budget
AT_ONCE = Budget(200_000)  # values of guessed curves, so that they stay in the cache
DESCENTS = 24  # in a round: the best guesses, and as many from the best quarter, which are more varied
NEIGHBOURS, WIDTHS = 8, (0.1, 1.5)  # starts about the best optimum: from close by to several times its size
TWINS = 4  # starts among its relabelled and mirrored copies
ROUNDS = 10  # at most; the search ends sooner when rounds stop finding anything better
STEPS, ROUGH = 25, 1e-6  # of a descent, and the relative gain that ends it: enough to rank the optima
KEPT = 4  # optima that are varied in the next round, and returned
DISTINCT = 1e-4  # a smaller relative difference in cost is taken for the same optimum
APART = 1e-2  # of the cost; curves that differ by more are two optima, whatever their costs
EXACT = 1e-13  # of the response: residuals this small are rounding
NEAR = 20.0  # in twice the log likelihood: an optimum that is worse by more holds no mass to speak of


class Explorer:
    """`problem` holds the `samples`, which are rows of the whole `tables`."""

    def __init__(
        self,
        problem: Projection,
        samples: Sequence[Rows],
        tables: Sequence[Rows],
        box: Mapping[str, tuple[float, float]],
    ) -> None:
        self.problem, self.samples, self.tables = problem, samples, tables
        self.box = {name: box[name] for name in problem.searched}
        self.everyone = torch.arange(len(tables))
        self.variance = torch.tensor([rows.variance for rows in tables], dtype=torch.float64)
        self.rounding = rounding_of(problem)
        # Data sets of one batch agree in this power of two, and so in their number of guesses.
        rows = 2 ** problem.stack.response.shape[1].bit_length() // 2
        self.count = min(GUESSES.items(rows * (len(problem.solved) + 1)), GUESSES_EACH * len(self.box))

    def follow(self, full: Projection, given: Tensor) -> tuple[Tensor, Tensor]:
        """Where the given starts lead, as full vectors (D, p), and whether plain steps got there."""
        own, searched = given.repeat(len(self.everyone), 1), given[: len(self.box)]
        direct = torch.zeros(len(own), dtype=torch.bool)
        if given.isfinite().all():
            own, cost, converged = least_squares(
                full.residuals, own, full.space, CAUTIOUS_STEPS, tolerance=ROUGH, damping=FIRST_DAMPING
            )
            direct = converged & cost.isfinite()
        sets = (~direct).nonzero()[:, 0]
        if searched.isnan().all():
            return own.index_fill(0, sets, math.nan), direct
        if len(sets):
            starts = searched.expand(len(sets), 1, -1)
            if not searched.isfinite().all():
                starts = self.promising(self.guesses(sets, "start").where(searched.isnan(), searched), sets)
            found, cost = self.descend(starts, sets)
            own[sets] = full.solve(_taken(found, cost.argmin(1, keepdim=True))[:, 0], sets)[0]
        return own, direct

    def explore(self, tree: Tree, own: Tensor, direct: Tensor) -> Tensor:
        """The best distinct optima (D, K, s). Patience grows with s, less if a full start is unbeaten."""
        size, sets = len(self.box), self.everyone
        if not size:
            return own.new_zeros(len(own), 1, 0)
        best, costs = own.new_full((len(own), KEPT, size), math.nan), own.new_full((len(own), KEPT), math.inf)
        best[:, 0], costs[:, 0] = own[:, :size], self.problem.solve(own[:, :size], sets)[1]
        parts, idle = _parts(tree, list(self.box)), torch.zeros_like(sets)
        for turn in range(ROUNDS):
            record = costs[sets, 0]
            starts = self.starts(sets, best[sets], parts, turn)
            found, cost = self.descend(starts, sets, self.reach(record, sets))
            best[sets], costs[sets] = self.distinct(
                torch.cat([best[sets], found], 1), torch.cat([costs[sets], cost], 1), sets
            )
            least = costs[sets, 0]
            better = least.isfinite() & ~same_cost(least, record, self.rounding[sets])
            idle, direct = (idle + 1) * ~better, direct & ~better
            going = ~least.isfinite() | (idle < torch.where(direct, -(-size // 4), -(-size // 2)))
            sets, idle, direct = sets[going], idle[going], direct[going]
            if not len(sets):
                break
        return best.where((costs <= self.reach(costs[:, 0], self.everyone)[:, None])[..., None], math.nan)

    def reach(self, cost: Tensor, sets: Tensor) -> Tensor:
        """The highest cost of an optimum that can matter beside one of this cost."""
        freedom = (self.problem.stack.sizes[sets] - len(self.problem.names)).clamp_min(1)
        return (cost * (NEAR / freedom).exp()).maximum(cost + NEAR * self.variance[sets]) + self.rounding[
            sets
        ]

    def guesses(self, sets: Tensor, key: int | str) -> Tensor:
        """(A, G, s)"""
        terms, samples, tables = self.problem.form.terms, self.samples, self.tables
        each = [
            guess(terms, samples[own], tables[own], self.box, self.count, stream(0, "search", key))
            for own in sets.tolist()
        ]
        return torch.from_numpy(np.stack(each))

    def starts(self, sets: Tensor, best: Tensor, parts: Tensor, turn: int) -> Tensor:
        guesses = self.guesses(sets, turn)
        if len(self.box) == 1:
            return self.dips(guesses, sets)
        known = best[:, 0].isfinite().all(1)
        groups = [
            (~known, lambda own: self.promising(guesses[own], sets[own])),
            (known, lambda own: self.varied(guesses[own], sets[own], best[own], parts, turn)),
        ]
        found = [(own, choose(own)) for own, choose in groups if own.any()]
        starts = best.new_full((len(sets), max(part.shape[1] for _, part in found), len(self.box)), math.nan)
        for own, part in found:
            starts[own, : part.shape[1]] = part
        return starts

    def dips(self, guesses: Tensor, sets: Tensor) -> Tensor:
        """For one parameter, the guesses are a grid, and each valley needs one start."""
        guesses = guesses.sort(1).values
        cost = self.costs(guesses, sets)
        edge = torch.full_like(cost[:, :1], math.inf)
        lowest = (cost < torch.cat([edge, cost[:, :-1]], 1)) & (cost <= torch.cat([cost[:, 1:], edge], 1))
        cost, order = cost.where(lowest, math.inf).topk(DESCENTS // 2, largest=False)
        return _taken(guesses, order).where(cost.isfinite()[..., None], math.nan)

    def varied(self, guesses: Tensor, sets: Tensor, best: Tensor, parts: Tensor, turn: int) -> Tensor:
        """Starts from fresh guesses, from optima with one part replaced, and from around the best."""
        rng, each = stream(0, "varied", turn), 2 * guesses.shape[1] // 3 // len(parts)
        donors, fresh = guesses.tensor_split([each * len(parts)], 1)
        shares = torch.from_numpy(rng.random((2, donors.shape[1])).min(0))
        kept = _taken(best, (shares * best[..., 0].isfinite().sum(1, keepdim=True)).long())
        mixed = donors.where(parts.repeat_interleave(each, 0), kept).reshape(-1, each, len(self.box))
        mixed = self.promising(mixed, sets.repeat_interleave(len(parts)), max(2, DESCENTS // len(parts)))
        widths = torch.linspace(*WIDTHS, NEIGHBOURS, dtype=torch.float64)[:, None]
        around = (
            best[:, :1] * (widths * torch.from_numpy(rng.standard_normal((NEIGHBOURS, len(self.box))))).exp()
        )
        starts = [
            self.promising(fresh, sets, DESCENTS // 2),
            mixed.reshape(len(sets), -1, len(self.box)),
            self.promising(copies(best[:, 0]), sets, TWINS),
            around,
        ]
        return torch.cat(starts, 1)

    def promising(self, guesses: Tensor, sets: Tensor, count: int = DESCENTS) -> Tensor:
        """(A, count, s): the best guesses, and as many spread over the rest of the best quarter."""
        cost, order = self.costs(guesses, sets).sort(1)
        half = min(count, guesses.shape[1]) // 2
        room = (cost.isfinite().sum(1, keepdim=True) // 4).clamp_min(2 * half) - half
        first = torch.arange(half).expand(len(sets), -1)
        ranks = torch.cat([first, half + first * room // max(half, 1)], 1)
        return _taken(guesses, order.gather(1, ranks)).where(
            cost.gather(1, ranks).isfinite()[..., None], math.nan
        )

    def costs(self, guesses: Tensor, sets: Tensor) -> Tensor:
        problem = self.problem
        step = AT_ONCE.items(guesses.shape[1] * problem.stack.response.shape[1])
        pairs = zip(guesses.split(step), sets[:, None].split(step), strict=True)
        cost = torch.cat([problem.solve(*pair)[1] for pair in pairs])
        return cost.where(problem.searched_space.contains(guesses), math.inf)

    def descend(self, starts: Tensor, sets: Tensor, reach: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Ends and costs for starts (A, K, s). A descent that clearly cannot get within `reach` stops."""
        problem, found = self.problem, torch.full_like(starts, math.nan)
        cost, usable = torch.full_like(starts[..., 0], math.inf), problem.searched_space.contains(starts)
        rows = usable.nonzero()[:, 0]
        if len(rows):
            found[usable], cost[usable], _ = least_squares(
                owned(problem.projected, sets[rows]),
                starts[usable],
                problem.searched_space,
                STEPS,
                tolerance=ROUGH,
                goal=None if reach is None else reach[rows].sqrt(),
                damping=FIRST_DAMPING,
            )
        return found, cost

    def distinct(self, found: Tensor, cost: Tensor, sets: Tensor) -> tuple[Tensor, Tensor]:
        cost, order = cost.sort(dim=1, stable=True)
        found, rounding = _taken(found, order), self.rounding[sets, None]
        misses = self.problem.regress(self.problem.at(found, sets[:, None]), bounded=True).residuals
        repeated = same_fit(misses[:, 1:], misses[:, :-1], rounding)
        cost, kept = torch.cat([cost[:, :1], cost[:, 1:].where(~repeated, math.inf)], 1).sort(
            dim=1, stable=True
        )
        found = _taken(found, kept[:, :KEPT])
        return found.where(cost[:, :KEPT, None].isfinite(), math.nan), cost[:, :KEPT]


def owned(residuals: Residuals, owners: Tensor) -> Residuals:
    """For `least_squares`, which numbers the problems and not their data sets."""
    return lambda theta, rows: residuals(theta, owners[rows])


def rounding_of(problem: Projection) -> Tensor:
    """(D,): a cost this small is rounding."""
    return EXACT**2 * (problem.stack.response * problem.stack.precision).square().sum(1)


def same_cost(cost: Tensor, other: Tensor, rounding: Tensor) -> Tensor:
    return (cost - other).abs() <= DISTINCT * cost.minimum(other) + rounding


def same_fit(residuals: Tensor, others: Tensor, rounding: Tensor) -> Tensor:
    """Two curves may also fit equally well, as either of two like peaks does."""
    cost = squares(residuals)
    return same_cost(cost, squares(others), rounding) & (
        squares(residuals - others) <= APART * cost + rounding
    )


def _parts(tree: Tree, searched: Sequence[str]) -> Tensor:
    """Masks of the searched parameters that stand together under some node, short of all of them."""
    masks = {tuple(name in used for name in searched) for used in map(names, nodes(tree))}
    proper = sorted((mask for mask in masks if 0 < sum(mask) < len(mask)), key=lambda m: (sum(m), m))
    return torch.tensor(proper[:DESCENTS], dtype=torch.bool)


def _taken(points: Tensor, places: Tensor) -> Tensor:
    """(A, K, s) of points (A, G, s), at places (A, K)."""
    return points.gather(1, places[..., None].expand(-1, -1, points.shape[2]))
