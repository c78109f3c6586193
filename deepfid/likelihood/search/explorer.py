"""Guesses and descents for the parameters that no linear solve gives, in D data sets at once.

Each round tries many guesses and descends from the most promising. Later rounds also keep a good optimum
and guess one part of the formula afresh, which finds the second peak or wave once the first is in place.
Every data set gets the random numbers that it would get alone. A row of NaN stands for no point.

Shapes count A active data sets, G guesses, K starts or optima, and s searched parameters.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.formula.syntax.tree import Tree, names, nodes
from deepfid.likelihood.locating.median_fit import CAUTIOUS_STEPS, FIRST_DAMPING
from deepfid.likelihood.locating.relabel import copies
from deepfid.likelihood.search.guesses import Guesser
from deepfid.likelihood.search.projection import Box, Projection, squares
from deepfid.likelihood.search.rows import Rows
from deepfid.likelihood.search.sketch import sizes_in
from deepfid.numerics.least_squares import Residuals, least_squares

GUESSES = Budget(1_000_000, least=100, most=2000)  # values of linear terms in a round
GUESSES_EACH = 300  # for each searched parameter, within that budget
AT_ONCE = Budget(200_000)  # values of guessed curves, so that they stay in the cache
DESCENTS = 24  # in a round: the best guesses, and as many from the best quarter, which are more varied
NEIGHBOURS, WIDTHS = 8, (0.1, 1.5)  # starts about the best optimum: from close by to several times its size
TWINS = 4  # starts among its relabelled and mirrored copies
ROUNDS = 10  # at most; the search ends sooner when rounds stop finding anything better
STEPS, ROUGH = 25, 1e-6  # of a descent, and the relative gain that ends it: enough to rank the optima
LONGEST_FACTOR = 3.0  # of one step, on a rate or an amount that goes to a solver
KEPT = 4  # optima that are varied in the next round, and returned
DISTINCT = 1e-4  # a smaller relative difference in cost is taken for the same optimum
APART = 1e-2  # of the cost; curves that differ by more are two optima, whatever their costs
EXACT = 1e-13  # of the response: residuals this small are rounding
NEAR = 20.0  # in twice the log likelihood: an optimum that is worse by more has negligible mass


class Explorer:
    """`problem` holds the `samples`, which are rows of the whole `tables`."""

    def __init__(
        self, problem: Projection, samples: Sequence[Rows], tables: Sequence[Rows], box: Box
    ) -> None:
        self.problem, self.samples, self.tables = problem, samples, tables
        self.box = {name: box[name] for name in problem.searched}
        self.all_datasets = torch.arange(len(tables))
        # Under heavy tails, a large sum of squares may be due to one outlier, and rules nothing out.
        variances = [rows.variance if rows.power == 2 else math.inf for rows in tables]
        self.variance = torch.tensor(variances, dtype=torch.float64)
        # A solver is slow at wild values, and one slow row holds up its batch.
        sizes = sizes_in(problem.tree)
        factors = [LONGEST_FACTOR if name in sizes else math.inf for name in self.box]
        self.factors = torch.tensor(factors, dtype=torch.float64) if sizes else None
        self.rounding = rounding_of(problem)
        # Sizes are rounded down to a power of two, so a data set gets as many guesses in a batch as alone.
        rows = 2 ** problem.stack.response.shape[1].bit_length() // 2
        self.count = min(GUESSES.items(rows * (len(problem.solved) + 1)), GUESSES_EACH * len(self.box))

    def follow(self, full: Projection, given: Tensor) -> tuple[Tensor, Tensor]:
        """Where the given starts lead, as full vectors (D, p), and whether plain steps got there."""
        followed, searched = given.repeat(len(self.all_datasets), 1), given[: len(self.box)]
        direct = torch.zeros(len(followed), dtype=torch.bool)
        if given.isfinite().all():
            followed, cost, converged = least_squares(
                full.residuals, followed, full.space, CAUTIOUS_STEPS, tolerance=ROUGH, damping=FIRST_DAMPING
            )
            direct = converged & cost.isfinite()
        datasets = (~direct).nonzero()[:, 0]
        if searched.isnan().all():
            return followed.index_fill(0, datasets, math.nan), direct
        if len(datasets):
            starts = searched.expand(len(datasets), 1, -1)
            if not searched.isfinite().all():
                completed = self.guesses(datasets, "start").where(searched.isnan(), searched)
                starts = self.promising(completed, datasets)
            ends, cost = self.descend(starts, datasets)
            followed[datasets] = full.solve(_taken(ends, cost.argmin(1, keepdim=True))[:, 0], datasets)[0]
        return followed, direct

    def explore(self, followed: Tensor, direct: Tensor) -> Tensor:
        """The best distinct optima (D, K, s).

        A search ends after s / 2 rounds without a gain, or s / 4 while a full start's optimum is the best.
        """
        size, datasets = len(self.box), self.all_datasets
        if not size:
            return followed.new_zeros(len(followed), 1, 0)
        best = followed.new_full((len(followed), KEPT, size), math.nan)
        costs = followed.new_full((len(followed), KEPT), math.inf)
        best[:, 0], costs[:, 0] = followed[:, :size], self.problem.solve(followed[:, :size], datasets)[1]
        parts, idle = _parts(self.problem.tree, list(self.box)), torch.zeros_like(datasets)
        for turn in range(ROUNDS):
            record = costs[datasets, 0]
            starts = self.starts(datasets, best[datasets], parts, turn)
            ends, cost = self.descend(starts, datasets, self.highest_relevant(record, datasets))
            points, cost = torch.cat([best[datasets], ends], 1), torch.cat([costs[datasets], cost], 1)
            best[datasets], costs[datasets] = self.distinct(points, cost, datasets)
            least = costs[datasets, 0]
            better = least.isfinite() & ~same_cost(least, record, self.rounding[datasets])
            idle, direct = (idle + 1) * ~better, direct & ~better
            patience = torch.where(direct, math.ceil(size / 4), math.ceil(size / 2))
            active = ~least.isfinite() | (idle < patience)
            datasets, idle, direct = datasets[active], idle[active], direct[active]
            if not len(datasets):
                break
        relevant = costs <= self.highest_relevant(costs[:, 0], self.all_datasets)[:, None]
        return best.where(relevant[..., None], math.nan)

    def highest_relevant(self, cost: Tensor, datasets: Tensor) -> Tensor:
        """The highest cost of an optimum that can matter beside one of this cost."""
        freedom = (self.problem.stack.sizes[datasets] - len(self.problem.names)).clamp_min(1)
        if_estimated, if_known = cost * (NEAR / freedom).exp(), cost + NEAR * self.variance[datasets]
        return if_estimated.maximum(if_known) + self.rounding[datasets]

    def guesses(self, datasets: Tensor, key: int | str) -> Tensor:
        """(A, G, s): random guesses, from the stream that `key` names."""
        guessers = (
            Guesser(self.samples[place], self.tables[place], self.box, self.count, stream(0, "search", key))
            for place in datasets.tolist()
        )
        return torch.from_numpy(np.stack([guesser.guess(self.problem.form.terms) for guesser in guessers]))

    def starts(self, datasets: Tensor, best: Tensor, parts: Tensor, turn: int) -> Tensor:
        """(A, K, s): the starts of one round, which vary the `best` optima where there are any."""
        guesses = self.guesses(datasets, turn)
        if len(self.box) == 1:
            return self.local_minima(guesses, datasets)
        known = best[:, 0].isfinite().all(1)
        chosen = []
        if (fresh := ~known).any():
            chosen.append((fresh, self.promising(guesses[fresh], datasets[fresh])))
        if known.any():
            chosen.append((known, self.varied(guesses[known], datasets[known], best[known], parts, turn)))
        most = max(part.shape[1] for _, part in chosen)
        starts = best.new_full((len(datasets), most, len(self.box)), math.nan)
        for mask, part in chosen:
            starts[mask, : part.shape[1]] = part
        return starts

    def local_minima(self, guesses: Tensor, datasets: Tensor) -> Tensor:
        """For one parameter, the guesses are a grid, and each valley needs one start."""
        guesses = guesses.sort(1).values
        cost = self.costs(guesses, datasets)
        edge = torch.full_like(cost[:, :1], math.inf)
        lowest = (cost < torch.cat([edge, cost[:, :-1]], 1)) & (cost <= torch.cat([cost[:, 1:], edge], 1))
        cost, order = cost.where(lowest, math.inf).topk(DESCENTS // 2, largest=False)
        return _taken(guesses, order).where(cost.isfinite()[..., None], math.nan)

    def varied(self, guesses: Tensor, datasets: Tensor, best: Tensor, parts: Tensor, turn: int) -> Tensor:
        """Starts from fresh guesses, from optima with one part replaced, and from around the best."""
        rng, each = stream(0, "varied", turn), 2 * guesses.shape[1] // 3 // len(parts)
        donors, fresh = guesses.tensor_split([each * len(parts)], 1)
        shares = torch.from_numpy(rng.random((2, donors.shape[1])).min(0))
        kept = _taken(best, (shares * best[..., 0].isfinite().sum(1, keepdim=True)).long())
        mixed = donors.where(parts.repeat_interleave(each, 0), kept).reshape(-1, each, len(self.box))
        mixed = self.promising(mixed, datasets.repeat_interleave(len(parts)), max(2, DESCENTS // len(parts)))
        widths = torch.linspace(*WIDTHS, NEIGHBOURS, dtype=torch.float64)[:, None]
        log_factors = widths * torch.from_numpy(rng.standard_normal((NEIGHBOURS, len(self.box))))
        around = best[:, :1] * log_factors.exp()
        starts = [
            self.promising(fresh, datasets, DESCENTS // 2),
            mixed.reshape(len(datasets), -1, len(self.box)),
            self.promising(copies(best[:, 0]), datasets, TWINS),
            around,
        ]
        return torch.cat(starts, 1)

    def promising(self, guesses: Tensor, datasets: Tensor, count: int = DESCENTS) -> Tensor:
        """(A, count, s): the best guesses, and as many spread over the rest of the best quarter."""
        cost, order = self.costs(guesses, datasets).sort(1)
        half = min(count, guesses.shape[1]) // 2
        room = (cost.isfinite().sum(1, keepdim=True) // 4).clamp_min(2 * half) - half
        first = torch.arange(half).expand(len(datasets), -1)
        ranks = torch.cat([first, half + first * room // max(half, 1)], 1)
        finite = cost.gather(1, ranks).isfinite()
        return _taken(guesses, order.gather(1, ranks)).where(finite[..., None], math.nan)

    def costs(self, guesses: Tensor, datasets: Tensor) -> Tensor:
        problem = self.problem
        step = AT_ONCE.items(guesses.shape[1] * problem.stack.response.shape[1])
        pairs = zip(guesses.split(step), datasets[:, None].split(step), strict=True)
        cost = torch.cat([problem.solve(*pair)[1] for pair in pairs])
        return cost.where(problem.searched_space.contains(guesses), math.inf)

    def descend(self, starts: Tensor, datasets: Tensor, goal: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Ends and costs for starts (A, K, s). A descent that clearly cannot reach the cost `goal` stops."""
        problem, ends = self.problem, torch.full_like(starts, math.nan)
        cost, usable = torch.full_like(starts[..., 0], math.inf), problem.searched_space.contains(starts)
        rows = usable.nonzero()[:, 0]
        if len(rows):
            ends[usable], cost[usable], _ = least_squares(
                by_problem(problem.projected, datasets[rows]),
                starts[usable],
                problem.searched_space,
                STEPS,
                tolerance=ROUGH,
                goal=None if goal is None else goal[rows].sqrt(),
                damping=FIRST_DAMPING,
                factors=self.factors,
            )
        return ends, cost

    def distinct(self, points: Tensor, cost: Tensor, datasets: Tensor) -> tuple[Tensor, Tensor]:
        """The best few of the points (A, K, s), without repeats, and their costs."""
        cost, order = cost.sort(dim=1, stable=True)
        points, rounding = _taken(points, order), self.rounding[datasets, None]
        residuals = self.problem.regress(self.problem.at(points, datasets[:, None]), bounded=True).residuals
        repeated = same_fit(residuals[:, 1:], residuals[:, :-1], rounding)
        cost = torch.cat([cost[:, :1], cost[:, 1:].where(~repeated, math.inf)], 1)
        cost, kept = cost.sort(dim=1, stable=True)
        points = _taken(points, kept[:, :KEPT])
        return points.where(cost[:, :KEPT, None].isfinite(), math.nan), cost[:, :KEPT]


