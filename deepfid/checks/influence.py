"""How much one row matters: the fit without it, and how far that moves the intervals."""

import numpy as np
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.digits import interval
from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError
from deepfid.base.seeds import stream
from deepfid.checks.scores import Residuals
from deepfid.formula.column_model import ColumnModel
from deepfid.formula.curve import CurveModel
from deepfid.frames.columns import rows_named
from deepfid.likelihood.probed.density import chunk_rows, terms
from deepfid.likelihood.probed.noise_solver import has_density
from deepfid.methods.plan import make_plan
from deepfid.methods.settings import Settings
from deepfid.models.model import Model

DRAWS = 2000  # of a refit: enough to fix an end to about 2% of its interval's length
REWEIGHTED = Budget(5_000_000, most=4000)  # draws, each of which costs a solve for the noise
FEWEST_EFFECTIVE = 200  # the least effective size of reweighted draws that can estimate an end
MOST_LISTED = 5  # further parameters whose moves are given
QUANTILES = (0.05, 0.5, 0.95)


def without_row(fit: Residuals, row: int) -> Residuals | None:
    """A formula or a family is fitted again. A simulator has a fixed size, so its draws are reweighted."""
    model, observed, kept = fit.model, fit.observed, np.arange(len(fit.observed)) != row
    if not isinstance(model, CurveModel | ColumnModel):
        reweighted = _reweighted(model, observed, fit.theta, row)
        return None if reweighted is None else Residuals(model, observed, reweighted, fit.known)
    try:
        shorter = model.only(kept)
        rest = observed[kept] if shorter.censoring is not None or observed.ndim == 1 else observed[kept, 0]
        plan = make_plan(shorter, rest[None], "exact", Settings(draws=DRAWS), 0)
        (draws,) = plan.sample(shorter, rest[None], stream(0, "influence"))
    except DeepfidError:  # The other rows alone support no fit.
        return None
    if draws.error or draws.doubts or shorter.names != model.names:
        return None
    return Residuals(shorter, rest, torch.from_numpy(draws.values), plan.likelihood)


def outlier_doubt(
    model: Model, theta: Tensor, without: Tensor, row: int, second: int | None, hint: str
) -> Doubt:
    """`theta` and `without` are draws with and without that row. `second` stands out among the rest."""
    before, after = (np.quantile(draws.numpy(), QUANTILES, axis=0).T for draws in (theta, without))
    moves = np.abs(after - before)[:, ::2].max(1) / (before[:, 2] - before[:, 0])
    most, *others = np.argsort(-moves)
    old, new = (" to ".join(interval(*ends[most])[::2]) for ends in (before, after))
    message = (
        f"One value does not fit: {_named(model, row)} is an outlier for this noise. Without it, the 90% "
        f"interval of {model.names[most]} is {new} in place of {old}, a move of {moves[most]:.0%} of its "
        "length"
    )
    if others:
        listed = ", ".join(f"{model.names[column]} by {moves[column]:.0%}" for column in others[:MOST_LISTED])
        message += f"; the ends move for {listed}"
        if len(others) > MOST_LISTED:
            message += ", and the rest by less"
    if second is not None:
        message += f". Next, {_named(model, second)} stands out"
    remedy = "Check that value. If it is right, keep it, and see whether such a move changes your conclusion."
    return Doubt("misfit", f"{message}.", remedy + hint)


def _named(model: Model, row: int) -> str:
    """By its count from 1, and by its line in the file or its label in the table."""
    if not isinstance(model, CurveModel):
        return f"observation {row + 1}"
    return f"observation {row + 1} ({rows_named(model.data.frame, np.arange(model.rows) == row)})"


def _reweighted(model: Model, observed: Tensor, theta: Tensor, row: int) -> Tensor | None:
    """Importance resampling by the reciprocal of the row's density."""
    if not (has_density(model) and model.structure.diagonal and model.noise.independent):
        return None
    theta, logs = theta[: REWEIGHTED.items(model.size)], []
    for part in theta.split(chunk_rows(model)):
        solved = terms(model, observed.expand(len(part), -1), part)
        logs.append(solved.noise_derivative[:, row].abs().log() - solved.log_noise[:, row])
    weights = torch.cat(logs).softmax(0)
    if not 1 / weights.square().sum() >= FEWEST_EFFECTIVE:
        return None
    return theta[stream(0, "influence").choice(len(theta), DRAWS, p=weights.numpy())]
