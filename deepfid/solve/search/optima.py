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
from deepfid.models.formula.tree import Tree, names
from deepfid.solve.least_squares import least_squares
from deepfid.solve.median_fit import FIRST_DAMPING
from deepfid.solve.search.explorer import EXACT, ROUGH, STEPS, Explorer, owned, rounding_of, same_fit
from deepfid.solve.search.labellings import relabelled
from deepfid.solve.search.mirrors import awkwardness, plainest
from deepfid.solve.search.projection import Projection, squares
from deepfid.solve.search.rows import Rows, Stack, batches

SAMPLED_ROWS = 256  # show the shape of any curve with few parameters; the best optima then get every row
TOGETHER = Budget(8_000)  # rows of the data sets that are searched as one batch, each from dozens of starts
FINAL_STEPS, LAST_STEPS = 50, 5  # over every row, and then without projection, which has a small ridge
POLISHED = Budget(200_000)  # rows times optima, so that a large table pays for few
SINGULAR = 1e-9  # least singular value of the scaled slopes; below it the curve has lost a parameter
PLATEAU = 1e-4  # noise scales by which doubling a parameter moves the curve, when it has all but no effect
SMALL_CHANGE = 1e-6  # relative; in a parameter that has an effect, it moves the curve by more than rounding
NUDGE = 0.1  # standard errors, with the others held: clear of zero or a bound, at no real cost in fit

Box = Mapping[str, tuple[float, float]]


class Optimum(NamedTuple):
    """`regular` is false where the curve has lost a parameter, as on a plateau or on the way to infinity."""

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
    """`search` for many data sets. Optima that their `variance` shows to be far worse are left out."""
    box = {
        name: bounds.get(name, (-math.inf, math.inf)) for name in names(tree) if name not in tables[0].columns
    }
    found: dict[int, list[Optimum]] = {}
    for places in batches([len(rows.response) for rows in tables], TOGETHER):
        found |= zip(places, _search(tree, [tables[place] for place in places], box, start), strict=True)
    return [found[place] for place in range(len(tables))]


def _search(tree: Tree, tables: Sequence[Rows], box: Box, start: Mapping[str, float]) -> list[list[Optimum]]:
    problem = full = Projection(tree, Stack.of(tables), box)
    samples, rows = tables, full.stack.response.shape[1]
    if rows > SAMPLED_ROWS:
        samples = [own.sample(SAMPLED_ROWS, stream(0, "sample")) for own in tables]
        problem = Projection(tree, Stack.of(samples), box)
    given = torch.tensor([start.get(name, math.nan) for name in problem.names], dtype=torch.float64)
    explorer = Explorer(problem, samples, tables, box)
    own, direct = explorer.follow(full, given)
    found = explorer.explore(tree, own, direct)[:, : POLISHED.items(rows)]
    theta = torch.cat([own[:, None], full.solve(found, explorer.everyone[:, None])[0]], 1)
    owners, places = theta.isfinite().all(2).nonzero().T
    theta, regular = _polish(full, theta[owners, places], owners)
    written = [problem.names.index(name) for name in box]
    theta = relabelled(problem, tree, plainest(problem, theta, owners, given, written), owners, given)
    # Of equal optima, the start's own comes first, and then the plainest.
    order = awkwardness(problem, theta, given, written).where(places > 0, -math.inf).argsort(stable=True)
    kept = order[_firsts(full, theta[order], owners[order])]
    theta, owners, from_start = theta[kept], owners[kept], places[kept] == 0
    optima: list[list[Optimum]] = [[] for _ in tables]
    described = _described(
        full, theta, owners, list(box), regular[kept], from_start, from_start & direct[owners]
    )
    for owner, optimum in zip(owners.tolist(), described, strict=True):
        optima[owner].append(optimum)
    for owner, listed in enumerate(optima):
        if listed and problem.searched and not min(listed, key=lambda optimum: optimum.cost).regular:
            listed += _moderate(explorer, full, torch.tensor([owner]), list(box))
    return [sorted(listed, key=lambda optimum: optimum.cost) for listed in optima]


