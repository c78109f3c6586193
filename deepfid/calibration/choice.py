"""Which intervals to calibrate: what `calibrate=True` and `"auto"` mean for a batch of data sets."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.errors import ModelError
from deepfid.base.seeds import stream
from deepfid.calibration.edges import ON_EDGE, on_edge
from deepfid.calibration.quantities import Quantities
from deepfid.calibration.roots import Observed
from deepfid.calibration.screen import lopsided, screen
from deepfid.methods.sampler import FEWEST_DRAWS
from deepfid.solve.likelihood.choice import likelihood_of
from deepfid.solve.likelihood.maximum import Constraint
from deepfid.solve.likelihood.normal import NormalRows
from deepfid.solve.linear import has_exact_intervals
from deepfid.solve.regression import Regression
from deepfid.solve.search.twins import in_one_labelling

AFFORDABLE = 10_000  # a likelihood's cost at which one quantity takes about a minute; "auto" stops there
SCREENED = 3e8  # the cost of all the screen's expansions at which it alone would take minutes
SLOPE_DRAWS = 50  # at which a derived quantity must have a slope; a flat part under 5% may go unseen
THINNEST, THIN_DRAWS = 1e-6, 400  # the information squares this, and the refits then have no digits left
THIN = "Two parameters all but cancel, as when a predictor lies far from zero beside its range."
FLAT = "It is undefined at the estimate, or does not change smoothly with the parameters."
COSTLY = "Refitting this model to thousands of data sets would take minutes or more."


@dataclass(frozen=True)
class Choice:
    """Both arrays are (D, W). The `doubted` intervals are to be calibrated, unless they have an obstacle."""

    observed: Observed | None
    doubted: np.ndarray
    obstacles: np.ndarray  # of text, which is empty where there is none


@torch.no_grad()
def choose(
    quantities: Quantities, wanted: list[int], data: Tensor, draws: Tensor, effective: Tensor, forced: bool
) -> Choice:
    """For the quantities `wanted`, given data (D, m) and their draws (D, S, p), worth `effective`."""
    obstacles = np.full((len(data), len(wanted)), "", dtype=object)
    if not forced and draws.shape[1] < FEWEST_DRAWS:
        return Choice(None, obstacles != "", obstacles)  # Such draws place no end, and are warned of.
    model, derived = quantities.model, np.array(wanted) >= draws.shape[2]
    if not forced and not derived.all() and has_exact_intervals(model, draws):
        rest, doubted = np.array(wanted)[derived].tolist(), obstacles != ""
        if not rest:
            return Choice(None, doubted, obstacles)
        choice = choose(quantities, rest, data, draws, effective, forced)
        doubted[:, derived], obstacles[:, derived] = choice.doubted, choice.obstacles
        return Choice(choice.observed, doubted, obstacles)
    too_wide = len(model.names) > limits.GENERAL_PARAMETERS
    likelihood = COSTLY if too_wide else likelihood_of(model, draws, stream(0, "likelihood"))
    if not isinstance(likelihood, str) and _thinness(draws).median() < THINNEST:
        if forced:
            raise ModelError(f"{model.name} cannot be calibrated. {THIN}", "Centre the predictor.")
        forced, likelihood = likelihood.cells, THIN
    elif isinstance(likelihood, str) and forced:
        raise cannot_calibrate(quantities.model.name, likelihood)
    values = quantities.table(draws.flatten(0, 1))[:, wanted].unflatten(0, draws.shape[:2])
    curved = lopsided(values.mT.numpy(), quantities.table(draws.median(1).values)[:, wanted].numpy()) | forced
    if isinstance(likelihood, str):
        return Choice(None, curved, obstacles + likelihood)
    curved |= likelihood.cells and likelihood.cost <= AFFORDABLE
    if not forced and 8 * likelihood.cost * len(wanted) * draws.shape[2] > SCREENED:
        return Choice(None, curved, obstacles + COSTLY)
    observed = Observed.of(in_one_labelling(likelihood, draws), quantities, data, draws)
    obstacles[~_has_slopes(observed, wanted).numpy()] = FLAT
    obstacles[on_edge(observed, observed.mle).numpy()] = ON_EDGE
    # Cells that are too many to calibrate are seldom in need of it, which the root alone can tell.
    judged = likelihood.smooth or (likelihood.cells and likelihood.cost > AFFORDABLE)
    regular = (obstacles == "") & judged & (not forced)
    doubted, rows = curved & ~regular, torch.from_numpy(regular.any(1))
    if rows.any():
        doubted[rows.numpy()] |= (
            screen(observed.only(rows), wanted, effective[rows]).numpy() & regular[rows.numpy()]
        )
    if likelihood.cost > AFFORDABLE and not forced:
        obstacles[obstacles == ""] = COSTLY
    return Choice(observed, doubted, obstacles)


@torch.inference_mode()
def clear_of_doubt(regression: Regression, owners: Tensor, draws: Tensor, effective: Tensor) -> Tensor:
    """(D, p): the parameters that the screen passes, in a regression. `choose` settles the rest."""
    likelihood, wanted = NormalRows(regression), list(range(draws.shape[2]))
    clear = torch.zeros(len(draws), len(wanted), dtype=torch.bool)
    rows = ((_thinness(draws) >= THINNEST) & (draws.shape[1] >= FEWEST_DRAWS)).nonzero()[:, 0]
    if len(rows):
        quantities, data = Quantities(regression.model, {}), likelihood.data_of(owners[rows])
        clear[rows] = ~screen(Observed.of(likelihood, quantities, data, draws[rows]), wanted, effective[rows])
    return clear


def cannot_calibrate(name: str, obstacle: str) -> ModelError:
    return ModelError(
        f"{name} cannot be calibrated. {obstacle}",
        "Leave calibrate at auto for the fiducial intervals, and check their coverage by simulation.",
    )


def _thinness(draws: Tensor) -> Tensor:
    """(D,): the least spread in any direction, with each parameter in units of its own."""
    centred = (draws - draws.mean(1, keepdim=True))[:, :THIN_DRAWS]
    return torch.linalg.svdvals((centred / centred.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0))[:, -1]


def _has_slopes(observed: Observed, wanted: list[int]) -> Tensor:
    """(D, W): whether a quantity can be held at a value. A count or an indicator cannot."""
    theta = observed.draws[:, :SLOPE_DRAWS]
    found, standard_error = [], observed.standard_error.repeat_interleave(theta.shape[1], 0)
    for which in wanted:
        smooth = observed.quantities(observed.mle.theta, torch.full((len(theta),), which)).isfinite()
        if which >= theta.shape[2]:
            constraint = Constraint(
                observed.quantities, torch.full((len(standard_error),), which), standard_error[:, 0]
            )
            smooth &= ~(constraint.gradient(theta.flatten(0, 1), standard_error) == 0).all(1).view(
                len(theta), -1
            ).any(1)
        found.append(smooth)
    return torch.stack(found, 1)