def by_problem(residuals: Residuals, datasets: Tensor) -> Residuals:
    """`residuals` for `least_squares`, which passes the indices of problems and not of their data sets."""
    return lambda theta, rows: residuals(theta, datasets[rows])


def rounding_of(problem: Projection) -> Tensor:
    """(D,): a cost this small is rounding."""
    return EXACT**2 * (problem.stack.response * problem.stack.precision).square().sum(1)


def same_cost(cost: Tensor, other: Tensor, rounding: Tensor) -> Tensor:
    return (cost - other).abs() <= DISTINCT * cost.minimum(other) + rounding


def same_fit(residuals: Tensor, others: Tensor, rounding: Tensor) -> Tensor:
    """Whether both the costs and the curves agree. Either of two like peaks may fit equally well."""
    cost = squares(residuals)
    same_curve = squares(residuals - others) <= APART * cost + rounding
    return same_cost(cost, squares(others), rounding) & same_curve


def _parts(tree: Tree, searched: Sequence[str]) -> Tensor:
    """Masks of the searched parameters that stand together under some node, short of all of them."""
    masks = {tuple(name in used for name in searched) for used in map(names, nodes(tree))}
    proper = sorted((mask for mask in masks if 0 < sum(mask) < len(mask)), key=lambda m: (sum(m), m))
    return torch.tensor(proper[:DESCENTS], dtype=torch.bool)


def _taken(points: Tensor, places: Tensor) -> Tensor:
    """(A, K, s) of points (A, G, s), at places (A, K)."""
    return points.gather(1, places[..., None].expand(-1, -1, points.shape[2]))
