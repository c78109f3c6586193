"""The solution over a stretch of time with no dose or switch in it: exact where it can be, else by steps."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deepfid.base.budget import spend
from deepfid.formula.dynamics.equations import RUNNING_TIME, Equations, slot
from deepfid.formula.dynamics.field import Sensitivities, Trajectories, size_name
from deepfid.formula.dynamics.linear_flow import linear_flow
from deepfid.formula.syntax.external import Request, Solved
from deepfid.formula.syntax.tree import Call, Chain, Name, substituted
from deepfid.formula.syntax.values import evaluate
from deepfid.numerics.ode.solver import Control, Solution

APART = 0.01  # of two eigenvalues, or of one over the span; nearer ones lose the exact solution's digits
CALL_SECONDS, VALUE_SECONDS = 1e-6, 1.2e-9  # for a NumPy operation, and for each value in it
STAGE_OPERATIONS, STAGE_CALLS = 8, 20  # of a stepper, on each value and in all, for an evaluation
_EARLIEST, _LATEST = Name("earliest time"), Name("latest time")


class Asked(NamedTuple):
    """The states of the trajectories `owners` (E,) at `times` (E,), from `y` (n, c, T) at `start` (T,)."""

    y: np.ndarray
    start: np.ndarray
    owners: np.ndarray
    times: np.ndarray

    def only(self, places: np.ndarray) -> "Asked":
        return self._replace(owners=self.owners[places], times=self.times[places])


class Stretch:
    """Its `inputs` (k, T) are the arguments from the second on, the sizes of the active ones, the earliest
    and the latest time that the equations may see, and the rate of each infusion.
    """

    def __init__(self, equations: Equations, request: Request, infused: Sequence[int]) -> None:
        inflows = {state: Name(f"inflow to {state}") for state in infused}
        self.inputs = [slot(place).name for place in range(1, equations.size)]
        self.inputs += [*map(size_name, request.active), _EARLIEST.name, _LATEST.name]
        self.inputs += [inflow.name for inflow in inflows.values()]
        # A step ends where the equations switch, and must not see the other side.
        inside = {RUNNING_TIME.name: Call("min", (Call("max", (RUNNING_TIME, _EARLIEST)), _LATEST))}
        rates = [substituted(rate, inside) for rate in equations.rates]
        for state, inflow in inflows.items():
            rates[state] = Chain(("+",), (rates[state], inflow))
        self.equations, self.request = equations._replace(rates=tuple(rates)), request
        self.flow = linear_flow(self.equations)

    @cached_property
    def rates(self) -> Sensitivities:
        return Sensitivities(self.equations, self.equations.rates, self.request, self.inputs)

    @cached_property
    def exact(self) -> Sensitivities:
        assert self.flow is not None
        return Sensitivities(self.equations, self.flow.states, self.request, self.inputs)

    def solve(self, inputs: np.ndarray, asked: Asked, control: Control) -> Solved:
        """The values are (n, c, E)."""
        if self.flow is None:
            return self._by_steps(inputs, asked, control)
        elapsed, (once, always) = asked.times - asked.start[asked.owners], self.exact.for_times
        values = self.exact.at_times(inputs, asked.y, asked.owners, elapsed)
        at_start = np.flatnonzero(elapsed == 0)
        values[..., at_start] = asked.y[..., asked.owners[at_start]]
        seconds = VALUE_SECONDS * (len(once) * inputs.shape[1] + 2 * len(always) * len(elapsed))
        spans = np.zeros_like(asked.start)
        np.maximum.at(spans, asked.owners, elapsed)
        if len(rest := np.flatnonzero(~self._is_exact(inputs, spans)[asked.owners])):
            values[..., rest] = self._by_steps(inputs, asked.only(rest), control).values
        return Solved(np.where(np.isfinite(values), values, np.nan), seconds)

    def _is_exact(self, inputs: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """(T,): whether the eigenvalues are real, and far enough apart."""
        assert self.flow is not None
        given, is_exact = dict(zip(self.inputs, inputs, strict=True)), np.ones(len(spans), bool)
        eigenvalues = [evaluate(tree, given).numpy() for tree in self.flow.eigenvalues]
        for one, other in itertools.combinations(eigenvalues, 2):
            is_exact &= np.abs(one - other) > APART * np.maximum(np.abs(one), 1 / spans)
        return is_exact

    def _by_steps(self, inputs: np.ndarray, asked: Asked, control: Control) -> Solved:
        """The cost of its calls is spent at once, since no plan can foresee it."""
        used, owners = np.unique(asked.owners, return_inverse=True)
        field, y = Trajectories(self.rates, inputs.take(used, 1)), asked.y.take(used, -1)
        solution = Solution(field, y, asked.start[used], owners, asked.times, control)
        operations, size = len(self.rates.for_rates[1]), y.shape[0] * y.shape[1]
        spend(CALL_SECONDS * solution.work.calls * (operations + size + STAGE_CALLS))
        return Solved(
            solution.values, VALUE_SECONDS * solution.work.rows * (operations + STAGE_OPERATIONS * size)
        )
