"""Continuous noise at unit scale: its torch distribution, log tails, and log density with derivatives."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor
from torch import distributions as td
from torch.special import log_ndtr

from deepfid.families.incomplete import log_beta_cdf
from deepfid.families.special import log_complement, log_of_tail, special

Function = Callable[[Tensor], Tensor]
GUMBEL_DEVIATION = math.pi / math.sqrt(6)
_FAR_TAIL = 30  # beyond this, 1 - exp(-exp(-z)) is exp(-z) to rounding, and the latter does not underflow


class Standard(NamedTuple):
    distribution: Callable[[Tensor, Tensor], td.Distribution]  # of a location and a scale
    log_density: Function
    log_cdf: Function
    log_sf: Function
    derivatives: Callable[[Tensor], tuple[Tensor, Tensor]]  # the first two, of the log density
    has_kink: bool = False  # in the log density, where all of its curvature then lies


def _laplace_cdf(z: Tensor) -> Tensor:
    return (z - math.log(2)).where(z < 0, (-0.5 * (-z.clamp_min(0)).exp()).log1p())


NORMAL = Standard(
    td.Normal,
    lambda z: -0.5 * z * z - 0.5 * math.log(2 * math.pi),
    log_ndtr,
    lambda z: log_ndtr(-z),
    lambda z: (-z, z.new_tensor(-1.0)),
)
LAPLACE = Standard(
    td.Laplace,
    lambda z: -z.abs() - math.log(2),
    _laplace_cdf,
    lambda z: _laplace_cdf(-z),
    lambda z: (-z.sign(), z.new_zeros(())),
    has_kink=True,
)
GUMBEL = Standard(
    td.Gumbel,
    lambda z: -z - (-z).exp(),
    lambda z: -(-z).exp(),
    lambda z: (-z).where(z > _FAR_TAIL, log_complement(-(-z.clamp_max(_FAR_TAIL)).exp())),
    lambda z: ((decay := (-z).exp()) - 1, -decay),
)
EXPONENTIAL = Standard(
    lambda _, one: td.Exponential(one),
    lambda z: (-z).masked_fill(z < 0, -math.inf),
    lambda z: log_complement(-z.clamp_min(0)),
    lambda z: -z.clamp_min(0),
    lambda z: (z.new_tensor(-1.0), z.new_zeros(())),
)


def student(df: float) -> Standard:
    constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(df * math.pi)

    def by_beta(z: Tensor) -> Tensor:
        shape = z.new_tensor(df / 2)
        return log_beta_cdf(shape, shape, 2 * (z / math.sqrt(df)).asinh())

    def log_cdf(z: Tensor) -> Tensor:
        return log_of_tail(special("stdtr", z.new_tensor(df), z), by_beta, z)

    def derivatives(z: Tensor) -> tuple[Tensor, Tensor]:
        inverse = 1 / (df + z * z)
        return -(df + 1) * z * inverse, (df + 1) * inverse * (1 - 2 * df * inverse)

    return Standard(
        lambda zero, one: td.StudentT(df * one, zero, one),
        lambda z: constant - (df + 1) / 2 * (z * z / df).log1p(),
        log_cdf,
        lambda z: log_cdf(-z),
        derivatives,
    )
