"""Checks on a finished fit, whatever method made it. `thresholds` says how the seed is kept out of them."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.seeds import stream
from deepfid.checks.draw_shape import check_draws
from deepfid.checks.misfit import atoms, noise_misfit, regression_misfits, simulated_misfit
from deepfid.checks.other_solution import other_solution
from deepfid.checks.thresholds import SCREEN, VERDICT, Thresholds
from deepfid.checks.unmodelled import grouped_residuals
from deepfid.likelihood.probed.linear import is_linear_at
from deepfid.likelihood.probed.noise_solver import has_density
from deepfid.likelihood.stated.regression import Regression
from deepfid.methods.exact import closed_form
from deepfid.methods.sampler import FEWEST_DRAWS, Draws
from deepfid.methods.settings import Settings
from deepfid.models.model import Model

DEFAULT_SEED = 0
# Diagnostics of the samplers that are quick enough to run twice. Chains and rejection methods are not.
QUICK_SAMPLERS = frozenset({"pareto_k", "closed_form"})
SHORTER = 0.75  # a share of the exact interval's length; a normal 95% interval this short covers 86%
LONGER = 1.1  # a multiple of that length, beyond chance; a normal 90% interval this long covers 93%
LENGTH_CHANCE = 3 * 0.9  # over sqrt(N): three standard errors of the log length of N draws' central 80%
CHEAP_LIMIT = 5000  # observations; past this, drawing from the limit is too slow for a mere check
LIMIT_DRAWS = 1000  # enough to fix the length of an interval to about 3%

Sample = Callable[[Model, Tensor, np.random.Generator], list[Draws]]


@torch.no_grad()
def check_fit(
    model: Model, observed: Tensor, draws: Draws, seed: int = DEFAULT_SEED, sample: Sample | None = None
) -> list[Doubt]:
    """`sample` is what made the draws, from this `seed`."""
    if any(doubt.code == "rounding" for doubt in draws.doubts):
        return []  # Every check would be judging rounding errors.
    if sample is not None and seed != DEFAULT_SEED and not QUICK_SAMPLERS.isdisjoint(draws.diagnostics):
        if not _judge(model, observed, draws, SCREEN):
            return []
        (default,) = sample(model, observed[None], stream(DEFAULT_SEED, "infer"))
        draws = default if default.error is None else draws
    return _judge(model, observed, draws, VERDICT)


@torch.no_grad()
def check_regression(
    regression: Regression, drawn: dict[int, Draws], thresholds: Thresholds
) -> dict[int, list[Doubt]]:
    """For a regression's data sets, by index. Their start search has usually ruled out other solutions."""
    thetas = [torch.from_numpy(draws.values) for draws in drawn.values()]
    misfits = regression_misfits(regression, list(drawn), thetas, thresholds)
    judged = {}
    for (dataset, draws), theta, misfit in zip(drawn.items(), thetas, misfits, strict=True):
        model = regression.models[dataset]
        doubts = [grouped_residuals(model, model.data.shown, theta, thresholds), misfit]
        if regression.projection.searched and not (model.estimate and model.estimate.alone):
            doubts += [other_solution(model, model.data.shown, theta)]
        judged[dataset] = [*filter(None, doubts), *check_draws(model, draws, thresholds)]
    return judged


def _judge(model: Model, observed: Tensor, draws: Draws, thresholds: Thresholds) -> list[Doubt]:
    theta = judged = torch.from_numpy(draws.values)
    doubts = [atoms(model, theta)]
    if has_density(model) and not model.summarised:
        limit = _limit(model, observed) if "inverse" in draws.diagnostics else None
        # The model is judged at the limit, so that it is not blamed for a wide threshold.
        judged = theta if limit is None else limit
        doubts += [noise_misfit(model, observed, judged, thresholds)]
        if not is_linear_at(model, judged):
            doubts += [other_solution(model, observed, judged)]
        if limit is not None and len(theta) >= FEWEST_DRAWS:
            doubts += _lengths(model, theta, limit, unrefined=draws.diagnostics.get("refine") == 0)
    elif "maximum_likelihood" in draws.diagnostics:
        doubts += [noise_misfit(model, observed, theta, thresholds)]
    else:
        doubts += [simulated_misfit(model, observed, theta)]
    if not any(doubt.code == "open-draws" for doubt in draws.doubts):
        doubts.insert(0, grouped_residuals(model, observed, judged, thresholds))
    return [*filter(None, doubts), *check_draws(model, draws, thresholds)]


def _limit(model: Model, observed: Tensor) -> Tensor | None:
    """Draws from the limit that a rejection method approximates, where those come cheaply."""
    if not model.structure.diagonal or model.size > CHEAP_LIMIT:
        return None
    (drawn,) = closed_form.sample(model, observed[None], Settings(draws=LIMIT_DRAWS), stream(0, "limit"))
    return None if drawn.error or drawn.doubts else torch.from_numpy(drawn.values)


def _lengths(model: Model, theta: Tensor, limit: Tensor, unrefined: bool) -> Iterator[Doubt]:
    """Compare the intervals' lengths with those in the limit of a small threshold.

    Only an unrefined encoder can be too wide: with a least-squares inverse, that is the threshold's cost.
    """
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
            "limit of a small threshold. An unrefined encoder was not trained on noise that fits the data "
            "as loosely as these proposals do.",
            "Raise refine, or use method exact, which samples that limit.",
        )
