"""What a model is like, found by calling it around its start before any long work.

The probe refuses a model that cannot give a meaningful answer, and records the structure that lets
samplers take short cuts. It always uses the same random points, so its verdict never depends on a seed.
"""

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.errors import InputError, ModelError
from deepfid.generator.differentiate import STEP, by_column, by_difference, by_element, gradient
from deepfid.generator.function import GeneratingFunction, Traits
from deepfid.generator.identifiable import check_identifiable


def probe(model: GeneratingFunction) -> Traits:
    rng = np.random.default_rng(0)
    z, theta, x = _valid_points(model, rng)
    if torch.equal(model.run(z.roll(1, 0), theta), x) and (x != x[0]).any() and model.noise.continuous:
        _check_noise_matters(model, z, theta)
    nudge = 1e-7 if model.simulator.rounding < 1e-10 else 1e-3
    nearby = model.run(
        z + nudge * (z.roll(1, 0) - z), model.space.scatter(theta, nudge * _normal(rng, theta))
    )
    # An output that never varies is a constant, not a count; unless they are all like that.
    varies = (x != x[0]).any(0)
    discrete = bool((nearby == x)[:, varies].sum() > 1 or not varies.any())
    gradients, slopes = (None, None) if discrete else _gradients(model, z, theta, x)
    check_identifiable(model, z, theta, slopes, gradients)
    diagonal = _is_diagonal(model, z[:3], theta[:3], x[:3])
    monotone, affine, order = _noise_response(model, z, theta, x) if diagonal else (False, False, 0)
    elementwise = gradients == "automatic" and _is_elementwise(model, z, theta, x, slopes)
    return Traits(x.shape[1], gradients, discrete, diagonal, monotone, affine, elementwise, order)


