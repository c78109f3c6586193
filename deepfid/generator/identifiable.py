"""Refusing parameters that no data could pin down: too many, unused, or acting only in combination."""

import numpy as np
import torch
from torch import Tensor

from deepfid.base.errors import ModelError
from deepfid.generator.differentiate import by_column, by_difference, columns_together
from deepfid.generator.function import GeneratingFunction
from deepfid.generator.parameter import listed

SINGULAR = 1e-13  # a singular value of the scaled B this small is rounding error
SINGULAR_DIFFERENCED = 1e-7  # the same for differences, which keep about half of the digits
FAR_SHIFT = (-1.0, 2.0)  # mean and deviation of log factors; mostly down, as too large a rate hides a curve
TIED = 0.01  # the part in the null direction below which a parameter is not worth naming


def check_identifiable(
    model: GeneratingFunction, z: Tensor, theta: Tensor, slopes: Tensor | None, kind: str | None
) -> None:
    """`slopes` is B at (z, theta), by derivatives of this `kind`, or None for a model that is not smooth."""
    names = model.names
    if len(names) > model.simulator.size:
        raise ModelError(
            f"The {len(names)} parameters {listed(names)} are not identifiable from "
            f"{model.simulator.size} observations.",
            "Add observations, or fix some of the parameters.",
        )
    floor = SINGULAR if kind == "automatic" else SINGULAR_DIFFERENCED
    if slopes is not None and _weakest(slopes)[0] > floor:
        return
    # A poor start can hide a parameter's effect, so look much further afield before refusing.
    shifts = torch.from_numpy(np.random.default_rng(1).normal(*FAR_SHIFT, theta.shape))
    far = model.space.scatter(theta, shifts)
    _check_used(model, z, theta, far)
    if slopes is None:
        return
    function, together = model.at_noise(z), columns_together(far, max(z.shape[1], slopes.shape[2]))
    if kind == "automatic":
        distant = by_column(function, far, together=together)[1]
    else:
        distant = by_difference(function, far, model.space, together=together)
    strength, direction = _weakest(torch.cat([slopes, distant]))
    if strength <= floor:
        tied = [name for name, part in zip(names, direction.tolist(), strict=True) if part > TIED]
        raise ModelError(
            f"The parameters {listed(tied)} are not identifiable: near the start, a change in one is "
            "undone by a change in the others, or has no effect.",
            "Fix or remove one of them, write their combination as one parameter, or start nearer the data.",
        )


def _check_used(model: GeneratingFunction, z: Tensor, theta: Tensor, far: Tensor) -> None:
    mirrored = model.space.from_free(2 * model.space.to_free(theta) - model.space.to_free(far))
    z, base, other = z.repeat(2, 1), torch.cat([theta, far]), torch.cat([far, mirrored])
    x = model.run(z, base).nan_to_num()
    axes = torch.eye(theta.shape[1], dtype=torch.bool)
    unused = [
        name
        for name, axis in zip(model.names, axes, strict=True)
        if torch.equal(model.run(z, other.where(axis, base)).nan_to_num(), x)
    ]
    if unused:
        raise ModelError(
            f"The simulator {model.name} ignores {listed(unused)}, which is therefore not identifiable.",
            "Remove or fix it, or start where it has an effect.",
        )


def _weakest(slopes: Tensor) -> tuple[float, Tensor]:
    """B's least singular value at the best point, and each parameter's part in that direction."""
    scaled = (slopes / slopes.abs().amax(2, keepdim=True)).nan_to_num(0, 0, 0)
    scaled = scaled / scaled.norm(dim=2, keepdim=True).clamp_min(1.0)
    _, values, directions = torch.linalg.svd(torch.linalg.qr(scaled.mT, mode="r").R)
    best = int(values[:, -1].argmax())
    null = values[best] <= max(SINGULAR_DIFFERENCED, float(values[best, -1]))
    return float(values[best, -1]), directions[best, null].norm(dim=0)
