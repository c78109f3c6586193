"""The least-squares optima of a formula, found with or without starts. Nothing here knows a kind of noise."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.seeds import stream
from deepfid.formula.syntax.tree import Tree, externals, names, with_externals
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
from deepfid.likelihood.search.projection import Box, Projection, squares
from deepfid.likelihood.search.rows import Rows, Stack, batches
from deepfid.numerics.bounds import Bounds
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


class Optimum(NamedTuple):
    """`regular` is false where a parameter is not identified, as on a plateau or where it diverges."""

    values: dict[str, float]
    start: dict[str, float]  # `values`, moved a little off zero and off the bounds, to suit a Parameter
    cost: float  # the weighted sum of squares
    fitted: np.ndarray
    regular: bool
    from_start: bool  # the given starts lead here
    direct: bool  # they are complete, and a few plain steps from them get here


class _Fits(NamedTuple):
    """Full vectors theta (N, p), each with its data set and the flags of an `Optimum`."""

    theta: Tensor
    datasets: Tensor
    regular: Tensor
    from_start: Tensor
    direct: Tensor

    def take(self, index: Tensor) -> "_Fits":
        return _Fits(*(field[index] for field in self))


@torch.inference_mode()  # Without its bookkeeping for gradients, torch takes a fifth less on small tensors.
def search(
    tree: Tree, tables: Sequence[Rows], bounds: Box, start: Mapping[str, float]
) -> list[list[Optimum]]:
    """The best few optima of each table, best first; none if the curve is never finite.

    Every name in the tree that is no column is a parameter; a fixed one is given as a column of one number.
    The optimum to which `start` leads is among the results, however poor. With a finite `variance`, other
    far worse optima are left out. The same input always gives the same result.
    """
    box = {
        name: bounds.get(name, (-math.inf, math.inf)) for name in names(tree) if name not in tables[0].columns
    }
    optima: dict[int, list[Optimum]] = {}
    for places in batches([len(rows.response) for rows in tables], TOGETHER):
        optima |= zip(places, _search(tree, [tables[place] for place in places], box, start), strict=True)
    return [optima[place] for place in range(len(tables))]


def _search(tree: Tree, tables: Sequence[Rows], box: Box, start: Mapping[str, float]) -> list[list[Optimum]]:
    sampled = full = Projection(tree, Stack.of(tables), box)
    samples, given = tables, full.vector(start)
    if full.stack.response.shape[1] > SAMPLED_ROWS or externals(tree):
        samples = [table.sample(SAMPLED_ROWS, stream(0, "sample")) for table in tables]
        sampled = Projection(with_externals(tree, lambda each: each.rougher()), Stack.of(samples), box)
    explorer = Explorer(sampled, samples, tables, box)
    fits = _explored(explorer, full, given)
    theta = relabelled(sampled, plainest(sampled, fits.theta, fits.datasets, given), fits.datasets, given)
    # Of equal optima, the one from the start comes first, and then the one in the plainest form.
    order = awkwardness(sampled, theta, given).masked_fill(fits.from_start, -math.inf).argsort(stable=True)
    fits = _without_repeats(full, fits._replace(theta=theta).take(order))
    optima: list[list[Optimum]] = [[] for _ in tables]
    for dataset, optimum in zip(fits.datasets.tolist(), _described(full, fits), strict=True):
        optima[dataset].append(optimum)
    for dataset, listed in enumerate(optima):
        if listed and full.searched and not min(listed, key=lambda optimum: optimum.cost).regular:
            listed += _moderate(explorer, full, torch.tensor([dataset]))
    return [sorted(listed, key=lambda optimum: optimum.cost) for listed in optima]


def _explored(explorer: Explorer, full: Projection, given: Tensor) -> _Fits:
    """The optimum of the `given` start and the best others, each fitted to every row."""
    followed, direct = explorer.follow(full, given)
    others = explorer.explore(followed, direct)[:, : POLISHED.items(full.stack.response.shape[1])]
    theta = torch.cat([followed[:, None], full.solve(others, explorer.all_datasets[:, None])[0]], 1)
    datasets, places = theta.isfinite().all(2).nonzero().T
    theta, regular = _polish(full, theta[datasets, places], datasets)
    return _Fits(theta, datasets, regular, places == 0, (places == 0) & direct[datasets])


def _polish(full: Projection, theta: Tensor, datasets: Tensor) -> tuple[Tensor, Tensor]:
    """Converge on all rows, unless that leaves a parameter unidentified; and which results are regular."""
    if not len(theta):
        return theta, torch.zeros(0, dtype=torch.bool)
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


def _without_repeats(full: Projection, fits: _Fits) -> _Fits:
    """The fits that are finite, and not the same as an earlier one of their data set."""
    residuals, datasets = full.residuals(fits.theta, fits.datasets)[0], fits.datasets
    later, earlier = (datasets[:, None] == datasets).tril(-1).nonzero().T
    same = same_fit(residuals[later], residuals[earlier], rounding_of(full)[datasets[later]])
    return fits.take(squares(residuals).isfinite().index_fill(0, later[same], False))


def _moderate(explorer: Explorer, full: Projection, dataset: Tensor) -> list[Optimum]:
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
    regular, no = is_regular(full, theta, dataset), torch.tensor([False])
    return _described(full, _Fits(theta, dataset, regular, from_start=no, direct=no).take(regular))


def _described(full: Projection, fits: _Fits) -> list[Optimum]:
    residuals, jacobian = full.residuals(fits.theta, fits.datasets)
    costs, sizes = squares(residuals), full.stack.sizes[fits.datasets]
    standard_errors = ((costs / sizes).sqrt()[:, None] / jacobian.norm(dim=2)).nan_to_num(0, 0, 0)
    starts = _off_edges(fits.theta, standard_errors * fits.regular[:, None], full.space)
    curves = full.curve(fits.theta, fits.datasets).numpy()
    fitted = [curve[:size] for curve, size in zip(curves, sizes.long().tolist(), strict=True)]
    flags = fits.regular.tolist(), fits.from_start.tolist(), fits.direct.tolist()
    fields = full.by_name(fits.theta), full.by_name(starts), costs.tolist(), fitted, *flags
    return [Optimum(*row) for row in zip(*fields, strict=True)]


def _off_edges(theta: Tensor, standard_errors: Tensor, space: Bounds) -> Tensor:
    """Theta moved a little off zero and off its bounds."""
    low, high = space.lower, space.upper
    room = NUDGE * standard_errors.minimum(high - low)
    moved = theta.where(theta.abs() > room, room.copysign(theta)).clamp(low + room, high - room)
    return moved.clamp(low.nextafter(high), high.nextafter(low))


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
