"""What the draws of each parameter show by their own shape: a bound, a heavy tail, or separate clumps."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.seeds import stream
from deepfid.checks.thresholds import Thresholds
from deepfid.formula.curve import CurveModel
from deepfid.formula.series import RHO
from deepfid.methods.sampler import FEWEST_DRAWS, Draws
from deepfid.models.model import Model
from deepfid.models.parameter import listed

# A draw is near a bound within NEAR_BOUND of the interquartile range, and nearer within NEARER of that.
NEAR_BOUND, NEARER = 0.1, 0.3
SHAPE_SHARES = (0.005, 0.25, 0.5, 0.75, 0.995)
STRAY_DRAWS = 2  # may lie near a bound by chance, however few there are in all
CLOSE = 0.01  # of a parameter's typical size: near enough to a bound to test whether it acts like it
TRIED_DRAWS, NO_EFFECT = 8, 0.02  # draws for the median effect of a move; and an effect too small to detect
ULPS = 4  # an interquartile range of so few floating-point steps is rounding
MOST_REPEATED = 8  # warnings with one code; more would fill a screen
BIN_DRAWS, MOST_BINS = 60, 40  # bins so full that chance cannot make a valley, and no finer than needed


def check_draws(model: Model, draws: Draws, thresholds: Thresholds) -> list[Doubt]:
    if len(draws.values) < FEWEST_DRAWS:
        message = f"{len(draws.values)} draws are too few to place the ends of an interval."
        return [Doubt("few-draws", message, "Ask for 1,000 or more.")]
    if any(doubt.code == "open-draws" for doubt in draws.doubts):
        return []  # Their shape is not the data's.
    count, ordered = len(draws.values), np.sort(draws.values.T.copy())
    bins = min(count // BIN_DRAWS, MOST_BINS) + 2
    positions = np.concatenate([SHAPE_SHARES, np.arange(bins + 1) / bins]) * (count - 1)
    ranks, named = np.arange(count, dtype=float), []
    terms = model.data.terms if isinstance(model, CurveModel) else ()
    correlations = {name for term in terms for name in term.correlations}
    correlations |= {RHO} if isinstance(model, CurveModel) and model.data.series else set()
    for name, values in zip(model.names, ordered, strict=True):
        quantiles = np.interp(positions, ranks, values)
        shape, edges = quantiles[: len(SHAPE_SHARES)].tolist(), quantiles[len(SHAPE_SHARES) :]
        reached = _bounds_reached(model, name, draws.values, values, shape[1:-1], thresholds)
        if name in correlations and reached and all(abs(bound) == 1 for bound in reached.values()):
            named.append((name, _open_correlation(name, reached)))
            continue
        doubts = [_at_bound(name, side, bound) for side, bound in reached.items()]
        doubts += [*_tail(name, shape, thresholds), *_clumps(name, edges, thresholds)]
        named += [(name, doubt) for doubt in doubts]
    return list(_gathered(named))


def _gathered(named: list[tuple[str, Doubt]]) -> Iterator[Doubt]:
    """The parameters' doubts in order. Many with one code become one doubt, so as not to bury the others."""
    names: dict[str, list[str]] = {}
    for name, doubt in named:
        names.setdefault(doubt.code, []).append(name)
    for name, doubt in named:
        first, *others = dict.fromkeys(names[doubt.code])
        if len(others) < MOST_REPEATED:
            yield doubt
        elif name == first:
            about = (first, *others) if doubt.about else ()
            yield Doubt(
                doubt.code, f"{doubt.message} The same holds for {listed(others)}.", doubt.remedy, about
            )


def _bounds_reached(
    model: Model,
    name: str,
    draws: np.ndarray,
    ordered: np.ndarray,
    quartiles: list[float],
    thresholds: Thresholds,
) -> dict[str, float]:
    """The bounds that the draws reach, under the keys "lower" and "upper"."""
    column, theta, (first, median, third) = model.names.index(name), torch.from_numpy(draws), quartiles
    reached = {}
    for side, bound in zip(("lower", "upper"), model.parameters[name].interval, strict=True):
        if math.isinf(bound):
            continue
        distance = abs(median - bound)
        crowded = _crowds(np.abs(ordered - bound), NEAR_BOUND * min(third - first, distance), thresholds)
        close = distance < CLOSE * float(model.space.typical[column])
        at_bound = crowded or (close and _as_good_as(model, theta, column, bound))
        # A spread between groups of zero is an ordinary answer.
        if at_bound and not (bound == 0 and model.may_vanish(name, theta[0])):
            reached[side] = bound
    return reached


