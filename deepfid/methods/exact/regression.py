"""The exact method for regressions: importance sampling over the parameters that are not linear.

A data set gets no result here if anything about it is irregular. The samplers that assume less then take it.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.progress import progress_bar
from deepfid.base.seeds import Random, Streams, among
from deepfid.methods.exact import stages
from deepfid.methods.exact.importance import Weighted
from deepfid.methods.exact.projected import Projected
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.curve import CurveModel
from deepfid.numerics.linalg import dot
from deepfid.solve.least_squares import least_squares
from deepfid.solve.median_fit import CAUTIOUS_STEPS, FIRST_DAMPING
from deepfid.solve.regression import Regression
from deepfid.solve.relabel import nearest_copy
from deepfid.solve.search.optima import is_regular

# Where the linear terms have turned this far from the peak's, or changed sign, another labelling of the same
# curve may lie. Such proposals are left out, as long as they hold too little weight to move an end.
TURNED, TURNED_SHARE = 0.3, 0.004
ROWS_TOGETHER = 20_000  # bounds the memory of the checks, which hold each row at dozens of draws
CLEAR_OF_ROUNDING = 3 * stages.ROUNDING_LEVEL  # with room, as the other samplers judge that in their own way


def sample_model(
    model: CurveModel, observed: Tensor, settings: Settings, rng: np.random.Generator
) -> list[Draws]:
    """For data sets (D, m) of one design, with the other samplers for those that need them."""
    outcomes: list[Draws] = []
    with progress_bar(len(observed), "data sets", settings.progress and len(observed) > 1) as bar:
        for x in observed.split(together(settings, len(model.names)).items(model.rows)):
            # One data set takes its random numbers as in `fit_curve`, so that the seed of a fit repeats it.
            found = sample(Regression([model], x), settings, Streams([rng]) if len(x) == 1 else rng)
            left = [row for row, outcome in enumerate(found) if outcome is None]
            others = iter(
                stages.sample(model, x[left], replace(settings, progress=False), rng) if left else ()
            )
            outcomes += [outcome or next(others) for outcome in found]
            bar.update(len(x))
    return outcomes


def together(settings: Settings, parameters: int) -> Budget:
    """The rows and the number of the data sets that are sampled as one batch."""
    return Budget(
        ROWS_TOGETHER, most=stages.GROUP.items(max(settings.draws, stages.GROUP_DRAWS) * parameters)
    )


def sample(regression: Regression, settings: Settings, rng: Random) -> list[Draws | None]:
    outcomes: list[Draws | None] = [None] * len(regression.models)
    estimates, usable = _estimates(regression)
    owners = usable.nonzero()[:, 0]
    if not len(owners):
        return outcomes
    straight = stages.STAGES[: 2 if regression.projection.searched else 1]
    with torch.inference_mode():
        target = Projected.of(regression, owners, estimates[owners])
        found = stages.in_stages(target, straight, settings, among(rng, owners), keep_poor=False)
    for place, weighted in found.items():
        owner = int(owners[place])
        if (kept := _unturned(weighted)) is not None:
            own = rng.generators[owner] if isinstance(rng, Streams) else rng
            outcomes[owner] = outcome = stages.resampled(regression.models[owner], kept, settings.draws, own)
            point = dict(zip(regression.projection.names, estimates[owner].tolist(), strict=True))
            outcome.diagnostics["least_squares"] = {
                name: point[name] for name in regression.model.names if name in point
            }
    return outcomes


def _estimates(regression: Regression) -> tuple[Tensor, Tensor]:
    """The least-squares points (D, p) in the projection's order, and which of them are regular."""
    projection, models, stack = regression.projection, regression.models, regression.stack
    owners, usable = torch.arange(len(models)), torch.ones(len(models), dtype=torch.bool)
    starts = [
        [
            own.estimate.values[name] if own.estimate else own.parameters[name].start
            for name in projection.names
        ]
        for own in models
    ]
    theta = torch.tensor(starts, dtype=torch.float64)
    if not regression.estimated:
        theta, _, usable = least_squares(
            projection.residuals, theta, projection.space, 2 * CAUTIOUS_STEPS, damping=FIRST_DAMPING
        )
        theta = _nearest_labelling(regression, theta)
        usable &= is_regular(projection, theta.nan_to_num(0, 0, 0), owners)
    residuals = projection.residuals(theta, owners)[0]
    noise = dot(residuals, residuals) if regression.scale is not None else stack.sizes
    rounding = torch.finfo(theta.dtype).eps * (stack.response * stack.precision).norm(dim=1)
    return theta, usable & (noise.sqrt() > CLEAR_OF_ROUNDING * rounding)


def _nearest_labelling(regression: Regression, theta: Tensor) -> Tensor:
    model, own = regression.model, regression.inner[: regression.size]
    whole = model.space.start.repeat(len(theta), 1).index_copy(1, own, theta)
    return nearest_copy(model, whole)[:, own] if model.traits else theta


def _unturned(weighted: Weighted) -> Weighted | None:
    turned = ~(weighted.theta[:, -1] > TURNED)
    if weighted.weights[turned].sum() > TURNED_SHARE:
        return None
    return replace(
        weighted, theta=weighted.theta[:, :-1], log_weights=np.where(turned, -math.inf, weighted.log_weights)
    )
