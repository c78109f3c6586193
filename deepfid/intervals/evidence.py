"""What calibration has to go on: data sets, their draws, their maxima, and what those rule out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deepfid.formula.derived import Definition
from deepfid.intervals.asymptotic.screen import lopsided
from deepfid.intervals.edges import ON_EDGE, on_edge
from deepfid.intervals.observed import Observed, stacked
from deepfid.intervals.quantities import Quantities
from deepfid.likelihood.choice import likelihood_of
from deepfid.likelihood.cost import seconds
from deepfid.likelihood.interface import Unsupported
from deepfid.methods.batch import Batch
from deepfid.methods.sampler import Draws

LONGEST = 30.0  # seconds; past this, even a maximum, the screen or r* is left out
MAXIMUM_EXPANSIONS = 30  # to find a maximum from the draws
GRADIENT_DRAWS = 50  # at which a derived quantity must have a gradient; a flat part under 5% may go unseen
MOST_FOR_DERIVED = (
    100  # parameters in one derived quantity, whose curvature, by differences, costs their cube
)
THINNEST = 1e-6  # the least relative spread of the draws; the information squares it, and loses its digits
THIN_DRAWS = 400  # from which that spread is measured
THIN = "Two parameters all but cancel, as when a predictor lies far from zero beside its range."
FLAT = "It is undefined at the estimate, or does not change smoothly with the parameters."
COSTLY = "Refitting this model to thousands of data sets would take too long."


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
            likelihood = likelihood_of(batch.model, self.draws, batch.likelihood)
            if seconds(likelihood, expansions=MAXIMUM_EXPANSIONS) > LONGEST:
                raise Unsupported(COSTLY)
        except Unsupported as reason:
            self.obstacle = str(reason)
            return None
        if likelihood is not batch.likelihood:
            drawn = [replace(draws, mle=None) for draws in drawn]
        return Observed.of(likelihood, self.quantities, batch.data, drawn)


def obstacles(observed: Observed, wanted: list[int]) -> np.ndarray:
    """(D, W): why each quantity cannot be held at trial values, if it cannot."""
    reasons = np.full((len(observed.data), len(wanted)), "", dtype=object)
    reasons[~_has_gradient(observed, wanted).numpy()] = FLAT
    reasons[:, (observed.quantities.depends[wanted].sum(1) > MOST_FOR_DERIVED).numpy()] = COSTLY
    reasons[on_edge(observed, observed.mle).numpy()] = ON_EDGE
    reasons[is_thin(observed.draws).numpy()] = THIN
    return reasons


def is_curved(evidence: Evidence, wanted: list[int]) -> np.ndarray:
    """(D, W): whether each quantity is strongly curved, which shows without a likelihood."""
    quantities, draws = evidence.quantities, evidence.draws
    values = quantities.table(draws.flatten(0, 1))[:, wanted]
    at_median = quantities.table(draws.median(1).values)[:, wanted]
    return lopsided(values.unflatten(0, draws.shape[:2]).mT.numpy(), at_median.numpy())


def is_thin(draws: Tensor) -> Tensor:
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