def _valid_points(model: GeneratingFunction, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Draws near the start at which the simulator is finite."""
    space, size = model.space, model.noise.size
    # A batch size that matches no other axis exposes transposed output.
    count = next(count for count in (7, 11, 13) if count not in (size, len(space.names)))
    start = space.start.expand(count, -1)
    model.simulator.learn_style(
        model.noise.sample(rng, count), space.scatter(start, 0.01 * _normal(rng, start))
    )
    if model.simulator.size * len(space.names) > limits.JACOBIAN_VALUES:
        raise InputError(
            f"{model.simulator.size:,} observations times {len(space.names)} parameters is past the limit of "
            f"{limits.JACOBIAN_VALUES:,}.",
            "Fit fewer rows or fewer parameters at a time.",
        )
    start = space.start.expand(min(24, max(3, 200_000 // (model.simulator.size * len(space.names)))), -1)
    for width in (0.1, 0.001, 1.0):
        z, theta = model.noise.sample(rng, len(start)), space.scatter(start, width * _normal(rng, start))
        x = model.run(z, theta)
        valid = x.isfinite().all(1)
        if valid.sum() >= 3:
            return z[valid], theta[valid], x[valid]
    raise ModelError(
        f"The simulator {model.name} returns NaN or infinity at and around the start "
        f"({space.describe(space.start)}).",
        "Start where it is finite, and bound any parameter that must be positive.",
    )


def _check_noise_matters(model: GeneratingFunction, z: Tensor, theta: Tensor) -> None:
    """Rare events may hide the noise at a few points, so look at many before refusing."""
    rng, theta = np.random.default_rng(1), theta.repeat(max(min(20, 100_000 // z.numel()), 1), 1)
    theta = model.space.scatter(theta, _normal(rng, theta))
    first, second = (model.run(model.noise.sample(rng, len(theta)), theta).nan_to_num() for _ in range(2))
    if torch.equal(first, second):
        raise ModelError(
            f"The noise z has no effect on the output of the simulator {model.name}.",
            "Let z enter the data, as in curve + sigma * z, with sigma above zero.",
        )


def _gradients(
    model: GeneratingFunction, z: Tensor, theta: Tensor, x: Tensor
) -> tuple[str | None, Tensor | None]:
    """The usable kind of derivative, and B. Automatic ones count only if differences confirm them."""

    def function(point: Tensor) -> Tensor:
        return model.run(z, point)

    step = STEP if model.simulator.rounding < 1e-10 else 30 * STEP
    size = theta.abs().maximum(0.01 * model.space.typical).minimum(model.space.upper - model.space.lower)
    blur = 100 * model.simulator.rounding * x.norm(dim=1, keepdim=True) / (step * size)
    differences = by_difference(function, theta, model.space, step)
    if model.simulator.differentiable:
        try:
            automatic = by_column(function, theta)[1]
            right = _noise_gradient_is_right(model, z, theta, x, step)
        except (RuntimeError, ModelError):
            right = False  # An operation without a derivative; differences may still serve.
        if right and (
            _agree(automatic, differences, blur)
            # A parameter far from zero in its own units, such as a peak's date, needs a finer step.
            or _agree(automatic, by_difference(function, theta, model.space, step / 1e4), 1e4 * blur)
        ):
            return "automatic", automatic
    if _agree(by_difference(function, theta, model.space, step / 5), differences, 5 * blur):
        return "finite", differences
    return None, None


def _noise_gradient_is_right(
    model: GeneratingFunction, z: Tensor, theta: Tensor, x: Tensor, step: float
) -> bool:
    if not model.noise.continuous:
        return True
    move = step * (z.roll(1, 0) - z)
    change = model.run(z + move, theta) - x
    weights = change.sign()
    predicted = (gradient(lambda point: model.run(point, theta), z, weights)[1] * move).sum(1)
    blur = 100 * model.simulator.rounding * x.abs().sum(1, keepdim=True)
    return _agree(predicted[:, None, None], change.abs().sum(1)[:, None, None], blur)


def _agree(first: Tensor, second: Tensor, blur: Tensor) -> bool:
    """Whether two sets of derivatives match at most points; a kink may spoil a few."""
    close = (first - second).norm(dim=2) <= 0.02 * second.norm(dim=2) + blur
    return bool((close.double().mean(0) >= 0.6).all())


def _is_diagonal(model: GeneratingFunction, z: Tensor, theta: Tensor, x: Tensor) -> bool:
    """Change the noise wherever one bit of the index is set, or clear: any two indices differ in some bit."""
    size = model.noise.size
    if size != model.simulator.size:
        return False
    bits = (torch.arange(size) >> torch.arange(size.bit_length())[:, None] & 1).bool()
    masks = torch.cat([bits, ~bits])
    for noise, other, point, output in zip(z, z.roll(1, 0), theta, x, strict=True):
        moved = model.run(other.where(masks, noise), point.expand(len(masks), -1))
        if not (torch.isclose(moved, output, rtol=64 * model.simulator.rounding, atol=0) | masks).all():
            return False
    return True


def _noise_response(model: GeneratingFunction, z: Tensor, theta: Tensor, x: Tensor) -> tuple[bool, bool, int]:
    """For a diagonal model: whether it is monotone and affine in its noise, and its exchangeable order."""
    scores = torch.tensor([-4.0, -2.5, -1.5, -0.7, 0, 0.7, 1.5, 2.5, 4], dtype=torch.float64)
    grid = model.noise.median + scores[:, None] * model.noise.spread
    if model.noise.independent:
        grid = model.noise.from_normal(scores[:, None].expand_as(grid))
    points = theta[:4]
    curves = model.run(grid.repeat(len(points), 1), points.repeat_interleave(len(grid), 0))
    curves = curves.unflatten(0, (len(points), -1))
    blur = 64 * model.simulator.rounding * curves.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
    rises, falls = (curves.diff(dim=1) > blur).any(1), (curves.diff(dim=1) < -blur).any(1)
    noiseless = (curves == curves[:, :1]).all(1).all(0)
    monotone = not (rises & falls).any() and not noiseless.any()
    line = curves[:, :1] + (curves[:, -1:] - curves[:, :1]) * (grid - grid[0]) / (grid[-1] - grid[0])
    affine = bool(((curves - line).abs() <= blur).all())
    symmetric = torch.isclose(model.run(z.roll(1, 1), theta), x.roll(1, 1), rtol=1e-13, atol=0).all()
    if model.exchangeable is False or not (monotone and symmetric and model.noise.identical):
        return monotone, affine, 0
    return monotone, affine, -1 if falls.any() and not rises.any() else 1


def _is_elementwise(
    model: GeneratingFunction, z: Tensor, theta: Tensor, x: Tensor, slopes: Tensor | None
) -> bool:
    try:
        value, found, _ = by_element(model.simulator, z, theta)
    except (RuntimeError, ModelError):
        return False
    if slopes is None or not torch.allclose(value, x, rtol=1e-9, atol=0):
        return False
    return bool(((found - slopes).norm(dim=2) <= 1e-8 * slopes.norm(dim=2)).all())


def _normal(rng: np.random.Generator, like: Tensor) -> Tensor:
    return torch.from_numpy(rng.standard_normal(like.shape))
