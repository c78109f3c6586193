"""Data with x = f(median z, theta) to the last digit, where the noise cannot be told from rounding."""

import math

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.likelihood.locating.peak import Peak
from deepfid.models.derivatives import linearize, noise_derivative
from deepfid.models.model import Model

ADDED_ULPS = 100  # the added noise, in rounding errors: enough for the solved noise to keep two digits
ROUNDING_LEVEL = 300  # noise this many times the data's rounding error, or less, is mostly rounding
EXACT_LEVEL = 30  # below this many, the solved noise has too few digits for a density
ROUNDING = Doubt(
    "rounding",
    "The noise is no larger than the rounding of the data, so the intervals show rounding alone.",
    "Check that the data are measurements, not the curve.",
)


def is_clear_of_rounding(noise: Tensor, x: Tensor) -> Tensor:
    """(D,): whether noise of this norm in data (D, m) is well above the level that `noise_level` warns of."""
    return noise > 3 * ROUNDING_LEVEL * torch.finfo(x.dtype).eps * x.norm(dim=1)


def noise_level(model: Model, x: Tensor, peak: Peak) -> Tensor:
    """(D,): the size of the noise at the peak, in units of the data's rounding error."""
    fitted = model.space.from_free(peak.centre)
    centre, noise_jacobian = noise_derivative(model, model.noise.median.expand_as(x), fitted)
    sizes = (noise_jacobian * model.noise.spread).abs()
    sizes = sizes if sizes.ndim == 2 else sizes.norm(dim=2)
    # With exact data the search may leave the scale at its start, so the residuals bound the size too.
    if model.size > len(model.names):
        largest = (x - centre).abs().amax(1, keepdim=True)
        sizes = sizes.minimum(largest.where(~peak.log_density.isfinite()[:, None], math.inf))
    return (sizes / (model.simulator.rounding * x.abs())).nan_to_num(0, math.inf).median(1).values


def rounding_noise(model: Model, x: Tensor, peak: Peak, rng: np.random.Generator) -> Tensor:
    """Rounding-sized noise that leaves the fitted curve where it is."""
    theta = model.space.from_free(peak.centre)
    directions = linearize(model, model.noise.median.expand_as(x), theta)[1].nan_to_num(0, 0, 0)
    directions = (directions / directions.norm(dim=2, keepdim=True)).nan_to_num(0).mT
    noise = torch.from_numpy(rng.standard_normal((*x.shape, 1)))
    noise = (noise - directions @ (torch.linalg.pinv(directions) @ noise))[..., 0]
    return ADDED_ULPS * model.simulator.rounding * x.abs().amax(1, keepdim=True) * noise
