"""Checks on a finished fit, whatever method made it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.seeds import stream
from deepfid.checks.misfit import JUDGED, atoms, noise_misfit, regression_misfits, simulated_misfit
from deepfid.checks.other_solution import other_solution
from deepfid.generator.model import Model
from deepfid.generator.parameter import listed
from deepfid.methods.exact import closed_form
from deepfid.methods.sampler import FEWEST_DRAWS, Draws
from deepfid.methods.settings import Settings
from deepfid.solve.linear import is_linear_at
from deepfid.solve.noise_solver import has_density
from deepfid.solve.regression import Regression

# Of the draws, within a tenth of their interquartile range from a bound: a normal cut off at 2.2 deviations.
AT_BOUND, NEAR_BOUND = 0.005, 0.1
NEARER, THINNING = 0.3, 3  # of that reach, and standard errors by which it may hold less than its share
# The 99.5% point's distance from the median, in units of the quartile's: 3.8 for a normal, 64 for a Cauchy.
HEAVY_TAIL = 18
SHAPE_SHARES = (0.005, 0.25, 0.5, 0.75, 0.995)
VALLEY = 6  # two clumps are apart when both are this many times as dense as the valley between them
SHORTER = 0.75  # of the limit's length; a normal 95% interval this short covers 86%
LONGER = 1.1  # of the limit's length, beyond chance; a normal 90% interval this long covers 93%
LENGTH_CHANCE = 3 * 0.9  # over sqrt(N): three standard errors of the log length of N draws' central 80%
CHEAP_LIMIT = 5000  # observations; past this, drawing from the limit is too slow for a mere check
LIMIT_DRAWS = 1000  # fix the length of an interval to about 3%
STRAY_DRAWS = 2  # may lie near a bound by chance, however few there are in all
CLOSE = 0.01  # of a parameter's typical size: near enough to a bound to test whether it acts like it
TRIED_DRAWS, NO_EFFECT = 8, 0.02  # for a rough median of a move's effect, and one that no data could detect
ULPS = 4  # an interquartile range of so few floating-point steps is rounding
MOST_REPEATED = 8  # warnings of one code: more fill a screen
BIN_DRAWS, MOST_BINS = 60, 40  # bins so full that chance cannot make a VALLEY, and no finer than needed


@torch.no_grad()
def check_fit(model: Model, observed: Tensor, draws: Draws) -> list[Doubt]:
    theta = torch.from_numpy(draws.values)
    if any(doubt.code == "rounding" for doubt in draws.doubts):
        return []  # Every check below would be judging rounding errors.
    found = [atoms(model, theta)]
    if has_density(model) and not model.summarised:
        limit = _limit(model, observed) if "inverse" in draws.diagnostics else None
        # The model is judged at the limit, so that it is not blamed for a wide threshold.
        judged = theta if limit is None else limit
        found += [noise_misfit(model, observed, judged)]
        if not is_linear_at(model, judged):
            found += [other_solution(model, observed, judged)]
        if limit is not None and len(theta) >= FEWEST_DRAWS:
            found += _lengths(model, theta, limit, unrefined=draws.diagnostics.get("refine") == 0)
    elif "maximum_likelihood" in draws.diagnostics:
        found += [noise_misfit(model, observed, theta)]
    else:
        found += [simulated_misfit(model, observed, theta)]
    return [*filter(None, found), *_check_draws(model, draws)]


@torch.no_grad()
def check_regression(regression: Regression, owners: Tensor, drawn: Sequence[Draws]) -> list[list[Doubt]]:
    """The same for some data sets of a regression, whose search has as a rule ruled out another solution."""
    theta = torch.from_numpy(np.stack([draws.values[: JUDGED.most] for draws in drawn]))
    doubts = []
    for owner, draws, misfit in zip(
        owners.tolist(), drawn, regression_misfits(regression, owners, theta), strict=True
    ):
        model, found = regression.models[owner], [misfit]
        if regression.projection.searched and not (model.estimate and model.estimate.alone):
            found += [other_solution(model, model.data.shown, torch.from_numpy(draws.values))]
        doubts.append([*filter(None, found), *_check_draws(model, draws)])
    return doubts


def _check_draws(model: Model, draws: Draws) -> list[Doubt]:
    """What the draws of each parameter show by their own shape."""
    if len(draws.values) < FEWEST_DRAWS:
        message = f"{len(draws.values)} draws are too few to place the ends of an interval."
        return [Doubt("few-draws", message, "Ask for 1,000 or more.")]
    if any(doubt.code == "open-draws" for doubt in draws.doubts):
        return []  # Their shape is not the data's.
    ordered, bins = np.sort(draws.values.T.copy()), min(len(draws.values) // BIN_DRAWS, MOST_BINS) + 2
    places = np.concatenate([SHAPE_SHARES, np.arange(bins + 1) / bins]) * (len(draws.values) - 1)
    ranks, each = np.arange(len(draws.values), dtype=float), []
    for name, values in zip(model.names, ordered, strict=True):
        marks = np.interp(places, ranks, values)
        shape, edges = marks[: len(SHAPE_SHARES)].tolist(), marks[len(SHAPE_SHARES) :]
        bounds = _at_bounds(model, name, draws.values, values, shape[1:-1])
        each += [(name, doubt) for doubt in (*bounds, *_shape(name, *shape), *_clumps(name, edges))]
    return list(_gathered(each))


def _gathered(each: list[tuple[str, Doubt]]) -> Iterator[Doubt]:
    """Parameters' doubts in order. Where many share a code, the first speaks for them, to bury no other."""
    names: dict[str, list[str]] = {}
    for name, doubt in each:
        names.setdefault(doubt.code, []).append(name)
    for name, doubt in each:
        first, *others = dict.fromkeys(names[doubt.code])
        if len(others) < MOST_REPEATED:
            yield doubt
        elif name == first:
            yield Doubt(doubt.code, f"{doubt.message} The like holds for {listed(others)}.", doubt.remedy)


