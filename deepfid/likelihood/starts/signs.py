"""A bound at 0 for the rates and amounts of a solver that the data put far above it.

It cuts off nothing that matters. A bounded parameter is sampled in logs, where the ridges of such models are
nearly straight, and the solver is spared negative rates, at which it is slow to blow up.
"""

from dataclasses import replace

import torch
from scipy.special import stdtrit

from deepfid.formula.curve import Curve
from deepfid.likelihood.maximum import inverse_root
from deepfid.likelihood.search.sketch import sizes_in
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.models.parameter import Parameter

NEGLIGIBLE = 1e-4  # the mass below 0, by Student's law
LEAST_DISTANCE = 5.0  # in standard errors, since the start is not yet the maximum


@torch.no_grad()
def clearly_positive(curve: Curve) -> dict[str, Parameter]:
    """The rates and amounts whose start lies many standard errors above 0, each with that lower bound."""
    model, sizes = curve.model, sizes_in(curve.formula.curve)
    if not sizes or model.latent_size or model.size <= len(model.names):
        return {}
    start, typical = model.space.start[None], model.space.typical[None]
    information = FamilyLikelihood(model).expand(curve.observed[None], start, typical).information
    distances = (start / inverse_root(information, typical).norm(dim=2))[0].tolist()
    least = max(-stdtrit(model.size - len(model.names), NEGLIGIBLE), LEAST_DISTANCE)
    far = (name for name, distance in zip(model.names, distances, strict=True) if distance > least)
    parameters = {name: curve.parameters[name] for name in far if name.partition("[")[0] in sizes}
    return {name: replace(item, lower=0.0) for name, item in parameters.items() if item.interval[0] < 0}
