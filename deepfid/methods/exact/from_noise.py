"""The limit of AFC as eps falls to zero, r(theta) = L(x | theta) J(x, theta) / c (the paper's Theorem 1).

This is the general kernel for models with one noise value for each observation. It finds the density by
solving for that noise, and needs nothing but the generating function.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from deepfid.likelihood.locating.peak import Peak, find_peak, free_log_density, width_at
from deepfid.likelihood.stated.normal import NormalRows
from deepfid.likelihood.stated.regression import is_regression
from deepfid.methods.batch import Batch
from deepfid.methods.exact.importance import stages
from deepfid.methods.exact.importance.rto_map import NoiseLinearizer
from deepfid.methods.exact.importance.target import Target, common_growth
from deepfid.methods.exact.rounding import EXACT_LEVEL, ROUNDING, ROUNDING_LEVEL, noise_level, rounding_noise
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models.derivatives import linearize
from deepfid.models.model import Model


def sample(model: Model, x: Tensor, settings: Settings, rng: np.random.Generator) -> list[Draws]:
    peak = find_peak(model, x)
    least_squares, noise_ulps = peak.least_squares, noise_level(model, x, peak)
    if (noise_ulps < EXACT_LEVEL).any():
        # Data that fit exactly have no density. Noise of the size of their rounding gives an honest width.
        x = x + rounding_noise(model, x, peak, rng) * (noise_ulps < EXACT_LEVEL)[:, None]
        peak = find_peak(model, x)
    target_of = partial(_target, model, x, peak)
    outcomes = stages.sample(Batch.of(model, x), peak, target_of, stages.STAGES, settings, rng)
    for outcome, point, ulps in zip(outcomes, least_squares.tolist(), noise_ulps, strict=True):
        estimates = zip(model.names, point, strict=True)
        outcome.diagnostics["least_squares"] = {
            name: value for name, value in estimates if math.isfinite(value)
        }
        if ulps < ROUNDING_LEVEL:
            outcome.doubts.append(ROUNDING)
    return outcomes


def _target(model: Model, x: Tensor, peak: Peak, rows: Tensor) -> Target:
    x, peak = x[rows], peak.only(rows)
    jacobian = linearize(model, model.noise.median.expand_as(x), model.space.from_free(peak.centre))[1]
    scales = (jacobian == 0).all(2) & model.space.lower.isfinite()
    growth = common_growth(partial(width_at, model, x), peak, scales)
    density = partial(free_log_density, model)
    return Target.of(Batch.of(model, x), density, peak, growth, _linearizer(model))


def _linearizer(model: Model) -> Callable[[Tensor, Peak], NoiseLinearizer]:
    """Most of a curved proposal's cost is its map, which a regression gives without solving for the noise."""
    if is_regression(model):
        return partial(NoiseLinearizer.of_family, NormalRows(model))
    return partial(NoiseLinearizer.of_simulator, model)
