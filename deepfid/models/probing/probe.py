"""What a model is like, found by calling it around its start before any long work.

The probe refuses a model that cannot give a meaningful answer, and records the structure that lets
samplers take short cuts. It always uses the same random points, so its verdict never depends on a seed.
"""

import itertools
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.errors import ModelError
from deepfid.models.calling import Style
from deepfid.models.differentiate import (
    STEP,
    by_column,
    by_difference,
    by_element,
    columns_together,
    gradient,
    in_one_call,
    step_scale,
)
from deepfid.models.function import GeneratingFunction, Structure
from deepfid.models.probing.identifiable import POINTS, check_identifiable, points_to_try

WIDTHS = (0.1, 0.001, 1.0)  # relative spreads about the start, tried in turn until the output is finite
STYLE_WIDTH = 0.01  # the spread for finding the calling style, where the rows need only differ
REPEATS = Budget(100_000, most=20)  # copies of the points, in case the noise shows only in rare events
DOUBLE_ROUNDING = 1e-10  # lies between the rounding errors of float64 and float32
NUDGE, SINGLE_NUDGE = 1e-7, 1e-3  # moves that exceed rounding in each precision, but seldom change a count
SINGLE_STEP = 30 * STEP  # float32 needs a longer step to rise above its rounding
FINER, FINEST = 5, 1e4  # divisors of the step: to see that differences converge, and for a narrow feature
VALUE_ULPS = 64  # rounding errors that a simulator's arithmetic may pile up in one value
DIFFERENCE_ULPS = 100  # the same in the difference of two values
AGREEMENT = 0.02  # relative tolerance: above a difference's truncation error, below that of a missing term
MAJORITY = 0.6  # the share of the points that must agree; the others may lie at a kink
# A trace is each observation as a function of its noise's normal score, with the parameters fixed.
TRACED = 4  # parameter points that are traced; each costs a row for every score
FURTHEST_SCORE = 4.0  # a trace out to here spans all but 1 in 15,000 of the noise's values
PAIRS = Budget(200_000, least=6, most=64)  # of scores in a trace; long data need fewer, as each row is a test
PAIR_GAP = 0.01  # in scores: near enough to show the local derivative, and far enough to exceed rounding
NEGLIGIBLE = 1e-9  # other noise is ignored if its effect is below this share of an observation's own noise's
SYMMETRY = 1e-13  # relative tolerance; reordering exchangeable noise changes nothing but rounding
SAME_VALUE, SAME_JACOBIAN = 1e-9, 1e-8  # relative tolerances; two automatic routes differ by rounding alone
LONG_LOOP = 300  # operations; several times those of a long formula, and a millisecond of Python a call
FINE_AGREEMENT = 1e-7  # relative tolerance within which differences may stand in for autograd


def probe(model: GeneratingFunction) -> Structure:
    rng = np.random.default_rng(0)
    z, theta, x = _valid_points(model, rng)
    ignores_noise = torch.equal(model.run(z.roll(1, 0), theta), x)
    if ignores_noise and (x != x[0]).any() and model.noise.continuous:
        _check_noise_matters(model, z, theta)
    nudge = NUDGE if model.simulator.rounding < DOUBLE_ROUNDING else SINGLE_NUDGE
    nudged = model.space.perturb(theta, nudge * _normal(rng, theta))
    nearby = model.run(z + nudge * (z.roll(1, 0) - z), nudged)
    # A discrete output is unchanged by a tiny move. Constant outputs are ignored, unless all are constant.
    varies = (x != x[0]).any(0)
    discrete = bool((nearby == x)[:, varies].sum() > 1 or not varies.any())
    gradients, jacobian = (None, None) if discrete else _gradients(model, z, theta, x)
    check_identifiable(model, model.at_noise(z), theta, jacobian, gradients)
    diagonal = _is_diagonal(model, *(part[: POINTS.least] for part in (z, theta, x)))
    monotone, affine, order = _noise_response(model, z, theta, x) if diagonal else (False, False, 0)
    elementwise = gradients == "automatic" and _is_elementwise(model, z, theta, x, jacobian)
    stepwise = gradients == "automatic" and not elementwise and _is_stepwise(model, z, theta, jacobian)
    return Structure(
        x.shape[1], gradients, discrete, diagonal, monotone, affine, elementwise, order, stepwise
    )


