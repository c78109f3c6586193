"""x = median * exp(sigma * z), for normal z."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.families.continuous import LARGEST_LOG, WIDEST_LOG_SPREAD, LogLocationScale, log_spread
from deepfid.families.family import ABOVE_ZERO, FAR, UNBOUNDED
from deepfid.families.standard import NORMAL


class Lognormal(LogLocationScale):
    name, words = "lognormal", "lognormal, with the curve as its median"
    curve_caveat = "as medians"
    column_parameters, column_bounds = ("mu", "sigma"), (UNBOUNDED, ABOVE_ZERO)

    def __init__(self) -> None:
        super().__init__(NORMAL)

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        median, sigma = values
        return median * torch.exp((sigma * z).clamp(-LARGEST_LOG, LARGEST_LOG))

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        return values[0].log(), values[1].log()

    def noise_of(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return (x.clamp_min(0).log() - arguments[0]) * (-arguments[1]).exp()

    def usual_range(self, start: float) -> tuple[float, float]:
        return min(start, 1) / FAR, max(start, 1) * WIDEST_LOG_SPREAD

    def parameter_start(self, curve: Tensor, shown: Tensor) -> float:
        return log_spread(curve, shown)

    def column_values(self, *parameters: Tensor) -> Sequence[Tensor]:
        mu, sigma = parameters
        return mu.exp(), sigma

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        return np.log(x).mean(), np.log(x).std() or 1.0
