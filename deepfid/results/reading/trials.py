"""The values of the predictor that are tried, and the stretches of them on which a score stays small."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Piece = tuple[float, float]
Function = Callable[[np.ndarray], np.ndarray]
FINE = 1024  # points among the standards and beyond each end, at which turns of the curve are looked for
THINNING = 24  # one in so many of those is scored, beside every turn
REACH = (-3, 12)  # powers of ten, times the standards' range: by then a curve has levelled off or run away
ROUNDING = 1e-12  # of the curve's size: a smaller step back is no turn
PRECISION = 1e-7  # of the gap between two trial values, to which an end is found
EDGE_HALVINGS = 20  # to the place where the curve stops having a value
EXTREME = 1e100  # a curve that was last seen at this size, or at its inverse, has only run out of digits


class SearchRange(NamedTuple):
    """Where the unknown may lie: `within` the ends that were stated, and otherwise near the `standards`."""

    standards: np.ndarray
    within: Piece

    @property
    def span(self) -> float:
        return float(np.ptp(self.standards) or abs(self.standards[0]) or 1.0)

    @property
    def edges(self) -> dict[int, float]:
        """For each side, -1 or 1, that has no stated end: the value from which the curve is followed out."""
        known = np.array([*self.standards, *filter(math.isfinite, self.within)])
        sides = zip((-1, 1), (known.min(), known.max()), self.within, strict=True)
        return {side: float(edge) for side, edge, end in sides if math.isinf(end)}


class Trials(NamedTuple):
    """A set that reaches the first or the last of the rising `values` runs on to `limits`."""

    values: np.ndarray
    limits: Piece


def trials_for(curve: Function, search: SearchRange) -> Trials:
    """The standards' range, and on from each end for as long as the curve has a value and does not turn.

    That leaves out a hyperbola's other branch and a wave's repeats.
    """
    standards, edges = search.standards, search.edges
    ends = {side: edges.get(side, end) for side, end in zip((-1, 1), search.within, strict=True)}
    least, most, beyond = standards.min(), standards.max(), search.span * np.logspace(*REACH, FINE)
    parts = [
        np.linspace(ends[-1], ends[1], FINE),
        np.quantile(standards, np.linspace(0, 1, FINE)),
        min(np.abs(standards[standards != 0]), default=1.0) * np.logspace(-REACH[1], 0, FINE // 2),
        *(least - beyond, most + beyond, [0.0]),
    ]
    x = np.unique(np.concatenate(parts))
    y, limits = curve(x), dict(ends)
    for side, edge in edges.items():
        outward = np.flatnonzero(side * x >= side * edge)[::side]
        ends[side], limits[side] = _reach(curve, x[outward], y[outward], side)
    kept = np.concatenate([x[::THINNING], x[_turns(y)], [least, most, *ends.values()]])
    return Trials(np.unique(kept[(ends[-1] <= kept) & (kept <= ends[1])]), (limits[-1], limits[1]))


def _turns(y: np.ndarray) -> np.ndarray:
    """The places from which the values go the other way."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(y)
        moving = np.flatnonzero(np.abs(steps) > ROUNDING * np.abs(y[1:]))
    return moving[1:][np.diff(np.sign(steps[moving])) != 0]


def _reach(curve: Function, x: np.ndarray, y: np.ndarray, side: int) -> Piece:
    """For points in outward order: the last to try, and the limit that it stands for."""
    count = int(np.append(np.isfinite(y), False).argmin())
    if len(turns := _turns(y[:count])):  # Nothing is said of what lies past a turn or a pole.
        return float(x[turns[0]]), side * math.inf
    if count in (0, len(x)):
        return float(x[max(count - 1, 0)]), side * math.inf
    inside, outside = float(x[count - 1]), float(x[count])
    if 0 in (inside, outside):  # as for a power or a logarithm
        return inside, 0.0
    for _ in range(EDGE_HALVINGS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if np.isfinite(curve(np.array([middle]))) else (inside, middle)
    size = abs(curve(np.array([inside]))[0])
    return inside, side * math.inf if size > EXTREME or 0 < size < 1 / EXTREME else outside


def crossing(score: Function, left: float, right: float, target: float) -> float:
    """Where the score passes `target` between two trial values."""
    from scipy.optimize import brentq

    def gap(x: float) -> float:
        return float(np.nan_to_num(score(np.array([x]))[0] - target))

    try:
        return float(brentq(gap, left, right, xtol=PRECISION * (right - left), disp=False))
    except ValueError:  # The few draws that gave one of the two signs had it wrong.
        return float(min(left, right, key=lambda x: abs(gap(x))))


def accepted(score: Function, trials: Trials, scores: np.ndarray, critical: float) -> list[Piece]:
    """The pieces on which the score is at most `critical` in size. A value with no score is in none."""
    x, sides = trials.values, np.sign(scores) * (np.abs(scores) > critical)
    pieces: list[Piece] = [(trials.limits[0], float(x[0]))] if sides[0] == 0 else []
    for i in np.flatnonzero(sides[:-1] * sides[1:] <= 0):
        low, high = (
            crossing(score, x[i], x[i + 1], sides[j] * critical) if sides[j] else float(x[j])
            for j in (i, i + 1)
        )
        pieces.append((low, high))
    return union([*pieces, (float(x[-1]), trials.limits[1])] if sides[-1] == 0 else pieces)


def union(pieces: list[Piece]) -> list[Piece]:
    merged: list[Piece] = []
    for low, high in sorted(pieces):
        if merged and merged[-1][1] >= low:
            low, high = merged[-1][0], max(high, merged.pop()[1])
        merged.append((low, high))
    return merged
