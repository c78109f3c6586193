"""A likelihood that is highest where the support ends has no peak there, and r has no usual meaning."""

import torch
from torch import Tensor

from deepfid.intervals.observed import Observed
from deepfid.likelihood.maximum import Maximum, is_peak
from deepfid.models.family_model import FamilyModel
from deepfid.models.model import Model

ON_EDGE = "The likelihood is highest on the edge of a support that depends on the parameters."


def on_edge(observed: Observed, mle: Maximum) -> Tensor:
    """(D,): whether each data set's maximum lies on such an edge."""
    likelihood = observed.likelihood
    if not _may_have_edge(likelihood.model):
        return torch.zeros(len(observed.data), dtype=torch.bool)
    if isinstance(likelihood.model, FamilyModel) or likelihood.coarsened:
        # The information is so large by an edge that a fit on it looks converged.
        mle = mle._replace(converged=torch.zeros_like(mle.converged))
    return ~is_peak(likelihood, observed.data, mle, observed.standard_error)


def _may_have_edge(model: Model) -> bool:
    """A chance or a mean count that is written with no link, as a + b*x, has one where it reaches 0."""
    if not isinstance(model, FamilyModel):
        return True
    return model.family.has_edge or (model.family.inverse_link is not None and model.linked is None)
