"""A system of equations as a function of its arguments, solved in stretches between doses and switches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from deepfid.base.budget import Budget
from deepfid.formula.dynamics.doses import Regimens
from deepfid.formula.dynamics.equations import REGIMEN, RUNNING_TIME, TIME, Equations, slot
from deepfid.formula.dynamics.stretch import Asked, Stretch
from deepfid.formula.syntax.external import Cases, External, Request, Solved, size_of
from deepfid.formula.syntax.tree import names
from deepfid.formula.syntax.values import evaluate
from deepfid.numerics.ode.solver import Control

TOLERANCE, FINER, ROUGH_TOLERANCE = 1e-6, 1e-2, 1e-5
EVALUATIONS, ROUGH_EVALUATIONS = 20_000, 4000  # in each stretch; a cycle of an oscillation takes about 200
FORCED_STEP = 0.05  # of a stretch: where the time is in the equations, a longer step could miss a pulse
INSIDE = 1e-12  # of a stretch: more than the rounding of a switch's time
TOGETHER = Budget(30_000, least=64)  # values of the states and sensitivities, so that they stay in the cache

_stretch = lru_cache(64)(Stretch)


@dataclass(eq=False)
class System(External):
    """The states start at the time `origin`. At the time of a bolus, they include it."""

    equations: Equations
    regimens: Regimens
    origin: float
    tolerance: float
    evaluations: int = EVALUATIONS
    waits: bool = True

    def __post_init__(self) -> None:
        self.outputs, self.is_exact = self.equations.states, not self.equations.has_moving_jump()
        self._switches = self.equations.switches()
        is_forced = any(RUNNING_TIME.name in names(rate) for rate in self.equations.rates)
        self.control = Control(
            self.tolerance, self.evaluations, FORCED_STEP if is_forced else 1.0, self.waits
        )

    def finer(self) -> Self:
        return replace(self, tolerance=FINER * self.tolerance, evaluations=2 * self.evaluations)

    def rougher(self) -> Self:
        tolerance = max(ROUGH_TOLERANCE, self.tolerance)
        return replace(self, tolerance=tolerance, evaluations=ROUGH_EVALUATIONS, waits=False)

    def solve(self, arguments: Sequence[np.ndarray], request: Request) -> Solved:
        cases, shape, seconds = Cases.of(arguments, TIME), (len(self.outputs), len(request.orders)), 0.0
        values, together = np.full((*shape, len(cases.along)), np.nan), TOGETHER.items(shape[0] * shape[1])
        is_defined = np.isfinite(cases.others).all(0) & (cases.others[REGIMEN - 1] > 0)
        usable = is_defined[cases.owners] & (cases.along >= self.origin) & np.isfinite(cases.along)
        batches = np.where(usable, cases.owners // together, -1)
        for batch in range(batches.max(initial=-1) + 1):
            places, first = np.flatnonzero(batches == batch), batch * together
            constants = np.nan_to_num(cases.others[:, first : first + together])
            asked = cases.owners[places] - first, cases.along[places]
            values[..., places], spent = self._trajectories(request, constants, *asked)
            seconds += spent
        return Solved(values.reshape(*shape, *cases.shape), seconds)

    @np.errstate(all="ignore")
    def _trajectories(
        self, request: Request, constants: np.ndarray, owners: np.ndarray, times: np.ndarray
    ) -> Solved:
        """`constants` (k, T) are the arguments from the second on."""
        stretch, regimens = _stretch(self.equations, request, self.regimens.infused), constants[0].astype(int)
        sizes = {place: size_of(constants[place - 1]) for place in request.active}
        y, last = self._initial(request, constants, sizes), np.full(len(regimens), -np.inf)
        np.maximum.at(last, owners, times)
        values, seconds = np.full((*y.shape[:2], len(times)), np.nan), 0.0
        start, dosed_until = np.full_like(last, self.origin), np.full_like(last, -np.inf)
        for end in self._stops(constants, regimens, last):
            if not (start <= last).any():
                break
            y[:, 0] += self.regimens.boluses(regimens, dosed_until, start)
            margin = INSIDE * (np.minimum(end, last) - start + np.abs(start))
            inflows = self.regimens.inflows(regimens, start)
            inputs = np.vstack([constants, *sizes.values(), start + margin, end - margin, inflows])
            inside = np.flatnonzero((times >= start[owners]) & (times < end[owners]))
            going_on = np.flatnonzero(end <= last)
            asked = np.concatenate([owners[inside], going_on]), np.concatenate([times[inside], end[going_on]])
            solved = stretch.solve(inputs, Asked(y, start, *asked), self.control)
            values[..., inside], y[..., going_on] = np.split(solved.values, [len(inside)], -1)
            start, dosed_until, seconds = end, start, seconds + solved.seconds
        for column, order in enumerate(request.orders):
            for place in order:
                values[:, column] /= sizes[place][owners]
        return Solved(values, seconds)

    def _initial(self, request: Request, constants: np.ndarray, sizes: dict[int, np.ndarray]) -> np.ndarray:
        y = np.zeros((len(self.outputs), len(request.orders), constants.shape[1]))
        for state, place in enumerate(self.equations.initial):
            y[state, 0] = constants[place - 1]
            if place in sizes:
                y[state, request.orders.index((place,))] = sizes[place]
        return y

    def _stops(self, constants: np.ndarray, regimens: np.ndarray, last: np.ndarray) -> np.ndarray:
        """(S, T): the end of each stretch. The last is infinite."""
        values = {slot(place).name: row for place, row in enumerate(constants, 1)}
        ends = np.stack([np.full_like(last, self.origin), last])
        stops = [*self.regimens.stops[regimens].T, np.full_like(last, np.inf)]
        for switch in self._switches:  # One that is not linear in the time gives a stop that does no harm.
            before, after = evaluate(switch, values | {RUNNING_TIME.name: ends}).numpy()
            stops.append(self.origin + (last - self.origin) * before / (before - after))
        return np.sort(np.where(np.stack(stops) > self.origin, stops, np.inf), 0)
