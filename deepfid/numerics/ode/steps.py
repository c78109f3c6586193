"""One step of many trajectories, each with its own time and length: by an explicit method, or a stiff one.

A state y is (n, c, T): n variables in T trajectories, and for each its value and then c - 1 sensitivities.
"""

from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
import torch

STABLE = 6.1  # the longest stable explicit step, in time constants of the fastest decay
SUBSTEPS = (2, 3, 4, 5, 6, 7, 8)  # of the stiff method; a single one would not damp the sensitivities


class Field(Protocol):
    """The right side of the equations, with each trajectory's constants."""

    def rates(self, t: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
        """Write dy/dt to `out`."""

    def jacobian(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(T, n, n): of the variables alone."""

    def only(self, rows: np.ndarray) -> "Field": ...


class _Tableau(NamedTuple):
    """Weights of the state and of the 16 stages. Stage 13 is at the step's end, and the last 3 are inside."""

    times: np.ndarray  # (16,)
    stages: np.ndarray  # (16, 17)
    errors: np.ndarray  # (2, 13): of orders 5 and 3
    polynomial: np.ndarray  # (8, 17)


@cache
def _tableau() -> _Tableau:
    from scipy.integrate import DOP853

    stages = np.zeros((16, 16))
    stages[:12, :12], stages[12, :12], stages[13:] = DOP853.A, DOP853.B, DOP853.A_EXTRA
    change, first, last = stages[12], np.eye(16)[0], np.eye(16)[12]
    terms = np.vstack([np.zeros(16), change, first - change, 2 * change - first - last, DOP853.D])
    return _Tableau(
        np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA]),
        np.column_stack([np.ones(16), stages]),
        np.stack([DOP853.E5, DOP853.E3]),
        np.column_stack([np.eye(8)[0], terms]),
    )


class Explicit:
    """Dormand and Prince's method of order 8, with SciPy's coefficients. `rate` is dy/dt at the start."""

    order, evaluations = 8, 15

    def __init__(self, field: Field, t: np.ndarray, y: np.ndarray, rate: np.ndarray, h: np.ndarray) -> None:
        self.field, self.h, self.tableau = field, h, _tableau()
        self.times = t + self.tableau.times[:, None] * h
        self.stages = np.empty((17, *y.shape))
        self.stages[0], self.stages[1] = y, rate * h
        *_, self.last_inner, self.y = (self._stage(number) for number in range(1, 13))
        self.rate = self.stages[13] / h

    def error(self, allowed: np.ndarray) -> np.ndarray:
        """(T,), as a share of that `allowed`."""
        fifth, third = np.square(self._combined(self.tableau.errors, 1) / allowed).max((1, 2))
        return fifth / np.sqrt(fifth + 0.01 * third + np.finfo(float).tiny)

    def is_held_back(self, allowed: np.ndarray) -> np.ndarray:
        """(T,): whether stability, and not accuracy, limits the step. Two stages at one time show it."""
        rates, states = self.stages[13] - self.stages[12], self.y - self.last_inner
        return np.abs(rates / allowed).max((0, 1)) > STABLE * np.abs(states / allowed).max((0, 1))

    def within(self, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """(n, c, E): the states of the trajectories `rows` (E,), at these shares of their steps."""
        for number in range(13, 16):
            self._stage(number)
        *lower, value = self._combined(self.tableau.polynomial, 0).take(rows, -1)
        for power, term in reversed(list(enumerate(lower))):
            value = term + value * (1 - shares if power % 2 else shares)
        return np.asarray(value)

    def _stage(self, number: int) -> np.ndarray:
        """Keep its rate times the step, and return its state."""
        y, out = self._combined(self.tableau.stages[number, : number + 1], 0), self.stages[number + 1]
        self.field.rates(self.times[number], y, out)
        out *= self.h
        return y

    def _combined(self, weights: np.ndarray, first: int) -> np.ndarray:
        used = self.stages[first : first + weights.shape[-1]]
        return np.asarray(weights @ used.reshape(len(used), -1)).reshape(weights.shape[:-1] + used.shape[1:])


class Stiff:
    """The linearly implicit Euler method, extrapolated to a step of 0 (Deuflhard, 1985).

    Its order holds with any matrix for the Jacobian, so the variables' own serves their sensitivities too.
    """

    order, evaluations = len(SUBSTEPS), 2 * sum(SUBSTEPS)

    def __init__(self, field: Field, t: np.ndarray, y: np.ndarray, rate: np.ndarray, h: np.ndarray) -> None:
        self.field, self.start, self.h = field, (t, y, rate), h
        jacobian, table = field.jacobian(t, y), list[np.ndarray]()
        for place, count in enumerate(SUBSTEPS):  # Aitken and Neville's scheme, row by row.
            row = [self._change(jacobian, count)]
            for above, fewer in zip(table, reversed(SUBSTEPS[:place]), strict=True):
                row.append(row[-1] + (row[-1] - above) / (count / fewer - 1))
            table = row
        self.y, self.rate, self.gap = y + table[-1], np.empty_like(y), table[-1] - table[-2]
        field.rates(t + h, self.y, self.rate)

    def error(self, allowed: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(self.gap / allowed).max((0, 1)))

    def is_held_back(self, allowed: np.ndarray) -> np.ndarray:
        return np.zeros(len(self.h), bool)

    def within(self, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """By shorter steps from the same start."""
        t, y, rate = (part.take(rows, -1) for part in self.start)
        return Stiff(self.field.only(rows), t, y, rate, shares * self.h[rows]).y

    def _change(self, jacobian: np.ndarray, count: int) -> np.ndarray:
        (t, y, rate), h = self.start, self.h / count
        matrix = np.eye(len(y)) - h[:, None, None] * jacobian
        # NumPy would raise an error for the whole batch if one matrix were singular.
        inverse = np.moveaxis(torch.linalg.inv_ex(torch.from_numpy(matrix)).inverse.numpy(), 0, -1) * h
        inverse, change, rate = np.ascontiguousarray(inverse), np.zeros_like(y), rate.copy()
        for number in range(count):
            if number:
                self.field.rates(t + number * h, y + change, rate)
            change += np.einsum("ijt,jct->ict", inverse, rate)
        return change
