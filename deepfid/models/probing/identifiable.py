"""Refusing parameters that no data could pin down: too many, unused, or acting only in combination."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.budget import Budget
from deepfid.base.errors import InputError, ModelError
from deepfid.models.differentiate import by_column, by_difference, columns_together
from deepfid.models.function import GeneratingFunction
from deepfid.models.parameter import listed

# Points to try: enough that a kink at a few does not decide, and fewer where Jacobians are large.
POINTS = Budget(200_000, least=3, most=24)
SINGULAR = 1e-13  # a singular value of the scaled B this small is rounding error
SINGULAR_DIFFERENCED = 1e-7  # the same for differences, which keep about half of the digits
FAR_SHIFT = (-1.0, 2.0)  # mean and deviation of log factors; mostly down, as too large a rate hides a curve
TIED = 0.01  # a parameter is named in the error if its loading on the null space is above this


Outputs = Callable[[Tensor], Tensor]  # at fixed noise, for the points theta or several such sets stacked


def points_to_try(model: GeneratingFunction) -> int:
    """How many points suit the size of the model's Jacobian. One too large to work with is refused."""
    rows, parameters = model.simulator.size, len(model.names)
    if rows * parameters > limits.JACOBIAN_VALUES:
        raise InputError(
            f"{rows:,} observations times {parameters} parameters is past the limit of "
            f"{limits.JACOBIAN_VALUES:,}.",
            "Fit fewer rows or fewer parameters at a time.",
        )
    return POINTS.items(rows * parameters)


def check_identifiable(
    model: GeneratingFunction, outputs: Outputs, theta: Tensor, jacobian: Tensor | None, kind: str | None
) -> None:
    """`jacobian` is that of `outputs` at theta, by derivatives of this `kind`; None if not smooth."""
    names = model.names
    if len(names) > model.simulator.size:
        raise ModelError(
            f"The {len(names)} parameters {listed(names)} are not identifiable from "
            f"{model.simulator.size} observations.",
            "Add observations, or fix some of the parameters.",
        )
    floor = SINGULAR if kind == "automatic" else SINGULAR_DIFFERENCED
    if jacobian is not None and _least_singular_value(jacobian)[0] > floor:
        return
    # A poor start can hide a parameter's effect, so look much further afield before refusing.
    shifts = torch.from_numpy(np.random.default_rng(1).normal(*FAR_SHIFT, theta.shape))
    far = model.space.perturb(theta, shifts)
    _check_used(model, outputs, theta, far)
    if jacobian is None:
        return
    together = columns_together(far, max(model.noise.size, jacobian.shape[2]))
    if kind == "automatic":
        far_jacobian = by_column(outputs, far, together=together)[1]
    else:
        far_jacobian = by_difference(outputs, far, model.space, together=together)
    least, loadings = _least_singular_value(torch.cat([jacobian, far_jacobian]))
    if least <= floor:
        tied = [name for name, loading in zip(names, loadings.tolist(), strict=True) if loading > TIED]
        raise ModelError(
            f"The parameters {listed(tied)} are not identifiable: near the start, a change in one is "
            "undone by a change in the others, or has no effect.",
            "Fix or remove one of them, write their combination as one parameter, or start nearer the data.",
        )


def _check_used(model: GeneratingFunction, outputs: Outputs, theta: Tensor, far: Tensor) -> None:
    """Refuse a parameter that has no effect on the output, near the start or far from it."""
    mirrored = model.space.from_free(2 * model.space.to_free(theta) - model.space.to_free(far))
    base, other = torch.cat([theta, far]), torch.cat([far, mirrored])
    x = outputs(base).nan_to_num()
    axes = torch.eye(theta.shape[1], dtype=torch.bool)
    unused = [
        name
        for name, axis in zip(model.names, axes, strict=True)
        if torch.equal(outputs(other.where(axis, base)).nan_to_num(), x)
    ]
    if unused:
        raise ModelError(
            f"The simulator {model.name} ignores {listed(unused)}, which is therefore not identifiable.",
            "Remove or fix it, or start where it has an effect.",
        )


def _least_singular_value(jacobian: Tensor) -> tuple[float, Tensor]:
    """B's least singular value at its best-conditioned point, and the null space's loadings there."""
    scaled = (jacobian / jacobian.abs().amax(2, keepdim=True)).nan_to_num(0, 0, 0)
    scaled = scaled / scaled.norm(dim=2, keepdim=True).clamp_min(1.0)
    _, values, directions = torch.linalg.svd(torch.linalg.qr(scaled.mT, mode="r").R)
    best = int(values[:, -1].argmax())
    null = values[best] <= max(SINGULAR_DIFFERENCED, float(values[best, -1]))
    return float(values[best, -1]), directions[best, null].norm(dim=0)
