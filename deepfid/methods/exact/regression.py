"""The exact method for regressions: importance sampling over the parameters that are not linear.

An irregular data set gets no result here, and goes to the general samplers.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.progress import progress_bar
from deepfid.base.seeds import Random, Streams, among
from deepfid.formula.curve import CurveModel
from deepfid.likelihood.locating.median_fit import CAUTIOUS_STEPS, FIRST_DAMPING
from deepfid.likelihood.locating.relabel import nearest_copy
from deepfid.likelihood.search.optima import is_regular
from deepfid.likelihood.stated.regression import Regression
from deepfid.methods.exact import stages
from deepfid.methods.exact.importance import Weighted
from deepfid.methods.exact.projected import Projected
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.numerics.least_squares import least_squares
from deepfid.numerics.linalg import dot

# If the cosine between the linear terms and the peak's is below this, the proposal may be another labelling
# of the same curve. Such proposals are left out, provided that their weight is too small to move an end.
LEAST_COSINE, RELABELLED_SHARE = 0.3, 0.004
ROWS_TOGETHER = 20_000  # rows in one batch; the checks hold each of them in memory at dozens of draws
CLEAR_OF_ROUNDING = 3 * stages.ROUNDING_LEVEL  # with a margin, as the general samplers measure it differently


def sample_model(
    model: CurveModel, observed: Tensor, settings: Settings, rng: np.random.Generator
) -> list[Draws]:
    """For data sets (D, m) of one design, with the other samplers for those that need them."""
    outcomes: list[Draws] = []
    with progress_bar(len(observed), "data sets", settings.progress and len(observed) > 1) as bar:
        for x in observed.split(together(settings, len(model.names)).items(model.rows)):
            # One data set takes its random numbers as in `fit_curve`, so that the seed of a fit repeats it.
            random = Streams([rng]) if len(x) == 1 else rng
            regular = sample(Regression([model], x), settings, random)
            rest = [row for row, outcome in enumerate(regular) if outcome is None]
            others = iter(
                stages.sample(model, x[rest], replace(settings, progress=False), rng) if rest else ()
            )
            outcomes += [outcome or next(others) for outcome in regular]
            bar.update(len(x))
    return outcomes


def together(settings: Settings, parameters: int) -> Budget:
    """Limits on the total rows, and on the number of data sets, that are sampled as one batch."""
    return Budget(
        ROWS_TOGETHER, most=stages.GROUP.items(max(settings.draws, stages.GROUP_DRAWS) * parameters)
    )


def sample(regression: Regression, settings: Settings, rng: Random) -> list[Draws | None]:
    """An outcome for each data set, or None for one that needs the general samplers."""
    outcomes: list[Draws | None] = [None] * len(regression.models)
    estimates, usable = _estimates(regression)
    datasets = usable.nonzero()[:, 0]
    if not len(datasets):
        return outcomes
    straight = stages.STAGES[: 2 if regression.projection.searched else 1]
    with torch.inference_mode():
        target = Projected.of(regression, datasets, estimates[datasets])
        by_index = stages.in_stages(target, straight, settings, among(rng, datasets), keep_poor=False)
    for index, weighted in by_index.items():
        dataset = int(datasets[index])
        if (kept := _without_relabelled(weighted)) is not None:
            generator = rng.generators[dataset] if isinstance(rng, Streams) else rng
            outcome = stages.resampled(regression.models[dataset], kept, settings.draws, generator)
            outcomes[dataset] = outcome
            point = dict(zip(regression.projection.names, estimates[dataset].tolist(), strict=True))
            outcome.diagnostics["least_squares"] = {
                name: point[name] for name in regression.model.names if name in point
            }
    return outcomes


def _estimates(regression: Regression) -> tuple[Tensor, Tensor]:
    """The least-squares points (D, p) in the projection's order, and which of them are regular."""
    projection, models, stack = regression.projection, regression.models, regression.stack
    datasets, usable = torch.arange(len(models)), torch.ones(len(models), dtype=torch.bool)
    starts = [
        [
            model.estimate.values[name] if model.estimate else model.parameters[name].start
            for name in projection.names
        ]
        for model in models
    ]
    theta = torch.tensor(starts, dtype=torch.float64)
    if not regression.estimated:
        theta, _, usable = least_squares(
            projection.residuals, theta, projection.space, 2 * CAUTIOUS_STEPS, damping=FIRST_DAMPING
        )
        theta = _nearest_labelling(regression, theta)
        usable &= is_regular(projection, theta.nan_to_num(0, 0, 0), datasets)
    residuals = projection.residuals(theta, datasets)[0]
    noise = dot(residuals, residuals) if regression.scale is not None else stack.sizes
    rounding = torch.finfo(theta.dtype).eps * (stack.response * stack.precision).norm(dim=1)
    return theta, usable & (noise.sqrt() > CLEAR_OF_ROUNDING * rounding)


def _nearest_labelling(regression: Regression, theta: Tensor) -> Tensor:
    model, columns = regression.model, regression.inner[: regression.size]
    whole = model.space.start.repeat(len(theta), 1).index_copy(1, columns, theta)
    return nearest_copy(model, whole)[:, columns] if model.structure else theta


def _without_relabelled(weighted: Weighted) -> Weighted | None:
    """The proposals less those that may be relabelled copies; None if those carry too much weight."""
    relabelled = ~(weighted.theta[:, -1] > LEAST_COSINE)
    if weighted.weights[relabelled].sum() > RELABELLED_SHARE:
        return None
    return replace(
        weighted,
        theta=weighted.theta[:, :-1],
        log_weights=np.where(relabelled, -math.inf, weighted.log_weights),
    )
