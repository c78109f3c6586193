"""The user's own function as a part of a formula, such as a solver of their equations.

It is called along one argument, usually the time, with that in rising order and the others held. The first
call tries the forms that it might take, and keeps the quickest that agrees with the plainest.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch

from deepfid.base.budget import Budget
from deepfid.base.errors import ModelError
from deepfid.formula.syntax.external import Cases, External, Request, Solved

TRIED = 20  # sets of arguments, to find one at which the function is finite
NEARBY = np.array([1.0, 1.02, 0.97])  # factors that make a small batch from one such set
AGREE = 1e-3  # of the largest value; a solver's steps may depend on its batch, and on the times asked for
TOGETHER = Budget(500_000)  # values in one call
# Its time is not measured, so that a seed repeats: a call for one set is reckoned as a solver's.
CALL_SECONDS, VALUE_SECONDS = 1e-3, 1e-6
FINER_STEP = 0.3


class Form(NamedTuple):
    """How the held arguments are passed, beside m values of the axis.

    "value": numbers, and one value of the axis at a time. "number": numbers. "filled": (m,), all alike.
    "column": (N, 1), and "vector": (N,), for a result (N, m). "elements": (m,), each with its own values.
    """

    held: Literal["value", "number", "filled", "column", "vector", "elements"]
    in_torch: bool
    axis: int
    origin: float | None = None  # where it starts from the first time that it gets, this is put in front
    is_batched: bool = False  # whether it was seen to take several sets at once


class CalledFunction(External):
    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.outputs, self.function = (name,), function
        self.form: Form | None = None

    def finer(self) -> Self:
        other = copy(self)
        other.step_factor = FINER_STEP
        return other

    def solve(self, arguments: Sequence[np.ndarray], request: Request) -> Solved:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"), torch.no_grad():
            form = self.form or self._probed(arguments)
            if form is None:
                return Solved(np.full((1, 1, *np.broadcast(*arguments).shape), np.nan), 0.0)
            self.form, cases = form, Cases.of(arguments, form.axis)
            values = self._values(form, cases)
        calls = cases.others.shape[1] * (not form.is_batched)
        return Solved(values.reshape(1, 1, *cases.shape), CALL_SECONDS * calls + VALUE_SECONDS * len(values))

    def _values(self, form: Form, cases: Cases) -> np.ndarray:
        """(E,). Where a batch fails, each of its sets is tried alone, and only those that fail are NaN."""
        values = np.full(len(cases.along), np.nan)
        usable = np.isfinite(cases.others).all(0)[cases.owners] & np.isfinite(cases.along)
        usable &= cases.along >= (-np.inf if form.origin is None else form.origin)
        places = np.flatnonzero(usable)[cases.owners[usable].argsort(kind="stable")]
        sets = np.split(places, np.flatnonzero(np.diff(cases.owners[places])) + 1) if len(places) else []
        together = TOGETHER.items(len(np.unique(cases.along))) if form.is_batched else 1
        pending = [sets[first : first + together] for first in range(0, len(sets), together)]
        for batch in pending:
            chosen = np.concatenate(batch)
            owners, rows = np.unique(cases.owners[chosen], return_inverse=True)
            points, columns = np.unique(cases.along[chosen], return_inverse=True)
            try:
                values[chosen] = self._table(form, cases.others[:, owners], points)[rows, columns]
            except Exception:  # Its arguments may be far from any that its author had in mind.
                pending += [[one] for one in batch] if len(batch) > 1 else []
        return values

    def _table(self, form: Form, held: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(N, m), for the sets `held` (k, N) and the rising `points` (m,)."""
        if form.origin is not None and points[0] > form.origin:
            return self._table(form, held, np.insert(points, 0, form.origin))[:, 1:]
        shape = held.shape[1], len(points)

        def call(along: Any, others: Any, shape: tuple[int, ...]) -> np.ndarray:
            given = [*others[: form.axis], along, *others[form.axis :]]
            result = self.function(*(torch.tensor(part) if form.in_torch else part.copy() for part in given))
            values = np.asarray(result.cpu() if isinstance(result, torch.Tensor) else result, dtype=float)
            if values.squeeze().shape != tuple(size for size in shape if size != 1):
                raise ValueError(f"it returned the shape {values.shape} for {np.size(along)} rows")
            return values.reshape(shape)

        match form.held:
            case "value":
                return np.array([[call(point, each, ()) for point in points] for each in held.T])
            case "number" | "filled":
                sets = held.T if form.held == "number" else held.T[..., None].repeat(len(points), 2)
                return np.array([call(points, each, shape[1:]) for each in sets])
            case "column" | "vector":
                return call(points, held[..., None] if form.held == "column" else held, shape)
        return call(np.tile(points, shape[0]), held.repeat(len(points), 1), (shape[0] * shape[1],)).reshape(
            shape
        )

    def _probed(self, arguments: Sequence[np.ndarray]) -> Form | None:
        """None if the function runs, but is finite at none of these arguments."""
        errors: list[Exception] = []
        has_run = False
        for form, held, points in _trials(arguments):
            try:
                table = self._table(form, held, points)
            except Exception as error:
                errors.append(error)
                continue
            has_run = True
            if np.isfinite(table).all() and table.any():
                return self._quickest(self._anchored(form, held, points, table), held * NEARBY, points)
        if has_run:
            return None
        raise ModelError(
            f"The function {self.outputs[0]} failed ({type(errors[0]).__name__}: {errors[0]}).",
            "It gets an array of the rows' times and a number for each other argument, and must return "
            "a value for each time. If it fails only far from the answer, give starts.",
        ) from errors[0]

    def _anchored(self, form: Form, held: np.ndarray, points: np.ndarray, table: np.ndarray) -> Form:
        """Bands and groups ask for other times than the data's, so a value must not depend on those."""
        later = slice(max(len(points) // 2, min(2, len(points) - 1)), None)
        for trial in (form, form._replace(origin=float(points[0]))):
            if self._agrees(trial, held, points[later], table[:, later]):
                return trial
        raise ModelError(
            f"The value of {self.outputs[0]} at one row depends on which other rows it is given.",
            "Let it work from the values that it gets, and not from their number or their places.",
        )

    def _quickest(self, plain: Form, held: np.ndarray, points: np.ndarray) -> Form:
        table = np.vstack([self._table(plain, one, points) for one in np.hsplit(held, len(NEARBY))])
        forms = [plain._replace(held=kind, is_batched=True) for kind in ("column", "vector", "elements")]
        return next((form for form in forms if self._agrees(form, held, points, table)), plain)

    def _agrees(self, form: Form, held: np.ndarray, points: np.ndarray, table: np.ndarray) -> bool:
        try:
            return bool(np.abs(self._table(form, held, points) - table).max() <= AGREE * np.abs(table).max())
        except Exception:
            return False


def _trials(arguments: Sequence[np.ndarray]) -> Iterator[tuple[Form, np.ndarray, np.ndarray]]:
    """Forms with one set (k, 1) of held arguments, and points. The axis varies from row to row."""
    rows = [np.atleast_1d(argument) for argument in arguments]
    axes = [place for place, values in enumerate(rows) if np.ptp(values, axis=-1).any()] or [0]
    for axis in axes:
        cases = Cases.of(arguments, axis)
        for held in cases.others.T[:TRIED, :, None]:
            for kind in ("number", "filled", "column", "vector", "value"):
                for in_torch in (False, True):
                    yield Form(kind, in_torch, axis), held, np.unique(cases.along)