def _polish(full: Projection, theta: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
    """To the end of each valley, unless the curve loses a parameter there; and which ends are regular."""
    if not len(theta):
        return theta, owners > 0
    size, rough = len(full.searched), theta
    if size:
        searched = least_squares(
            owned(full.projected, owners),
            theta[:, :size],
            full.searched_space,
            FINAL_STEPS,
            tolerance=ROUGH**2,
        ).theta
        theta = full.solve(searched, owners)[0]
    theta = least_squares(owned(full.residuals, owners), theta, full.space, LAST_STEPS).theta
    if (regular := is_regular(full, theta, owners)).all():
        return theta, regular
    theta = theta.where(regular[:, None], rough)
    return theta, is_regular(full, theta, owners)


def _firsts(full: Projection, theta: Tensor, owners: Tensor) -> Tensor:
    """Which fits are finite, and not the same as an earlier one of their owner."""
    residuals = full.residuals(theta, owners)[0]
    later, earlier = (owners[:, None] == owners).tril(-1).nonzero().T
    same = same_fit(residuals[later], residuals[earlier], rounding_of(full)[owners[later]])
    return squares(residuals).isfinite().index_fill(0, later[same], False)


def _moderate(explorer: Explorer, full: Projection, owner: Tensor, free: list[str]) -> list[Optimum]:
    """No or one point: the best-determined that fits about as well as an optimum at infinity."""
    problem, starts = explorer.problem, explorer.promising(explorer.guesses(owner, "moderate"), owner)[0]
    found = [starts[starts.isfinite().all(1)]]
    if not len(found[0]):
        return []
    residuals = owned(problem.projected, owner.expand(len(found[0])))
    for _ in range(STEPS):
        found.append(
            least_squares(residuals, found[-1], problem.searched_space, 2, damping=FIRST_DAMPING).theta
        )
    theta, cost = problem.solve(torch.cat(found), owner)
    theta = theta[cost <= cost.min() * (1 + 1 / problem.stack.sizes[owner])]
    merit = _least_singular(problem.residuals(theta, owner)[1]) * is_regular(problem, theta, owner)
    theta = theta[merit.argmax(0, keepdim=True)]
    regular = is_regular(full, theta, owner)
    return _described(full, theta, owner, free, regular, ~regular, ~regular) if regular.all() else []


def _described(
    full: Projection, theta: Tensor, owners: Tensor, free: list[str], regular: Tensor, *origins: Tensor
) -> list[Optimum]:
    """`origins` are `from_start` and `direct`."""
    residuals, slopes = full.residuals(theta, owners)
    cost, sizes, low, high = squares(residuals), full.stack.sizes[owners], full.space.lower, full.space.upper
    room = (NUDGE * (cost / sizes).sqrt()[:, None] / slopes.norm(dim=2)).nan_to_num(0, 0, 0)
    room = room.minimum(NUDGE * (high - low)) * regular[:, None]
    moved = theta.where(theta.abs() > room, room.copysign(theta)).clamp(low + room, high - room)
    moved = moved.clamp(low.nextafter(high), high.nextafter(low))
    written = [full.names.index(name) for name in free]
    values, starts = (
        [dict(zip(free, row, strict=True)) for row in own[:, written].tolist()] for own in (theta, moved)
    )
    fitted = [
        row[:size] for row, size in zip(full.curve(theta, owners).numpy(), sizes.long().tolist(), strict=True)
    ]
    flags = (origin.tolist() for origin in origins)
    return list(map(Optimum, values, cost.tolist(), fitted, regular.tolist(), starts, *flags))


def is_regular(full: Projection, theta: Tensor, owners: Tensor) -> Tensor:
    """(N,): whether every parameter has an effect of its own on the curve."""
    stack, (residuals, slopes) = full.stack, full.residuals(theta, owners)
    effects = (slopes.norm(dim=2) * theta.abs())[:, : len(full.searched)]
    least = PLATEAU * (squares(residuals) / stack.sizes[owners]).sqrt()[:, None]
    # Far out, huge terms cancel, and their rounding passes for an effect.
    largest = (stack.response * stack.precision).abs().amax(1, keepdim=True)[owners]
    sharp = full.rounding(theta, owners) <= least + EXACT * largest
    determined = (effects >= least).all(1) & (_least_singular(slopes) > SINGULAR)
    return determined & sharp.all(1) & ~_is_staircase(full, theta, owners)


def _is_staircase(full: Projection, theta: Tensor, owners: Tensor) -> Tensor:
    """(N,): whether rounding has made steps of the curve, as of 1 - exp(-x/tau) when tau is 1e15."""
    curve, flat = full.curve(theta, owners), torch.zeros(len(theta), dtype=torch.bool)
    for place in range(len(full.searched)):
        nudged = theta.clone()
        nudged[:, place] *= 1 + SMALL_CHANGE
        flat |= (full.curve(nudged, owners) == curve).all(1)
    return flat


def _least_singular(slopes: Tensor) -> Tensor:
    return torch.linalg.svdvals((slopes / slopes.abs().amax(2, keepdim=True)).nan_to_num(0, 0, 0))[:, -1]