def _valid_points(model: GeneratingFunction, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Draws near the start at which the simulator is finite."""
    space, size = model.space, model.noise.size
    # A batch size that matches no other axis exposes transposed output.
    axes = {size, len(space.names), *model.simulator.vectors.values()}
    candidates = itertools.chain([7], itertools.count(11, 2))
    count = next(candidate for candidate in candidates if candidate not in axes)
    start = space.start.expand(count, -1)
    z, theta = model.noise.sample(rng, count), space.perturb(start, STYLE_WIDTH * _normal(rng, start))
    model.simulator.learn_style(z, theta)
    start = space.start.expand(points_to_try(model), -1)
    for width in WIDTHS:
        z, theta = model.noise.sample(rng, len(start)), space.perturb(start, width * _normal(rng, start))
        x = model.run(z, theta)
        valid = x.isfinite().all(1)
        if valid.sum() >= POINTS.least:
            return z[valid], theta[valid], x[valid]
    raise ModelError(
        f"The simulator {model.name} returns NaN or infinity at and around the start "
        f"({space.describe(space.start)}).",
        "Start where it is finite, and bound any parameter that must be positive.",
    )


def _check_noise_matters(model: GeneratingFunction, z: Tensor, theta: Tensor) -> None:
    """Rare events may hide the noise at a few points, so look at many before refusing."""
    rng, theta = np.random.default_rng(1), theta.repeat(REPEATS.items(z.numel()), 1)
    theta = model.space.perturb(theta, _normal(rng, theta))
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
    function, together = model.at_noise(z), columns_together(theta, max(z.shape[1], x.shape[1]))
    differenced = partial(by_difference, function, theta, model.space, together=together)
    step = STEP if model.simulator.rounding < DOUBLE_ROUNDING else SINGLE_STEP
    size = step_scale(theta, model.space)
    tolerance = DIFFERENCE_ULPS * model.simulator.rounding * x.norm(dim=1, keepdim=True) / (step * size)
    differences = differenced(step)
    if model.simulator.differentiable:
        try:
            automatic = by_column(function, theta, together=together)[1]
            noise_agrees = _noise_gradient_is_right(model, z, theta, x, step)
        except (RuntimeError, ModelError):
            noise_agrees = False  # An operation without a derivative; differences may still serve.
        if noise_agrees and (
            _agree(automatic, differences, tolerance)
            # A parameter far from zero in its own units, such as a peak's date, needs a finer step.
            or _agree(automatic, differenced(step / FINEST), FINEST * tolerance)
        ):
            return "automatic", automatic
    if _agree(differenced(step / FINER), differences, FINER * tolerance):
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
    tolerance = DIFFERENCE_ULPS * model.simulator.rounding * x.abs().sum(1, keepdim=True)
    return _agree(predicted[:, None, None], change.abs().sum(1)[:, None, None], tolerance)


def _agree(first: Tensor, second: Tensor, tolerance: Tensor) -> bool:
    """Whether two sets of derivatives match at most points; a kink may spoil a few."""
    close = (first - second).norm(dim=2) <= AGREEMENT * second.norm(dim=2) + tolerance
    return bool((close.double().mean(0) >= MAJORITY).all())


def _is_diagonal(model: GeneratingFunction, z: Tensor, theta: Tensor, x: Tensor) -> bool:
    """Whether observation i depends on noise value i alone.

    For each bit of the index, change the noise where that bit is set, and then where it is clear. Any two
    indices differ in some bit, so this tests every pair.
    """
    size = model.noise.size
    if size != model.simulator.size:
        return False
    bits = (torch.arange(size) >> torch.arange(size.bit_length())[:, None] & 1).bool()
    masks = torch.cat([bits, ~bits])
    for noise, other, point, output in zip(z, z.roll(1, 0), theta, x, strict=True):
        moved = model.run(other.where(masks, noise), point.expand(len(masks), -1))
        # A long sum rounds differently in another batch, and by many ulps where it cancels.
        largest_change = (moved - output).nan_to_num(0, 0, 0).abs().amax(0)
        tolerance = VALUE_ULPS * model.simulator.rounding * x.abs().amax(0) + NEGLIGIBLE * largest_change
        same = (moved - output).abs() <= tolerance
        if not (same | masks).all():
            return False
    return True


def _noise_response(model: GeneratingFunction, z: Tensor, theta: Tensor, x: Tensor) -> tuple[bool, bool, int]:
    """For a diagonal model: whether it is monotone and affine in its noise, and its exchangeable order."""
    points, noise = theta[:TRACED], model.noise
    scores = _trace_scores(model, len(points))
    grid = noise.from_normal(scores) if noise.independent else noise.median + scores * noise.spread
    curves = model.run(grid.flatten(0, 1), points.repeat_interleave(grid.shape[1], 0)).view_as(grid)
    sizes = curves.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True).maximum(x.abs().median(0).values)
    tolerance = VALUE_ULPS * model.simulator.rounding * sizes
    changes = curves.diff(dim=1)
    rises, falls = (changes > tolerance).any(1), (changes < -tolerance).any(1)
    noiseless = (curves == curves[:, :1]).all(1).all(0)
    monotone = not (rises & falls).any() and not noiseless.any()
    fraction = (grid - grid[:, :1]) / (grid[:, -1:] - grid[:, :1])
    line = curves[:, :1] + (curves[:, -1:] - curves[:, :1]) * fraction
    affine = bool(((curves - line).abs() <= tolerance).all())
    symmetric = torch.isclose(model.run(z.roll(1, 1), theta), x.roll(1, 1), rtol=SYMMETRY, atol=0).all()
    if model.exchangeable is False or not (monotone and symmetric and model.noise.identical):
        return monotone, affine, 0
    return monotone, affine, -1 if falls.any() and not rises.any() else 1


def _trace_scores(model: GeneratingFunction, traces: int) -> Tensor:
    """Rising normal scores (traces, K, m), in close pairs, placed at random for each trace and observation.

    A fixed grid would step over any wiggle that is narrower than its spacing.
    """
    size = model.noise.size
    pairs = PAIRS.least if model.simulator.style is Style.ROWS else PAIRS.items(2 * traces * size)
    offsets = torch.from_numpy(np.random.default_rng(2).random((traces, pairs, size)))
    width = 2 * FURTHEST_SCORE / pairs
    first = width * torch.arange(pairs)[:, None] + (width - PAIR_GAP) * offsets - FURTHEST_SCORE
    end = torch.full_like(first[:, :1], FURTHEST_SCORE)
    return torch.cat([-end, torch.stack([first, first + PAIR_GAP], 2).flatten(1, 2), end], 1)


def _is_elementwise(
    model: GeneratingFunction, z: Tensor, theta: Tensor, x: Tensor, jacobian: Tensor | None
) -> bool:
    if model.simulator.vectors.keys() & model.simulator.free:
        return False  # A vector's last axis is taken, so it cannot have a copy for each observation.
    try:
        value, elementwise, _ = by_element(model.simulator, z, theta)
    except (RuntimeError, ModelError):
        return False
    if jacobian is None or not torch.allclose(value, x, rtol=SAME_VALUE, atol=0):
        return False
    return bool(((elementwise - jacobian).norm(dim=2) <= SAME_JACOBIAN * jacobian.norm(dim=2)).all())


def _is_stepwise(model: GeneratingFunction, z: Tensor, theta: Tensor, jacobian: Tensor | None) -> bool:
    """Whether it is a long loop that differences suit. Operations are counted, since timings vary."""
    with torch.enable_grad():
        output = model.run(z[:1], theta[:1].clone().requires_grad_())
    nodes, seen = [output.grad_fn], set[object]()
    while nodes and len(seen) < LONG_LOOP:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
    if len(seen) < LONG_LOOP or jacobian is None:
        return False
    differenced = in_one_call(model, z, theta)[1]
    return bool(((differenced - jacobian).norm(dim=2) <= FINE_AGREEMENT * jacobian.norm(dim=2)).all())


def _normal(rng: np.random.Generator, like: Tensor) -> Tensor:
    return torch.from_numpy(rng.standard_normal(like.shape))
