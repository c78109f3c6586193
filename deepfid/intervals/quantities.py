"""The parameters and derived quantities of a model, as functions of its free parameters."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import InputError
from deepfid.formula.derived import Definition, evaluate_quantity, inputs_of
from deepfid.formula.derived_scope import in_scope
from deepfid.models.model import Model
from deepfid.numerics.differences import Central

DIFFERENCE = 1e-6  # the relative step for a gradient; short, since a quantity may have a pole nearby


class Quantities:
    """`names` lists the free parameters, then `derived`. A derived quantity may use those before it."""

    def __init__(self, model: Model, derived: Mapping[str, Definition]) -> None:
        if not isinstance(derived, Mapping):
            raise InputError(
                f"derive is {derived!r}.", 'Give quantities by name, such as {"half_life": "log(2)/k"}.'
            )
        for name in derived.keys() & model.parameters.keys():
            raise InputError(f"derive names the parameter {name!r}.", "Choose another name.")
        self.model, self.derived = model, in_scope(model, derived)
        self.names = (*model.names, *derived)

    @cached_property
    def depends(self) -> Tensor:
        """(Q, p): whether each quantity may change with each parameter."""
        size = len(self.model.names)
        depends = torch.eye(len(self.names), size, dtype=torch.bool)
        for which, quantity in enumerate(self.derived.values(), size):
            inputs = inputs_of(quantity, self.names[:which])
            depends[which] = depends[:which][[name in inputs for name in self.names[:which]]].any(0)
        return depends

    def table(self, theta: Tensor, count: int | None = None) -> Tensor:
        """(N, Q): every quantity, or the first `count`, at theta (N, p). NaN where one is undefined."""
        parameters = self.model.parameters
        values = {name: np.full(len(theta), item.start) for name, item in parameters.items() if item.fixed}
        values |= dict(zip(self.model.names, theta.numpy().T, strict=True))
        for name in self.names[len(self.model.names) : count]:
            values[name] = evaluate_quantity(name, self.derived[name], values, lenient=True)
        return torch.from_numpy(np.stack([values[name] for name in self.names[:count]], 1))

    def __call__(self, theta: Tensor, which: Tensor) -> Tensor:
        """(N,): quantity number `which[i]` at `theta[i]`."""
        count = int(which.max()) + 1 if len(which) else 0
        values = theta if count <= theta.shape[1] else self.table(theta, count)
        return values.gather(1, which[:, None])[:, 0]

    def gradient(self, theta: Tensor, which: Tensor, standard_error: Tensor) -> Tensor:
        """(N, p), by central differences, since a user's function may be anything."""
        used, gradient = self.depends[which.unique().tolist()].any(0).nonzero()[:, 0], torch.zeros_like(theta)
        if not len(used):
            return gradient
        magnitude = theta.abs().clamp(DIFFERENCE * standard_error, standard_error)
        stencil = Central(theta[:, used], (DIFFERENCE * magnitude.maximum(DIFFERENCE * theta.abs()))[:, used])
        points = theta.expand(2 * len(used), -1, -1).index_copy(2, used, stencil.points)
        values = self(points.flatten(0, 1), which.repeat(len(points))).view(points.shape[:2])
        if values.isfinite().all():
            return gradient.index_copy_(1, used, stencil.jacobian(values))
        # Where the quantity is undefined on one side, the difference is taken on the other.
        defined = values.isfinite()
        sides = defined.view(2, -1, len(theta)).sum(0).T
        one_sided = stencil.jacobian(values.where(defined, self(theta, which))) * 2 / sides
        return gradient.index_copy_(1, used, one_sided)

    def bounds(self, which: int) -> tuple[float, float]:
        """As far as they are stated. A derived quantity's range shows only when it is explored."""
        name = self.names[which]
        return (-math.inf, math.inf) if name in self.derived else self.model.parameters[name].interval
