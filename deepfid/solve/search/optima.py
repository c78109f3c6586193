"""The least-squares optima of a formula, found with or without starts. Nothing here knows a kind of noise.

Each round tries many guesses and descends from the most promising. Later rounds also keep a good optimum
and guess one part of the formula afresh, which finds the second peak or wave once the first is in place.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.models.formula.tree import Tree, names, nodes
from deepfid.solve.least_squares import least_squares
from deepfid.solve.median_fit import CAUTIOUS_STEPS, FIRST_DAMPING
from deepfid.solve.search.guesses import guess
from deepfid.solve.search.mirrors import awkwardness, plainest
from deepfid.solve.search.projection import Projection
from deepfid.solve.search.rows import Rows

SAMPLED_ROWS = 256  # show the shape of any curve with few parameters; the best optima then get every row
GUESSES = Budget(1_000_000, least=100, most=2000)  # values of linear terms in a round
GUESSES_EACH = 300  # for each searched parameter, within that budget
DESCENTS = 24  # in a round: the best guesses, and as many from the best quarter, which are more varied
ROUNDS = 10  # at most; the search ends sooner when rounds stop finding anything better
STEPS, ROUGH = 25, 1e-6  # of a descent, and the relative gain that ends it: enough to rank the optima
FINAL_STEPS, LAST_STEPS = 50, 5  # over every row, and then without projection, which has a small ridge
POLISHED = Budget(200_000)  # rows times optima, so that a large table pays for few
KEPT = 4  # optima that are varied in the next round, and returned
DISTINCT = 1e-4  # a smaller relative difference in cost is taken for the same optimum
EXACT = 1e-13  # of the response: residuals this small are rounding
SINGULAR = 1e-9  # least singular value of the scaled slopes; below it the curve has lost a parameter
PLATEAU = 1e-4  # noise scales by which doubling a parameter moves the curve, when it has all but no effect
NUDGE = 0.1  # standard errors, with the others held: clear of zero or a bound, at no real cost in fit


class Optimum(NamedTuple):
    """`regular` is false where the curve has lost a parameter, as on a plateau or on the way to infinity."""

    values: dict[str, float]
    cost: float  # the weighted sum of squares
    fitted: np.ndarray
    regular: bool
    start: dict[str, float]  # `values`, moved a little off zero and off the bounds, to suit a Parameter
    from_start: bool  # the given starts lead here
    direct: bool  # they are complete, and a few plain steps from them get here


@torch.no_grad()
def search(
    tree: Tree,
    columns: Mapping[str, ArrayLike],
    response: ArrayLike,
    weights: ArrayLike | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    start: Mapping[str, float] | None = None,
) -> list[Optimum]:
    """The best few optima of `sum(weights * (response - curve)^2)`, best first; none if it is never finite.

    Every name in the tree that is not in `columns` is a parameter; a fixed one is given as a column of one
    number. The optimum to which `start` leads is among the results, however poor. The same input always
    gives the same result.
    """
    free = [name for name in names(tree) if name not in columns]
    box = {name: (bounds or {}).get(name, (-math.inf, math.inf)) for name in free}
    observed = _floats(response)
    precision = torch.ones_like(observed) if weights is None else _floats(weights).sqrt()
    whole = Rows(
        {name: _floats(columns[name]) for name in names(tree) if name not in box}, observed, precision
    )
    rng = stream(0, "search")
    problem, full = Projection(tree, whole.sample(SAMPLED_ROWS, rng), box), Projection(tree, whole, box)
    given = _floats([(start or {}).get(name, math.nan) for name in problem.names])
    explorer = _Explorer(problem, whole, box, rng)
    own, direct = explorer.follow(full, given)
    found = explorer.explore(tree, own, direct)[: POLISHED.items(len(observed))]
    theta, cost = _polish(full, torch.cat([own, full.solve(found)[0]]))
    written = [problem.names.index(name) for name in free]
    for place in cost.isfinite().nonzero()[:, 0]:
        theta[place] = plainest(problem, theta[place], given, written)
    # Of equal optima, the start's own comes first, and then the plainest.
    order = [
        *range(len(own)),
        *(len(own) + awkwardness(theta[len(own) :, written], given[written]).argsort()),
    ]
    optima: list[Optimum] = []
    for place in map(int, order):
        if cost[place].isfinite() and not any(
            _same(whole, float(cost[place]), other.cost) for other in optima
        ):
            optima.append(_optimum(full, theta[place], free, place < len(own), direct and place < len(own)))
    optima.sort(key=lambda optimum: optimum.cost)
    if optima and not optima[0].regular and problem.searched:
        optima += [_optimum(full, point, free, False, False) for point in explorer.moderate(full)]
    return sorted(optima, key=lambda optimum: optimum.cost)


class _Explorer:
    """Works on the searched parameters, over the sampled rows."""

    def __init__(
        self,
        problem: Projection,
        whole: Rows,
        box: Mapping[str, tuple[float, float]],
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.whole, self.rng = problem, whole, rng
        self.box = {name: box[name] for name in problem.searched}
        cost = len(problem.rows.response) * (len(problem.solved) + 1)
        self.count = min(GUESSES.items(cost), GUESSES_EACH * len(self.box))

    def follow(self, full: Projection, given: Tensor) -> tuple[Tensor, bool]:
        """Where the given starts lead, as no or one full vector, and whether plain steps got there."""
        searched = given[: len(self.box)]
        if given.isfinite().all():
            plain = least_squares(
                full.residuals,
                given[None],
                full.space,
                CAUTIOUS_STEPS,
                tolerance=ROUGH,
                damping=FIRST_DAMPING,
            )
            if plain.converged.all() and plain.cost.isfinite().all():
                return plain.theta, True
        if searched.isnan().all():
            return given.new_zeros(0, len(given)), False
        found, cost = self.descend(
            searched[None]
            if searched.isfinite().all()
            else self.promising(self.guesses().where(searched.isnan(), searched))
        )
        return full.solve(found[cost.argsort()[:1]])[0], False

    def explore(self, tree: Tree, own: Tensor, direct: bool) -> Tensor:
        """The best distinct optima. Patience grows with the parameters, less if a full start is unbeaten."""
        size = len(self.box)
        if not size:
            return own.new_zeros(1, 0)
        best = own[:, :size]
        costs, parts, idle = self.problem.solve(best)[1], self.parts(tree), 0
        for _ in range(ROUNDS):
            guesses = self.guesses()
            starts = (
                [self.promising(guesses)] if size == 1 or not len(best) else self.varied(guesses, best, parts)
            )
            found, cost = self.descend(torch.cat(starts))
            record = float(costs.min()) if len(costs) else math.inf
            best, costs = self.distinct(torch.cat([best, found]), torch.cat([costs, cost]))
            better = len(costs) and not _same(self.problem.rows, float(costs[0]), record)
            idle, direct = (0, False) if better else (idle + 1, direct)
            if len(costs) and idle >= math.ceil(size / (4 if direct else 2)):
                break
        return best

    def moderate(self, full: Projection) -> Tensor:
        """No or one full vector: the best-determined that fits about as well as an optimum at infinity."""
        problem, found = self.problem, [self.promising(self.guesses())]
        if not len(found[0]):
            return found[0]
        for _ in range(STEPS):
            step = least_squares(
                problem.projected, found[-1], problem.searched_space, 2, damping=FIRST_DAMPING
            )
            found.append(step.theta)
        theta, cost, _ = problem.solve(torch.cat(found))
        theta = theta[cost <= cost.min() * (1 + 1 / len(problem.rows.response))]
        merit = _least_singular(problem.residuals(theta)[1]) * _regular(problem, theta)
        theta = theta[merit.argmax(0, keepdim=True)]
        return theta[_regular(full, theta)]

    def guesses(self) -> Tensor:
        problem = self.problem
        return torch.from_numpy(
            guess(problem.terms, problem.rows, self.whole, self.box, self.count, self.rng)
        )

    def varied(self, guesses: Tensor, best: Tensor, parts: Tensor) -> list[Tensor]:
        """Starts from fresh guesses, and from optima with one part replaced."""
        fresh, donors = guesses.tensor_split([len(guesses) // 3])
        chosen = self.rng.integers(len(parts), size=len(donors))
        kept = best[np.minimum(*self.rng.integers(len(best), size=(2, len(donors))))]
        mixed = donors.where(parts[chosen], kept)
        each = max(2, DESCENTS // len(parts))
        return [
            self.promising(fresh, DESCENTS // 2),
            *(self.promising(mixed[chosen == part], each) for part in range(len(parts))),
        ]

    def parts(self, tree: Tree) -> Tensor:
        """Masks of the searched parameters that stand together under some node, short of all of them."""
        masks = {tuple(name in used for name in self.box) for used in map(names, nodes(tree))}
        proper = sorted((mask for mask in masks if 0 < sum(mask) < len(mask)), key=lambda m: (sum(m), m))
        return torch.tensor(proper[:DESCENTS], dtype=torch.bool)

    def promising(self, guesses: Tensor, count: int = DESCENTS) -> Tensor:
        guesses = guesses[self.problem.searched_space.contains(guesses)]
        cost = self.problem.solve(guesses)[1]
        order = cost.argsort()[: int(cost.isfinite().sum())]
        others = order[count // 2 : max(len(order) // 4, count)]
        picked = others[self.rng.permutation(len(others))[: count // 2]]
        return guesses[torch.cat([order[: count // 2], picked])]

    def descend(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        if not len(starts):
            return starts, starts.new_zeros(0)
        problem = self.problem
        return least_squares(
            problem.projected, starts, problem.searched_space, STEPS, tolerance=ROUGH, damping=FIRST_DAMPING
        )[:2]

    def distinct(self, found: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        kept: list[int] = []
        for place in cost.argsort()[: int(cost.isfinite().sum())].tolist():
            if not kept or not _same(self.problem.rows, float(cost[place]), float(cost[kept[-1]])):
                kept.append(place)
        return found[kept[:KEPT]], cost[kept[:KEPT]]


def _polish(full: Projection, theta: Tensor) -> tuple[Tensor, Tensor]:
    """To the end of each valley, unless that lies where the curve loses a parameter."""
    if not len(theta):
        return theta, theta.new_zeros(0)
    size, rough = len(full.searched), theta
    if size:
        searched = least_squares(
            full.projected, theta[:, :size], full.searched_space, FINAL_STEPS, tolerance=ROUGH**2
        ).theta
        theta = full.solve(searched)[0]
    theta = least_squares(full.residuals, theta, full.space, LAST_STEPS).theta
    theta = theta.where(_regular(full, theta)[:, None], rough)
    return theta, full.residuals(theta)[0].square().sum(1).nan_to_num(math.inf, math.inf)


def _optimum(full: Projection, theta: Tensor, free: list[str], from_start: bool, direct: bool) -> Optimum:
    residuals, slopes = full.residuals(theta[None])
    low, high = full.space.lower, full.space.upper
    room = (NUDGE * residuals.square().mean().sqrt() / slopes[0].norm(dim=1)).nan_to_num(0, 0, 0)
    regular = bool(_regular(full, theta[None]))
    room = room.minimum(NUDGE * (high - low)) * regular
    moved = theta.where(theta.abs() > room, room.copysign(theta)).clamp(low + room, high - room)
    moved = moved.clamp(low.nextafter(high), high.nextafter(low))
    values, start = (
        {name: float(point[full.names.index(name)]) for name in free} for point in (theta, moved)
    )
    fitted = full.curve(theta[None])[0].numpy()
    return Optimum(values, float(residuals.square().sum()), fitted, regular, start, from_start, direct)


def _regular(full: Projection, theta: Tensor) -> Tensor:
    residuals, slopes = full.residuals(theta)
    effects = (slopes.norm(dim=2) * theta.abs())[:, : len(full.searched)]
    least = PLATEAU * residuals.square().mean(1, keepdim=True).sqrt()
    # Far out, huge terms cancel, and their rounding passes for an effect.
    sharp = full.rounding(theta) <= least + EXACT * (full.rows.response * full.rows.precision).abs().max()
    return (effects >= least).all(1) & sharp.all(1) & (_least_singular(slopes) > SINGULAR)


def _least_singular(slopes: Tensor) -> Tensor:
    return torch.linalg.svdvals((slopes / slopes.abs().amax(2, keepdim=True)).nan_to_num(0, 0, 0))[:, -1]


def _same(rows: Rows, cost: float, other: float) -> bool:
    rounding = EXACT**2 * float((rows.response * rows.precision).square().sum())
    return abs(cost - other) <= DISTINCT * min(cost, other) + rounding


def _floats(values: ArrayLike) -> Tensor:
    return torch.from_numpy(np.array(np.asarray(values), dtype=np.float64))
