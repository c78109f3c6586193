"""A first estimate for any model: argmax r(theta) where there is a density, else E[theta | features(x)]."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.likelihood.locating.matching import match_simulations
from deepfid.likelihood.locating.peak import find_peak
from deepfid.likelihood.probed.noise_solver import has_density
from deepfid.models.model import Model


class Pilot(NamedTuple):
    theta: Tensor  # (D, p), inside the bounds
    spread: Tensor  # (D, p), a rough standard deviation


@torch.no_grad()
def pilot(model: Model, observed: Tensor, rng: np.random.Generator) -> Pilot:
    """From the peak of the fiducial density if the model has one, and otherwise from simulations alone."""
    space = model.space
    # If only the user says that the data are exchangeable, they are sorted, and the density does not apply.
    if has_density(model) and not (model.exchangeable and not model.structure.exchangeable):
        peak = find_peak(model, observed)
        centre, spread, missing = peak.centre, peak.root.norm(dim=2), ~peak.log_density.isfinite()
    else:
        centre, spread = torch.zeros(2, len(observed), len(space.names), dtype=torch.float64)
        missing = torch.ones(len(observed), dtype=torch.bool)
    for row in missing.nonzero()[:, 0].tolist():
        centre[row], spread[row] = match_simulations(model, observed[row], rng)
    low, high = space.from_free(centre - spread), space.from_free(centre + spread)
    return Pilot(space.from_free(centre), (high - low) / 2)
