"""Checks on a finished fit, whatever method made it. `thresholds` says how the seed is kept out of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.progress import stage, tick
from deepfid.base.seeds import Streams, stream
from deepfid.checks.draw_shape import check_draws
from deepfid.checks.misfit import atoms, noise_misfits, simulated_misfit
from deepfid.checks.other_solution import other_solution
from deepfid.checks.scores import Residuals
from deepfid.checks.thresholds import SCREEN, VERDICT, Thresholds
from deepfid.checks.unmodelled import grouped_residuals
from deepfid.formula.curve import CurveModel
from deepfid.likelihood.probed.noise_solver import has_density
from deepfid.likelihood.stated.linear import is_linear
from deepfid.methods.batch import Batch
from deepfid.methods.plan import Plan, make_plan
from deepfid.methods.sampler import FEWEST_DRAWS, Draws
from deepfid.methods.settings import Settings
from deepfid.models.model import Model

DEFAULT_SEED = 0
SHORTER = 0.75  # a share of the exact interval's length; a normal 95% interval this short covers 86%
LONGER = 1.1  # a multiple of that length, beyond chance; a normal 90% interval this long covers 93%
LENGTH_CHANCE = 3 * 0.9  # over sqrt(N): three standard errors of the log length of N draws' central 80%
CHEAP_LIMIT = 5000  # observations; past this, drawing from the limit is too slow for a mere check
LIMIT_DRAWS = 1000  # enough to fix the length of an interval to about 3%


@torch.no_grad()
@stage("checks")
def check(plan: Plan, batch: Batch, drawn: Sequence[Draws], seeds: Sequence[int]) -> list[Draws]:
    """The draws that the plan made from these seeds, each with the doubts that the checks raise."""
    # A learned estimator's draws place no end. With rounding for noise, every check would be judging that.
    rows = [
        row for row, draws in enumerate(drawn) if plan.method != "learned" and not _has(draws, "rounding")
    ]
    judged = {row: drawn[row] for row in rows if seeds[row] == DEFAULT_SEED or not drawn[row].quick}
    screened = _judge(plan, batch, {row: drawn[row] for row in rows if row not in judged}, SCREEN)
    if flagged := [row for row in screened if screened[row]]:
        again = plan.draw(batch.only(flagged), Streams([stream(DEFAULT_SEED, "infer") for _ in flagged]))
        judged |= {row: drawn[row] if new.error else new for row, new in zip(flagged, again, strict=True)}
    verdicts = _judge(plan, batch, judged, VERDICT)
    return [
        replace(draws, doubts=list(dict.fromkeys([*draws.doubts, *verdicts.get(row, [])])))
        for row, draws in enumerate(drawn)
    ]


def _has(draws: Draws, code: str) -> bool:
    return any(doubt.code == code for doubt in draws.doubts)


def _judge(
    plan: Plan, batch: Batch, drawn: dict[int, Draws], thresholds: Thresholds
) -> dict[int, list[Doubt]]:
    """For the data sets in `drawn`, by their rows."""
    residuals, limits = {}, {}
    solvable = has_density(batch.model) and not batch.model.summarised
    for row, draws in drawn.items():
        model, observed = batch.models[row], batch.observed(row)
        # The model is judged at the limit of a small threshold, so that it is not blamed for a wide one.
        if solvable and plan.method in ("afc", "no_afc") and (limit := _limit(model, observed)) is not None:
            limits[row] = limit
        known = None if batch.has_tables else batch.likelihood
        residuals[row] = Residuals(model, observed, limits.get(row, torch.from_numpy(draws.values)), known)
    by_noise = [row for row in drawn if solvable or drawn[row].mle is not None]
    misfits = dict(
        zip(by_noise, noise_misfits([residuals[row] for row in by_noise], thresholds), strict=True)
    )
    verdicts = {}
    for row, draws in drawn.items():
        tick()
        fit, theta = residuals[row], torch.from_numpy(draws.values)
        doubts = [
            None if _has(draws, "open-draws") else grouped_residuals(fit, thresholds),
            atoms(fit.model, theta),
            misfits[row] if row in misfits else simulated_misfit(fit.model, fit.observed, theta),
        ]
        if solvable and not _has_one_solution(fit.model, draws):
            doubts.append(other_solution(fit.model, fit.observed, fit.theta))
        if row in limits and len(theta) >= FEWEST_DRAWS:
            unrefined = draws.diagnostics.get("refine") == 0 and not draws.diagnostics.get("focused")
            doubts += _lengths(fit.model, theta, limits[row], unrefined)
        verdicts[row] = [*filter(None, doubts), *check_draws(fit.model, draws, thresholds)]
    return verdicts


def _has_one_solution(model: Model, draws: Draws) -> bool:
    """As a linear model has, and a curve whose search for starts found no other."""
    if not isinstance(model, CurveModel):
        return draws.exact
    if model.estimate is not None and model.estimate.alone:
        return True
    return draws.exact or (model.data.is_regression and is_linear(model))


def _limit(model: Model, observed: Tensor) -> Tensor | None:
    """Draws from the limit that a rejection method approximates, where those come cheaply."""
    if not model.structure.diagonal or model.size > CHEAP_LIMIT:
        return None
    plan = make_plan(model, observed[None], "exact", Settings(draws=LIMIT_DRAWS), 0)
    (drawn,) = plan.sample(model, observed[None], stream(0, "limit"))
    return None if drawn.error or drawn.doubts else torch.from_numpy(drawn.values)


def _central_length(theta: Tensor) -> np.ndarray:
    low, high = np.quantile(theta, [0.1, 0.9], axis=0)
    return high - low


def _lengths(model: Model, theta: Tensor, limit: Tensor, unrefined: bool) -> Iterator[Doubt]:
    """Compare the intervals' lengths with those in the limit of a small threshold.

    Only a first-round encoder can be too wide: with a least-squares inverse, that is the threshold's cost.
    """
    ratios = _central_length(theta) / _central_length(limit)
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