def _limit(model: Model, observed: Tensor) -> Tensor | None:
    """Draws from the limit that a rejection method approximates, where those come cheaply."""
    if not model.traits.diagonal or model.size > CHEAP_LIMIT:
        return None
    (drawn,) = closed_form.sample(model, observed[None], Settings(draws=LIMIT_DRAWS), stream(0, "limit"))
    return None if drawn.error or drawn.doubts else torch.from_numpy(drawn.values)


def _lengths(model: Model, theta: Tensor, limit: Tensor, unrefined: bool) -> Iterator[Doubt]:
    """With a least-squares inverse, extra length is the stated price of a threshold, and no fault."""
    ours, exactly = (np.diff(np.quantile(part, [0.1, 0.9], axis=0), axis=0)[0] for part in (theta, limit))
    ratios = ours / exactly
    if ratios.min() <= SHORTER:
        yield Doubt(
            "too-short",
            f"The interval of {model.names[ratios.argmin()]} is only {ratios.min():.2f} times as long as in "
            "the limit of a small threshold, so it will miss too often.",
            "Use method exact, which samples that limit.",
        )
    chance = np.exp(LENGTH_CHANCE * np.sqrt(1 / len(theta) + 1 / len(limit)))
    if unrefined and ratios.max() > LONGER * chance:
        yield Doubt(
            "too-wide",
            f"The interval of {model.names[ratios.argmax()]} is {ratios.max():.2f} times as long as in the "
            "limit of a small threshold. An unrefined encoder was never taught on noise that fits the data "
            "as loosely as these proposals do.",
            "Raise refine, or use method exact, which samples that limit.",
        )


def _at_bounds(
    model: Model, name: str, draws: np.ndarray, ordered: np.ndarray, quartiles: list[float]
) -> Iterator[Doubt]:
    column, theta, (first, median, third) = model.names.index(name), torch.from_numpy(draws), quartiles
    for side, bound in zip(("lower", "upper"), model.parameters[name].interval, strict=True):
        if math.isinf(bound):
            continue
        reach, distances = NEAR_BOUND * min(third - first, abs(median - bound)), np.abs(ordered - bound)
        near, nearer = (np.count_nonzero(distances <= share * reach) for share in (1, NEARER))
        close = abs(median - bound) < CLOSE * float(model.space.typical[column])
        # A skewed size has many draws near 0 too, but they thin out towards it.
        even = NEARER * near
        crowded = near > AT_BOUND * len(ordered) + STRAY_DRAWS and nearer > even - THINNING * math.sqrt(even)
        reached = crowded or (close and _as_good_as(model, theta, column, bound))
        # A spread between groups of zero is an ordinary answer.
        if reached and not (bound == 0 and model.may_vanish(name, theta[0])):
            yield Doubt(
                "at-bound",
                f"The draws of {name} reach its {side} bound {bound:g}, so the bound, not the data, sets "
                "that end.",
                "Read the interval as one-sided. If the bound is not a fact about the parameter, widen it.",
            )


def _as_good_as(model: Model, theta: Tensor, column: int, bound: float) -> bool:
    """Whether the draws act just as the bound would. An inverse that runs into a bound stops a hair short."""
    theta, halfway = theta[:TRIED_DRAWS], theta[:TRIED_DRAWS].clone()
    halfway[:, column] = (theta[:, column] + bound) / 2
    z = model.noise.sample(stream(0, "bound"), len(theta))
    x = model(z, theta)
    effect, noise = model(z, halfway) - x, model(z.roll(1, 0), theta) - x
    return bool((effect.norm(dim=1) / noise.norm(dim=1)).median() < NO_EFFECT / model.size**0.5)


def _shape(name: str, low: float, first: float, median: float, third: float, high: float) -> Iterator[Doubt]:
    if third - first <= ULPS * math.ulp(median):
        yield Doubt(
            "rounding",
            f"The draws of {name} differ by rounding alone, so its interval says nothing about its "
            "uncertainty.",
            "Check that the data are measurements, and centre them if they are large.",
        )
    elif max(high - median, median - low) > HEAVY_TAIL * max(third - median, median - first):
        yield Doubt(
            "heavy-tail",
            f"{name} has a heavy tail: half of its draws lie in ({first:.4g}, {third:.4g}), but its 99% "
            f"interval is ({low:.4g}, {high:.4g}). The data barely limit it, and its mean is unstable.",
            "Quote the median and the interval, not the mean. More data or a known bound would settle it.",
        )


def _clumps(name: str, edges: np.ndarray) -> Iterator[Doubt]:
    """`edges` cut the draws into equal shares."""
    widths = edges[1:] - edges[:-1]
    densest = np.maximum(np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1])
    valleys = np.flatnonzero((widths > VALLEY * densest) & (densest > 0))
    if len(valleys):
        valley = valleys[widths[valleys].argmax()]
        yield Doubt(
            "other-solution",
            f"The draws of {name} fall in separate clumps, below {edges[valley]:.4g} and above "
            f"{edges[valley + 1]:.4g}. One interval hides that, and their shares may be off.",
            "Look at the draws, and bound the parameter if only one clump makes sense.",
        )
