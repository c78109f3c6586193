"""The kernel for regressions: importance sampling over the parameters that are not linear.

It declines an irregular data set, which then goes to the general kernel.
"""

import torch
from torch import Tensor

from deepfid.base.seeds import Random, among
from deepfid.formula.curve import CurveModel
from deepfid.likelihood.locating.median_fit import CAUTIOUS_STEPS, FIRST_DAMPING
from deepfid.likelihood.locating.relabel import nearest_copy
from deepfid.likelihood.search.optima import is_regular
from deepfid.likelihood.stated.normal import NormalRows
from deepfid.likelihood.stated.regression import Regression
from deepfid.methods.batch import Batch
from deepfid.methods.exact.importance import stages
from deepfid.methods.exact.projected import Projected
from deepfid.methods.exact.rounding import is_clear_of_rounding
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.numerics.least_squares import least_squares
from deepfid.numerics.linalg import dot


def sample(batch: Batch, settings: Settings, rng: Random) -> list[Draws]:
    likelihood, names = batch.likelihood, batch.model.names
    assert isinstance(likelihood, NormalRows)
    regression, datasets = likelihood.regression, likelihood.tables_of(batch.data)
    if simulated := not batch.has_its_tables_data:
        regression, datasets = Regression([regression.model], batch.data), torch.arange(len(batch))
    estimates, regular = _estimates(regression, datasets, simulated)
    outcomes, rows = [Draws.declined(len(names)) for _ in batch.models], regular.nonzero()[:, 0]
    if not len(rows):
        return outcomes
    straight = stages.STAGES[: 2 if regression.projection.searched else 1]
    with torch.inference_mode():
        target = Projected.of(regression, datasets[rows], estimates[rows])
        drawn = stages.sample(
            batch.only(rows), target.peak, target.only, straight, settings, among(rng, rows), keep_poor=False
        )
    for row, outcome in zip(rows.tolist(), drawn, strict=True):
        point = dict(zip(regression.projection.names, estimates[row].tolist(), strict=True))
        outcome.diagnostics["least_squares"] = {name: point[name] for name in names if name in point}
        outcomes[row] = outcome
    return outcomes


def _estimates(regression: Regression, datasets: Tensor, simulated: bool) -> tuple[Tensor, Tensor]:
    """The least-squares points (D, p) in the projection's order, and which of them are regular."""
    projection, stack = regression.projection, regression.stack
    models = [regression.models[dataset] for dataset in datasets.tolist()]
    starts = [[_start(model, name) for name in projection.names] for model in models]
    theta, regular = torch.tensor(starts, dtype=torch.float64), torch.ones(len(models), dtype=torch.bool)
    if not regression.estimated:
        theta, _, converged = least_squares(
            lambda point, rows: projection.residuals(point, datasets[rows]),
            theta,
            projection.space,
            2 * CAUTIOUS_STEPS,
            damping=FIRST_DAMPING,
        )
        theta = _nearest_labelling(regression, theta) if simulated else theta
        regular = converged & is_regular(projection, theta.nan_to_num(0, 0, 0), datasets)
    residuals = projection.residuals(theta, datasets)[0]
    squares = dot(residuals, residuals) if regression.scale is not None else stack.sizes[datasets]
    return theta, regular & is_clear_of_rounding(squares.sqrt(), (stack.response * stack.precision)[datasets])


def _start(model: CurveModel, name: str) -> float:
    return model.estimate.values[name] if model.estimate else model.parameters[name].start


def _nearest_labelling(regression: Regression, theta: Tensor) -> Tensor:
    model, columns = regression.model, regression.inner[: regression.size]
    whole = model.space.start.repeat(len(theta), 1).index_copy(1, columns, theta)
    return nearest_copy(model, whole)[:, columns]
