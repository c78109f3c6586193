"""The solutions of many initial value problems at given times.

Each trajectory has its own steps, so a hard one neither slows nor changes the others. All begin with the
explicit method, and those that prove stiff go on with the stiff one. Shapes are as in `steps.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deepfid.numerics.ode.steps import Explicit, Field, Stiff

# Errors are relative to a variable's size, down to these shares of its own peak and of the highest peak.
OWN_PEAK, HIGHEST_PEAK = 1e-4, 1e-9
SENSITIVITY = 100.0  # sensitivities may be this many times less accurate than the variables
SAFETY, FACTORS = 0.85, (0.2, 6.0)  # on the next step's length
HELD_BACK, STEPS_LEFT = 4, 40  # a trajectory is stiff after so many such steps, if it needs this many more
GROWN, BLOWN_UP = 1e3, 1e15  # times the size after the first step
# The last share of a batch is slow once it takes so many times as long as the rest, and so many evaluations.
SLOW_SHARE, PATIENCE, LEAST_WAIT = 0.25, 1.5, 500
# Shorter steps mean a pole. They are shares of the time gone by, and the first is times the tolerance.
SHORTEST, SHORTEST_GROWING = 1e-3, 1e-5


class Control(NamedTuple):
    tolerance: float  # for the relative error of each step
    evaluations: int  # of the field: the budget of each method, for one trajectory
    longest: float = 1.0  # step, as a share of the whole span
    waits: bool = True  # whether slow trajectories of an ordinary size are finished


class Work(NamedTuple):
    """Evaluations of the field, and the same with each counted once for every trajectory in it."""

    calls: int = 0
    rows: int = 0


@dataclass
class _Going:
    """The trajectories that have not ended, along the last axis of each field."""

    index: np.ndarray
    start: np.ndarray
    end: np.ndarray
    t: np.ndarray
    y: np.ndarray
    rate: np.ndarray
    h: np.ndarray
    peak: np.ndarray  # (n, T)
    first_size: np.ndarray
    due: np.ndarray  # the place of its next time among all that were asked for
    held_back: np.ndarray  # a count of steps

    def only(self, rows: np.ndarray) -> "_Going":
        return _Going(*(value.take(rows, -1) for value in vars(self).values()))


class Solution:
    """`values` (n, c, E) are those of the trajectories `owners` (E,) at `times` (E,).

    They are NaN from where a trajectory blows up or passes its budget. Each trajectory starts from `y` at
    `start` (T,), and has no time before that.
    """

    def __init__(
        self,
        field: Field,
        y: np.ndarray,
        start: np.ndarray,
        owners: np.ndarray,
        times: np.ndarray,
        control: Control,
    ) -> None:
        self.field, self.control, self.work = field, control, Work()
        self.size, self.usual_calls, self.usual_size = len(start), 0, np.nan
        # Complex numbers sort by their real part first, so one search serves every trajectory.
        keys = owners + 1j * times
        self.order = keys.argsort(kind="stable")
        self.keys, self.values = keys[self.order], np.full((*y.shape[:2], len(times)), np.nan)
        at_start = np.flatnonzero(times == start[owners])
        self.values[..., at_start] = y[..., owners[at_start]]
        with np.errstate(all="ignore"):
            if stiff := self._run(Explicit, self._started(y, start)):
                fields = zip(*(vars(part).values() for part in stiff), strict=True)
                self._run(Stiff, _Going(*(np.concatenate(parts, -1) for parts in fields)))

    def _started(self, y: np.ndarray, start: np.ndarray) -> _Going:
        index, rate, end = np.arange(len(start)), np.empty_like(y), start.copy()
        np.maximum.at(end, self.keys.real.astype(int), self.keys.imag)
        self.field.rates(start, y, rate)
        fastest = np.abs(rate[:, 0] / np.where(y[:, 0] == 0, np.inf, y[:, 0])).max(0)
        h = np.minimum(min(self.control.longest, 0.1) * (end - start), 0.5 / fastest)
        due, zeros = self.keys.searchsorted(index + 1j * start, "right"), np.zeros(len(start))
        going = _Going(index, start, end, start, y, rate, h, np.abs(y[:, 0]), zeros, due, zeros)
        return going.only(np.flatnonzero((h > 0) & np.isfinite(rate + y).all((0, 1))))

    def _run(self, method: type[Explicit | Stiff], going: _Going) -> list[_Going]:
        """Take the trajectories to their ends, and return those that turn out to be stiff."""
        field, stiff = self.field.only(going.index), list[_Going]()
        for _ in range(self.control.evaluations // method.evaluations):
            if not len(going.index):
                break
            self._advance(method, field, going)
            left = going.end - going.t
            goes_on = (left > 0) & ~_has_blown_up(going, self.control.tolerance)
            goes_on &= ~self._is_given_up(going, sum(len(part.index) for part in stiff))
            is_stiff = goes_on & (going.held_back >= HELD_BACK) & (left > STEPS_LEFT * going.h)
            if method is Explicit and is_stiff.any():
                stiff.append(going.only(np.flatnonzero(is_stiff)))
                goes_on &= ~is_stiff
            if not goes_on.all():
                rows = np.flatnonzero(goes_on)
                going, field = going.only(rows), field.only(rows)
        return stiff

    def _is_given_up(self, going: _Going, waiting: int) -> np.ndarray:
        """A few slow trajectories hold up their batch. They are dropped if also far above the rest."""
        if len(going.index) + waiting > SLOW_SHARE * self.size:
            self.usual_calls, self.usual_size = self.work.calls, np.nan
        if self.work.calls <= max(PATIENCE * self.usual_calls, LEAST_WAIT):
            return np.zeros(len(going.index), bool)
        if np.isnan(self.usual_size):
            sizes = np.abs(self.values[:, 0]).max(0)
            self.usual_size = np.quantile(np.append(sizes[np.isfinite(sizes)], 0.0), 0.95) or np.inf
        return np.asarray((going.peak.max(0) > GROWN * self.usual_size) | (not self.control.waits))

    def _advance(self, method: type[Explicit | Stiff], field: Field, going: _Going) -> None:
        """Try one step of each, and keep those that are accurate enough."""
        h = np.minimum(going.h, going.end - going.t)
        step = method(field, going.t, going.y, going.rate, h)
        self.work = Work(self.work.calls + step.evaluations, self.work.rows + step.evaluations * len(h))
        size = np.maximum(np.abs(going.y), np.abs(step.y))
        peak = np.maximum(going.peak, size[:, 0])
        size[:, 0] += OWN_PEAK * peak + HIGHEST_PEAK * peak.max(0) + np.finfo(float).tiny
        size[:, 1:] = SENSITIVITY * (size[:, 1:] + size[:, :1])
        allowed = self.control.tolerance * size
        error = step.error(allowed)
        accepted = error <= 1
        t = np.where(accepted, np.where(h < going.h, going.end, np.minimum(going.t + h, going.end)), going.t)
        reached = self.keys.searchsorted(going.index + 1j * t, "right")
        if (counts := reached - going.due).any():
            rows = np.repeat(np.arange(len(t)), counts)
            places = np.arange(len(rows)) + np.repeat(reached - counts.cumsum(), counts)
            shares = (self.keys.imag[places] - going.t[rows]) / h[rows]
            self.values[..., self.order[places]] = step.within(rows, shares)
        going.held_back = going.held_back + (accepted & step.is_held_back(allowed))
        going.y, going.rate = np.where(accepted, step.y, going.y), np.where(accepted, step.rate, going.rate)
        going.t, going.due, going.peak = t, reached, np.where(accepted, peak, going.peak)
        factor = np.minimum(np.fmax(SAFETY * error ** (-1 / step.order), FACTORS[0]), FACTORS[1])
        going.h = np.minimum(h * factor, self.control.longest * (going.end - going.start))


def _has_blown_up(going: _Going, tolerance: float) -> np.ndarray:
    highest = going.peak.max(0)
    going.first_size = np.where(going.first_size > 0, going.first_size, highest)
    grows = (highest > GROWN * going.first_size) & (np.abs(going.y[:, 0]).max(0) >= highest)
    shortest = np.where(grows, SHORTEST_GROWING, SHORTEST * tolerance) * (going.t - going.start)
    is_stuck = ~(going.h > shortest + np.finfo(float).eps * (going.end - going.t))
    return np.asarray(is_stuck | (highest > BLOWN_UP * going.first_size))
