"""Special functions that torch lacks, or has with too few digits."""

import math

import torch
from torch import Tensor

_STIRLING_ABOVE = 100  # where two terms of the series are exact to 1e-13, and lgamma begins to cancel


def special(name: str, *arguments: Tensor) -> Tensor:
    """SciPy's function of this name. It is imported late, as most fits need none."""
    import scipy.special

    return torch.as_tensor(getattr(scipy.special, name)(*(part.detach().numpy() for part in arguments)))


def log_gamma_excess(x: Tensor) -> Tensor:
    """log Gamma(x) - (x - 1/2) log x + x, which stays small where its terms are huge."""
    series = 0.5 * math.log(2 * math.pi) + (1 / 12 - 1 / (360 * x * x)) / x
    return series.where(x > _STIRLING_ABOVE, x.lgamma() - (x - 0.5) * x.log() + x)
