"""x = scale * exp(-z / shape) for Gumbel z, since exp(-z) is exponential."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.families.continuous import (
    LARGEST_LOG,
    WIDEST_LOG_SPREAD,
    LogLocationScale,
    gumbel_moments,
    log_spread,
)
from deepfid.families.family import ABOVE_ZERO, FAR
from deepfid.families.standard import GUMBEL, GUMBEL_DEVIATION


class Weibull(LogLocationScale):
    name, words, parameter = "weibull", "Weibull, with the curve as its scale", "shape"
    column_parameters: tuple[str, ...] = ("shape", "scale")
    column_bounds: tuple[tuple[float, float], ...] = (ABOVE_ZERO, ABOVE_ZERO)
    curve_caveat = "as Weibull scales"
    rising = False
    ends_at_limit = True

    def __init__(self) -> None:
        super().__init__(GUMBEL)

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        scale, shape = values
        return scale * torch.exp((-z / shape).clamp(-LARGEST_LOG, LARGEST_LOG))

    def outlasted(self, log_survival: Tensor, *values: Tensor) -> Tensor:
        return self.generate(-(-log_survival).log(), *values)

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return values[0].log(), -values[1].log()

    def noise_of(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return (arguments[0] - x.clamp_min(0).log()) * (-arguments[1]).exp()

    def usual_range(self, start: float) -> tuple[float, float]:
        return min(start, 1) / WIDEST_LOG_SPREAD, max(start, 1) * FAR

    def parameter_start(self, curve: Tensor, shown: Tensor) -> float:
        return GUMBEL_DEVIATION / log_spread(curve, shown)

    def column_values(self, *parameters: Tensor) -> Sequence[Tensor]:
        shape, scale = parameters
        return scale, shape

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        mu, sigma = gumbel_moments(-np.log(x))
        return 1 / sigma, math.exp(-mu)


class Exponential(Weibull):
    """The shape is 1."""

    name, words = "exponential", ""
    column_parameters, column_bounds = ("scale",), (ABOVE_ZERO,)

    def column_values(self, *parameters: Tensor) -> Sequence[Tensor]:
        (scale,) = parameters
        return scale, scale.new_ones(1)

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        return [x.mean()]
