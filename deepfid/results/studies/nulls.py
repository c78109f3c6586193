"""The null values that a study tests, and for each a point of the parameters at which it holds.

A test rejects when the interval leaves out the null. So it is judged as coverage is, with that point in
place of the truth.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.formula.responses import is_number
from deepfid.intervals.quantities import Quantities
from deepfid.likelihood.maximum import Constraint, project

_BEYOND = 1e-3  # of the way from the truth to the null
_LEAST_SCALE = 1e-3  # of a parameter whose truth is 0


def null_points(quantities: Quantities, wanted: list[int], truths: Tensor, null: object) -> dict[int, Tensor]:
    """By the quantity's place in `wanted`: a point (T, p) near each truth at which it has its `null`."""
    if not isinstance(null, Mapping):
        raise InputError(f"null is {null!r}.", "Give the value to test by name, such as {'b': 0}.")
    names, points = [quantities.names[which] for which in wanted], {}
    for name, value in null.items():
        if name not in names:
            cause = f"The null names {name!r}, which is not among the study's quantities."
            raise InputError(cause, suggest(str(name), names))
        if not is_number(value):
            raise InputError(f"The null value of {name} is {value!r}.", "Give a finite number.")
        if (found := null_point(quantities, name, truths, value)) is None:
            raise InputError(
                f"{name} = {value:g} is not inside the values that it can take, so any data would reject it.",
                "Test a value that the model allows.",
            )
        points[names.index(name)] = found
    return points


def null_point(quantities: Quantities, name: str, truths: Tensor, value: float) -> Tensor | None:
    """None if the value is out of reach, or on a bound at which the model does not hold."""
    model, which = quantities.model, torch.full((len(truths),), quantities.names.index(name))
    if name in model.names:
        low, high = model.parameters[name].interval
        is_allowed = low < value < high or (value == 0 and model.may_vanish(name, truths[0]))
        return truths.index_fill(1, which[:1], value) if is_allowed else None
    scale = truths.abs().clamp(min=_LEAST_SCALE)

    def nearest(values: Tensor) -> Tensor:
        constraint = Constraint(quantities, which, values)
        return project(constraint, truths, torch.diag_embed(scale**-2), scale, model.space)

    # A value with nothing beyond it, as 0 is for b^2, is the end of the quantity's range.
    null = truths.new_full(which.shape, value)
    points, beyond = nearest(null), nearest(null + _BEYOND * (null - quantities(truths, which)))
    return points if (points + beyond).isfinite().all() else None
