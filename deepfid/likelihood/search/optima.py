"""The least-squares optima of a formula, found with or without starts. Nothing here knows a kind of noise."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.formula.syntax.tree import Tree, names
from deepfid.likelihood.locating.median_fit import FIRST_DAMPING
from deepfid.likelihood.search.explorer import (
    EXACT,
    ROUGH,
    STEPS,
    Explorer,
    by_problem,
    rounding_of,
    same_fit,
)
from deepfid.likelihood.search.labellings import relabelled
from deepfid.likelihood.search.mirrors import awkwardness, plainest
from deepfid.likelihood.search.projection import Projection, squares
from deepfid.likelihood.search.rows import Rows, Stack, batches
from deepfid.numerics.least_squares import least_squares

# Enough to show any curve with few parameters; the best optima are then fitted to every row.
SAMPLED_ROWS = 256
TOGETHER = Budget(8_000)  # rows of the data sets that are searched as one batch, each from dozens of starts
# Steps over every row; then steps without the projection, whose ridge leaves a small error.
FINAL_STEPS, LAST_STEPS = 50, 5
POLISHED = Budget(200_000)  # rows times optima, so that a large table pays for few
SINGULAR = 1e-9  # the least singular value of the scaled Jacobian; below it a parameter is not identified
# A parameter has almost no effect if doubling it moves the curve by fewer noise scales than this.
PLATEAU = 1e-4
SMALL_CHANGE = 1e-6  # relative; in a parameter that has an effect, it moves the curve by more than rounding
NUDGE = 0.1  # standard errors, with the others held: clear of zero or a bound, at no real cost in fit

Box = Mapping[str, tuple[float, float]]


class Optimum(NamedTuple):
    """`regular` is false where a parameter is not identified, as on a plateau or where it diverges."""

    values: dict[str, float]
    cost: float  # the weighted sum of squares
    fitted: np.ndarray
    regular: bool
    start: dict[str, float]  # `values`, moved a little off zero and off the bounds, to suit a Parameter
    from_start: bool  # the given starts lead here
    direct: bool  # they are complete, and a few plain steps from them get here


def search(
    tree: Tree,
    columns: Mapping[str, ArrayLike],
    response: ArrayLike,
    weights: ArrayLike | None = None,
    bounds: Box | None = None,
    start: Mapping[str, float] | None = None,
) -> list[Optimum]:
    """The best few optima of `sum(weights * (response - curve)^2)`, best first; none if it is never finite.

    Every name in the tree that is not in `columns` is a parameter; a fixed one is given as a column of one
    number. The optimum to which `start` leads is among the results, however poor. The same input always
    gives the same result.
    """
    used = {name: columns[name] for name in names(tree) if name in columns}
    return search_each(tree, [Rows.of(used, response, weights)], bounds or {}, start or {})[0]


@torch.inference_mode()  # Without its bookkeeping for gradients, torch takes a fifth less on small tensors.
def search_each(
    tree: Tree, tables: Sequence[Rows], bounds: Box, start: Mapping[str, float]
) -> list[list[Optimum]]:
    """`search` for many data sets. With a finite `variance`, far worse optima are left out."""
    box = {
        name: bounds.get(name, (-math.inf, math.inf)) for name in names(tree) if name not in tables[0].columns
    }
    optima: dict[int, list[Optimum]] = {}
    for places in batches([len(rows.response) for rows in tables], TOGETHER):
        optima |= zip(places, _search(tree, [tables[place] for place in places], box, start), strict=True)
    return [optima[place] for place in range(len(tables))]


def _search(tree: Tree, tables: Sequence[Rows], box: Box, start: Mapping[str, float]) -> list[list[Optimum]]:
    problem = full = Projection(tree, Stack.of(tables), box)
    samples, rows = tables, full.stack.response.shape[1]
    if rows > SAMPLED_ROWS:
        samples = [table.sample(SAMPLED_ROWS, stream(0, "sample")) for table in tables]
        problem = Projection(tree, Stack.of(samples), box)
    given = problem.vector(start)
    explorer = Explorer(problem, samples, tables, box)
    followed, direct = explorer.follow(full, given)
    explored = explorer.explore(tree, followed, direct)[:, : POLISHED.items(rows)]
    theta = torch.cat([followed[:, None], full.solve(explored, explorer.everyone[:, None])[0]], 1)
    datasets, places = theta.isfinite().all(2).nonzero().T
    theta, regular = _polish(full, theta[datasets, places], datasets)
    written = [problem.names.index(name) for name in box]
    theta = relabelled(problem, tree, plainest(problem, theta, datasets, given, written), datasets, given)
    # Of equal optima, the one from the start comes first, and then the one in the plainest form.
    order = awkwardness(problem, theta, given, written).where(places > 0, -math.inf).argsort(stable=True)
    kept = order[_firsts(full, theta[order], datasets[order])]
    theta, datasets, from_start = theta[kept], datasets[kept], places[kept] == 0
    optima: list[list[Optimum]] = [[] for _ in tables]
    described = _described(
        full, theta, datasets, list(box), regular[kept], from_start, from_start & direct[datasets]
    )
    for dataset, optimum in zip(datasets.tolist(), described, strict=True):
        optima[dataset].append(optimum)
    for dataset, listed in enumerate(optima):
        if listed and problem.searched and not min(listed, key=lambda optimum: optimum.cost).regular:
            listed += _moderate(explorer, full, torch.tensor([dataset]), list(box))
    return [sorted(listed, key=lambda optimum: optimum.cost) for listed in optima]


def _polish(full: Projection, theta: Tensor, datasets: Tensor) -> tuple[Tensor, Tensor]:
    """Converge on all rows, unless that leaves a parameter unidentified; and which results are regular."""
    if not len(theta):
        return theta, datasets > 0
    size, rough = len(full.searched), theta
    if size:
        searched = least_squares(
            by_problem(full.projected, datasets),
            theta[:, :size],
            full.searched_space,
            FINAL_STEPS,
            tolerance=ROUGH**2,
        ).theta
        theta = full.solve(searched, datasets)[0]
    theta = least_squares(by_problem(full.residuals, datasets), theta, full.space, LAST_STEPS).theta
    if (regular := is_regular(full, theta, datasets)).all():
        return theta, regular
    theta = theta.where(regular[:, None], rough)
    return theta, is_regular(full, theta, datasets)


def _firsts(full: Projection, theta: Tensor, datasets: Tensor) -> Tensor:
    """Which fits are finite, and not the same as an earlier one of their data set."""
    residuals = full.residuals(theta, datasets)[0]
    later, earlier = (datasets[:, None] == datasets).tril(-1).nonzero().T
    same = same_fit(residuals[later], residuals[earlier], rounding_of(full)[datasets[later]])
    return squares(residuals).isfinite().index_fill(0, later[same], False)


def _moderate(explorer: Explorer, full: Projection, dataset: Tensor, free: list[str]) -> list[Optimum]:
    """For an optimum at infinity, the best-determined point that fits about as well, if there is one."""
    problem, starts = explorer.problem, explorer.promising(explorer.guesses(dataset, "moderate"), dataset)[0]
    path = [starts[starts.isfinite().all(1)]]
    if not len(path[0]):
        return []
    residuals = by_problem(problem.projected, dataset.expand(len(path[0])))
    for _ in range(STEPS):
        path.append(
            least_squares(residuals, path[-1], problem.searched_space, 2, damping=FIRST_DAMPING).theta
        )
    theta, cost = problem.solve(torch.cat(path), dataset)
    theta = theta[cost <= cost.min() * (1 + 1 / problem.stack.sizes[dataset])]
    merit = _least_singular(problem.residuals(theta, dataset)[1]) * is_regular(problem, theta, dataset)
    theta = theta[merit.argmax(0, keepdim=True)]
    regular = is_regular(full, theta, dataset)
    return _described(full, theta, dataset, free, regular, ~regular, ~regular) if regular.all() else []


def _described(
    full: Projection,
    theta: Tensor,
    datasets: Tensor,
    free: list[str],
    regular: Tensor,
    from_start: Tensor,
    direct: Tensor,
) -> list[Optimum]:
    residuals, jacobian = full.residuals(theta, datasets)
    cost, sizes, low, high = (
        squares(residuals),
        full.stack.sizes[datasets],
        full.space.lower,
        full.space.upper,
    )
    room = (NUDGE * (cost / sizes).sqrt()[:, None] / jacobian.norm(dim=2)).nan_to_num(0, 0, 0)
    room = room.minimum(NUDGE * (high - low)) * regular[:, None]
    moved = theta.where(theta.abs() > room, room.copysign(theta)).clamp(low + room, high - room)
    moved = moved.clamp(low.nextafter(high), high.nextafter(low))
    written = [full.names.index(name) for name in free]
    values = [dict(zip(free, row, strict=True)) for row in theta[:, written].tolist()]
    starts = [dict(zip(free, row, strict=True)) for row in moved[:, written].tolist()]
    curves = full.curve(theta, datasets).numpy()
    fitted = [curve[:size] for curve, size in zip(curves, sizes.long().tolist(), strict=True)]
    fields = values, cost.tolist(), fitted, regular.tolist(), starts, from_start.tolist(), direct.tolist()
    return [Optimum(*row) for row in zip(*fields, strict=True)]


def is_regular(full: Projection, theta: Tensor, datasets: Tensor) -> Tensor:
    """(N,): whether every parameter has an effect of its own on the curve."""
    stack, (residuals, jacobian) = full.stack, full.residuals(theta, datasets)
    effects = (jacobian.norm(dim=2) * theta.abs())[:, : len(full.searched)]
    least = PLATEAU * (squares(residuals) / stack.sizes[datasets]).sqrt()[:, None]
    # At extreme values huge terms cancel, and their rounding error can look like an effect.
    largest = (stack.response * stack.precision).abs().amax(1, keepdim=True)[datasets]
    sharp = full.rounding(theta, datasets) <= least + EXACT * largest
    determined = (effects >= least).all(1) & (_least_singular(jacobian) > SINGULAR)
    return determined & sharp.all(1) & ~_is_staircase(full, theta, datasets)


def _is_staircase(full: Projection, theta: Tensor, datasets: Tensor) -> Tensor:
    """(N,): whether rounding has made steps of the curve, as of 1 - exp(-x/tau) when tau is 1e15."""
    curve, flat = full.curve(theta, datasets), torch.zeros(len(theta), dtype=torch.bool)
    for place in range(len(full.searched)):
        nudged = theta.clone()
        nudged[:, place] *= 1 + SMALL_CHANGE
        flat |= (full.curve(nudged, datasets) == curve).all(1)
    return flat


def _least_singular(jacobian: Tensor) -> Tensor:
    return torch.linalg.svdvals((jacobian / jacobian.abs().amax(2, keepdim=True)).nan_to_num(0, 0, 0))[:, -1]