def _crowds(distances: np.ndarray, window: float, thresholds: Thresholds) -> bool:
    """Whether draws at these distances from a bound lie within `window` of it, and do not thin out there.

    A skewed positive parameter has many draws near 0 too, but their density falls towards it.
    """
    widths = NEARER * window, window, window / NEARER
    inner, near, outer = (np.count_nonzero(distances <= width) for width in widths)
    expected_inner = NEARER * near  # if the density is flat
    falls_within = inner <= expected_inner - thresholds.thinning * math.sqrt(expected_inner)
    falls_before = thresholds.density_fall * near <= NEARER * outer  # This shows it with few draws so near.
    is_many = near > thresholds.near_bound * len(distances) + STRAY_DRAWS
    return bool(is_many and not (falls_within or falls_before))


def _at_bound(name: str, side: str, bound: float) -> Doubt:
    return Doubt(
        "at-bound",
        f"The draws of {name} reach its {side} bound {bound:g}, so the bound, not the data, sets that end.",
        "Read the interval as one-sided. If the bound is not a fact about the parameter, widen it.",
        [name],
    )


def _open_correlation(name: str, reached: dict[str, float]) -> Doubt:
    ends = " and ".join(f"{bound:g}" for bound in reached.values())
    if len(reached) > 1:
        limits, side = "limits", ""
    else:
        limits, side = "limit", " from below" if "lower" in reached else " from above"
    return Doubt(
        "at-bound",
        f"The draws of {name} reach its {limits} {ends}: the data do not limit this correlation{side}.",
        "That is usual with few groups or few rows in each, and the other intervals allow for it.",
        [name],
    )


def _as_good_as(model: Model, theta: Tensor, column: int, bound: float) -> bool:
    """Whether the draws give the same data as values nearer the bound. An inverse stops just short of one."""
    theta, halfway = theta[:TRIED_DRAWS], theta[:TRIED_DRAWS].clone()
    halfway[:, column] = (theta[:, column] + bound) / 2
    z = model.noise.sample(stream(0, "bound"), len(theta))
    x = model(z, theta)
    effect, noise = model(z, halfway) - x, model(z.roll(1, 0), theta) - x
    return bool((effect.norm(dim=1) / noise.norm(dim=1)).median() < NO_EFFECT / model.size**0.5)


def _tail(name: str, quantiles: list[float], thresholds: Thresholds) -> Iterator[Doubt]:
    low, first, median, third, high = quantiles
    if third - first <= ULPS * math.ulp(median):
        yield Doubt(
            "rounding",
            f"The draws of {name} differ by rounding alone, so its interval says nothing about its "
            "uncertainty.",
            "Check that the data are measurements, and centre them if they are large.",
        )
    elif max(high - median, median - low) > thresholds.heavy_tail * max(third - median, median - first):
        yield Doubt(
            "heavy-tail",
            f"{name} has a heavy tail: half of its draws lie in ({first:.4g}, {third:.4g}), but its 99% "
            f"interval is ({low:.4g}, {high:.4g}). The data barely limit it, and its mean is unstable.",
            "Quote the median and the interval, not the mean. More data or a known bound would settle it.",
            [name],
        )


def _clumps(name: str, edges: np.ndarray, thresholds: Thresholds) -> Iterator[Doubt]:
    """`edges` cut the draws into equal shares."""
    widths = edges[1:] - edges[:-1]
    densest = np.maximum(np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1])
    valleys = np.flatnonzero((widths > thresholds.valley * densest) & (densest > 0))
    if len(valleys):
        valley = valleys[widths[valleys].argmax()]
        yield Doubt(
            "other-solution",
            f"The draws of {name} fall in separate clumps, below {edges[valley]:.4g} and above "
            f"{edges[valley + 1]:.4g}. One interval hides that, and their shares may be off.",
            "Look at the draws, and bound the parameter if only one clump makes sense.",
        )
