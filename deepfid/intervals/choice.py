"""Which intervals to calibrate, and by which pivot: what `calibrate=True` and `"auto"` mean for a batch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deepfid.base import limits
from deepfid.base.errors import ModelError
from deepfid.fae.estimator.estimator import Estimator
from deepfid.formula.derived import Definition
from deepfid.intervals.edges import ON_EDGE, on_edge
from deepfid.intervals.guard import KEEP_FIDUCIAL
from deepfid.intervals.observed import Observed, stacked
from deepfid.intervals.pivots import Bootstrap, Learned, Pivot
from deepfid.intervals.quantities import Quantities
from deepfid.intervals.screen import lopsided, screen
from deepfid.likelihood.choice import likelihood_of
from deepfid.likelihood.interface import Unsupported
from deepfid.methods.batch import Batch
from deepfid.methods.sampler import FEWEST_DRAWS, Draws

AFFORDABLE = 10_000  # a likelihood's cost at which one quantity takes about a minute; "auto" stops there
LONGEST = 3e8  # the cost of all expansions at which a maximum or the screen alone would take minutes
MAXIMUM_EXPANSIONS = 30  # of the likelihood, to find a maximum from the draws
SCREEN_EXPANSIONS = 8  # to screen, for each quantity and parameter
GRADIENT_DRAWS = 50  # at which a derived quantity must have a gradient; a flat part under 5% may go unseen
THINNEST = 1e-6  # the least relative spread of the draws; the information squares it, and loses its digits
THIN_DRAWS = 400  # from which that spread is measured
THIN = "Two parameters all but cancel, as when a predictor lies far from zero beside its range."
FLAT = "It is undefined at the estimate, or does not change smoothly with the parameters."
COSTLY = "Refitting this model to thousands of data sets would take minutes or more."


@dataclass(frozen=True)
class Choice:
    """Both arrays are (D, W). The `doubted` intervals are to be calibrated, unless they have an obstacle."""

    pivot: Pivot | None
    doubted: np.ndarray
    obstacles: np.ndarray  # of text, which is empty where there is none
    forced: bool = False  # whether an interval that cannot be calibrated is an error


class Evidence:
    """Data sets and their draws. The maxima of their likelihood are found once, when first needed."""

    def __init__(self, batch: Batch, drawn: Sequence[Draws], derived: Mapping[str, Definition]) -> None:
        self.batch, self.drawn, self.quantities = batch, drawn, Quantities(batch.model, derived)
        self.draws, self.obstacle = stacked(drawn), ""

    @cached_property
    @torch.no_grad()
    def observed(self) -> Observed | None:
        """None if there is no likelihood to work with. `obstacle` then says why."""
        batch, drawn = self.batch, self.drawn
        try:
            if len(batch.model.names) > limits.GENERAL_PARAMETERS:
                raise Unsupported(COSTLY)
            likelihood = likelihood_of(batch.model, self.draws, batch.likelihood)
            if MAXIMUM_EXPANSIONS * likelihood.cost > LONGEST:
                raise Unsupported(COSTLY)
        except Unsupported as reason:
            self.obstacle = str(reason)
            return None
        if likelihood is not batch.likelihood:
            drawn = [replace(draws, mle=None) for draws in drawn]
        return Observed.of(likelihood, self.quantities, batch.data, drawn)


@torch.no_grad()
def choose(evidence: Evidence, wanted: list[int], forced: bool, estimator: Estimator | None = None) -> Choice:
    """For the quantities `wanted`. `forced` is `calibrate=True`."""
    shape = len(evidence.drawn), len(wanted)
    everywhere, no_obstacles = np.ones(shape, dtype=bool), np.full(shape, "", dtype=object)
    if estimator is not None:
        learned = Learned(estimator, evidence.quantities, wanted, evidence.batch.data)
        is_flat = np.array([[curve is None for curve in learned.curves[which]] for which in wanted]).T
        return Choice(learned, everywhere, np.where(is_flat, FLAT, no_obstacles))
    if forced:
        observed = _required(evidence)
        return Choice(Bootstrap(observed), everywhere, _obstacles(observed, wanted), forced=True)
    # Parameters may have exact intervals. Too few draws place no end, and are warned of.
    is_exact = all(draws.exact for draws in evidence.drawn) & (np.array(wanted) < evidence.draws.shape[2])
    if is_exact.all() or evidence.draws.shape[1] < FEWEST_DRAWS:
        return Choice(None, ~everywhere, no_obstacles)
    choice, doubted = _in_doubt(evidence, np.array(wanted)[~is_exact].tolist()), ~everywhere
    doubted[:, ~is_exact], no_obstacles[:, ~is_exact] = choice.doubted, choice.obstacles
    return Choice(choice.pivot, doubted, no_obstacles)


def cannot_calibrate(name: str, obstacle: str) -> ModelError:
    return ModelError(f"{name} cannot be calibrated. {obstacle}", KEEP_FIDUCIAL)


def _required(evidence: Evidence) -> Observed:
    name = evidence.batch.model.name
    if evidence.observed is None:
        raise cannot_calibrate(name, evidence.obstacle)
    if _is_thin(evidence.draws).all():
        raise ModelError(f"{name} cannot be calibrated. {THIN}", "Centre the predictor.")
    return evidence.observed


def _in_doubt(evidence: Evidence, wanted: list[int]) -> Choice:
    """Each interval is screened if it can be. Any other is in doubt if its quantity is strongly curved."""
    observed, shape = evidence.observed, (len(evidence.drawn), len(wanted))
    if observed is None:
        return Choice(None, _is_curved(evidence, wanted), np.full(shape, evidence.obstacle, dtype=object))
    likelihood, obstacles = observed.likelihood, _obstacles(observed, wanted)
    affordable = likelihood.cost <= AFFORDABLE
    screening_cost = SCREEN_EXPANSIONS * likelihood.cost * len(wanted) * evidence.draws.shape[2]
    # Counted and censored data are always calibrated if that can be afforded, and else screened by r alone.
    always = likelihood.coarsened and affordable
    can_screen = (likelihood.smooth or likelihood.coarsened) and not always and screening_cost <= LONGEST
    screened = (obstacles == "") & can_screen
    doubted = np.full(shape, always) | (likelihood.coarsened & (obstacles == THIN))
    if not (doubted | screened).all():
        doubted |= _is_curved(evidence, wanted) & ~screened
    if (rows := screened.any(1)).any():
        datasets = torch.from_numpy(rows)
        effective = torch.tensor([draws.effective for draws in evidence.drawn], dtype=torch.float64)
        doubted[rows] |= screen(observed.only(datasets), wanted, effective[datasets]).numpy() & screened[rows]
    if not affordable:
        obstacles[obstacles == ""] = COSTLY
    return Choice(Bootstrap(observed), doubted, obstacles)


def _obstacles(observed: Observed, wanted: list[int]) -> np.ndarray:
    """(D, W): why each quantity cannot be held at trial values, if it cannot."""
    obstacles = np.full((len(observed.data), len(wanted)), "", dtype=object)
    obstacles[~_has_gradient(observed, wanted).numpy()] = FLAT
    obstacles[on_edge(observed, observed.mle).numpy()] = ON_EDGE
    obstacles[_is_thin(observed.draws).numpy()] = THIN
    return obstacles


def _is_curved(evidence: Evidence, wanted: list[int]) -> np.ndarray:
    """(D, W): whether each quantity is strongly curved, which shows without a likelihood."""
    quantities, draws = evidence.quantities, evidence.draws
    values = quantities.table(draws.flatten(0, 1))[:, wanted]
    at_median = quantities.table(draws.median(1).values)[:, wanted]
    return lopsided(values.unflatten(0, draws.shape[:2]).mT.numpy(), at_median.numpy())


def _is_thin(draws: Tensor) -> Tensor:
    """(D,): whether the standardised draws have next to no spread in some direction."""
    centred = (draws - draws.mean(1, keepdim=True))[:, :THIN_DRAWS]
    scaled = (centred / centred.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
    return torch.linalg.svdvals(scaled)[:, -1] < THINNEST


def _has_gradient(observed: Observed, wanted: list[int]) -> Tensor:
    """(D, W): whether a quantity can be held at a value. A count or an indicator cannot."""
    (datasets, _, parameters), quantities = observed.draws.shape, observed.quantities
    theta = observed.draws[:, :GRADIENT_DRAWS].flatten(0, 1)
    standard_error = observed.standard_error.repeat_interleave(len(theta) // datasets, 0)
    smooth = quantities.table(observed.mle.theta)[:, wanted].isfinite()
    for column, which in enumerate(wanted):
        if which >= parameters:
            gradient = quantities.gradient(theta, torch.full((len(theta),), which), standard_error)
            smooth[:, column] &= ~(gradient == 0).all(1).view(datasets, -1).any(1)
    return smooth
