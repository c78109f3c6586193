"""Which intervals to calibrate: what `calibrate=True` and `"auto"` mean for a batch of data sets."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.errors import ModelError
from deepfid.base.seeds import stream
from deepfid.intervals.edges import ON_EDGE, on_edge
from deepfid.intervals.quantities import Quantities
from deepfid.intervals.roots import Observed
from deepfid.intervals.screen import lopsided, screen
from deepfid.likelihood.choice import likelihood_of
from deepfid.likelihood.interface import Likelihood
from deepfid.likelihood.maximum import Constraint
from deepfid.likelihood.probed.linear import has_exact_intervals
from deepfid.likelihood.search.twins import in_one_labelling
from deepfid.likelihood.stated.normal import NormalRows
from deepfid.likelihood.stated.regression import Regression
from deepfid.methods.sampler import FEWEST_DRAWS

AFFORDABLE = 10_000  # a likelihood's cost at which one quantity takes about a minute; "auto" stops there
SCREENED = 3e8  # the cost of all the screen's expansions at which it alone would take minutes
SCREEN_EXPANSIONS = 8  # of the likelihood, for each quantity and parameter
GRADIENT_DRAWS = 50  # at which a derived quantity must have a gradient; a flat part under 5% may go unseen
THINNEST = 1e-6  # the least relative spread of the draws; the information squares it, and loses its digits
THIN_DRAWS = 400  # from which that spread is measured
THIN = "Two parameters all but cancel, as when a predictor lies far from zero beside its range."
FLAT = "It is undefined at the estimate, or does not change smoothly with the parameters."
COSTLY = "Refitting this model to thousands of data sets would take minutes or more."


@dataclass(frozen=True)
class Choice:
    """Both arrays are (D, W). The `doubted` intervals are to be calibrated, unless they have an obstacle."""

    observed: Observed | None
    doubted: np.ndarray
    obstacles: np.ndarray  # of text, which is empty where there is none


@dataclass(frozen=True)
class _Request:
    """The quantities `wanted`, given data (D, m) and their draws (D, S, p), which are worth `effective`."""

    quantities: Quantities
    wanted: list[int]
    data: Tensor
    draws: Tensor
    effective: Tensor

    def filled(self, value: bool | str) -> np.ndarray:
        """(D, W)"""
        return np.full((len(self.data), len(self.wanted)), value, object if isinstance(value, str) else bool)

    def curved(self) -> np.ndarray:
        """(D, W): whether each quantity is strongly curved, which shows without a likelihood."""
        values = self.quantities.table(self.draws.flatten(0, 1))[:, self.wanted]
        at_median = self.quantities.table(self.draws.median(1).values)[:, self.wanted]
        return lopsided(values.unflatten(0, self.draws.shape[:2]).mT.numpy(), at_median.numpy())


@torch.no_grad()
def choose(
    quantities: Quantities, wanted: list[int], data: Tensor, draws: Tensor, effective: Tensor, forced: bool
) -> Choice:
    """`forced` is `calibrate=True`: every interval is calibrated, or else an error says why not."""
    request = _Request(quantities, wanted, data, draws, effective)
    if forced:
        return _every_interval(request)
    doubted, obstacles = request.filled(False), request.filled("")
    if draws.shape[1] < FEWEST_DRAWS:  # So few draws place no end, and are warned of.
        return Choice(None, doubted, obstacles)
    derived = np.array(wanted) >= draws.shape[2]
    if derived.all() or not has_exact_intervals(quantities.model, draws):
        return _intervals_in_doubt(request)
    if not derived.any():
        return Choice(None, doubted, obstacles)
    choice = _intervals_in_doubt(replace(request, wanted=np.array(wanted)[derived].tolist()))
    doubted[:, derived], obstacles[:, derived] = choice.doubted, choice.obstacles
    return Choice(choice.observed, doubted, obstacles)


def _every_interval(request: _Request) -> Choice:
    name, likelihood = request.quantities.model.name, _likelihood(request)
    if isinstance(likelihood, str):
        raise cannot_calibrate(name, likelihood)
    if _thinness(request.draws).median() < THINNEST:
        raise ModelError(f"{name} cannot be calibrated. {THIN}", "Centre the predictor.")
    observed, obstacles = _fitted(request, likelihood)
    return Choice(observed, request.filled(True), obstacles)


def _intervals_in_doubt(request: _Request) -> Choice:
    likelihood, doubted = _likelihood(request), request.curved()
    if isinstance(likelihood, str):
        return Choice(None, doubted, request.filled(likelihood))
    if _thinness(request.draws).median() < THINNEST:
        return Choice(None, doubted | likelihood.coarsened, request.filled(THIN))
    # Counted and censored data are always calibrated, if that can be afforded.
    affordable = likelihood.cost <= AFFORDABLE
    doubted |= likelihood.coarsened and affordable
    if SCREEN_EXPANSIONS * likelihood.cost * len(request.wanted) * request.draws.shape[2] > SCREENED:
        return Choice(None, doubted, request.filled(COSTLY))
    observed, obstacles = _fitted(request, likelihood)
    # Large discrete data sets rarely need calibration, so they are screened too, with r alone.
    if likelihood.smooth or (likelihood.coarsened and not affordable):
        screened = obstacles == ""
        doubted &= ~screened
        if (rows := screened.any(1)).any():
            datasets = torch.from_numpy(rows)
            in_doubt = screen(observed.only(datasets), request.wanted, request.effective[datasets])
            doubted[rows] |= in_doubt.numpy() & screened[rows]
    if not affordable:
        obstacles[obstacles == ""] = COSTLY
    return Choice(observed, doubted, obstacles)


def _likelihood(request: _Request) -> Likelihood | str:
    """Or why there is none to calibrate with."""
    model = request.quantities.model
    if len(model.names) > limits.GENERAL_PARAMETERS:
        return COSTLY
    return likelihood_of(model, request.draws, stream(0, "likelihood"))


def _fitted(request: _Request, likelihood: Likelihood) -> tuple[Observed, np.ndarray]:
    """The data with their maxima, and the obstacles (D, W) that those show."""
    likelihood = in_one_labelling(likelihood, request.draws)
    observed = Observed.of(likelihood, request.quantities, request.data, request.draws)
    obstacles = request.filled("")
    obstacles[~_has_gradient(observed, request.wanted).numpy()] = FLAT
    obstacles[on_edge(observed, observed.mle).numpy()] = ON_EDGE
    return observed, obstacles


@torch.inference_mode()
def clear_of_doubt(regression: Regression, datasets: Tensor, draws: Tensor, effective: Tensor) -> Tensor:
    """(D, p): the parameters that the screen passes, in a regression. `choose` settles the rest."""
    likelihood, wanted = NormalRows(regression), list(range(draws.shape[2]))
    clear = torch.zeros(len(draws), len(wanted), dtype=torch.bool)
    rows = ((_thinness(draws) >= THINNEST) & (draws.shape[1] >= FEWEST_DRAWS)).nonzero()[:, 0]
    if len(rows):
        quantities, data = Quantities(regression.model, {}), likelihood.data_of(datasets[rows])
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


def _has_gradient(observed: Observed, wanted: list[int]) -> Tensor:
    """(D, W): whether a quantity can be held at a value. A count or an indicator cannot."""
    datasets, _, parameters = observed.draws.shape
    theta = observed.draws[:, :GRADIENT_DRAWS].flatten(0, 1)
    standard_error = observed.standard_error.repeat_interleave(len(theta) // datasets, 0)
    columns = []
    for which in wanted:
        smooth = observed.quantities(observed.mle.theta, torch.full((datasets,), which)).isfinite()
        if which >= parameters:
            any_value = torch.zeros_like(theta[:, 0])
            constraint = Constraint(observed.quantities, torch.full((len(theta),), which), any_value)
            flat = (constraint.gradient(theta, standard_error) == 0).all(1)
            smooth &= ~flat.view(datasets, -1).any(1)
        columns.append(smooth)
    return torch.stack(columns, 1)
