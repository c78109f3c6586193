"""Normal noise whose standardised values form AR(1) series, as the law of each row given the one before.

The values are a row's mean and scale, those of the row before, and the correlation c of the two. A row is
then normal about mean + b (x_before - mean_before), with b = c scale / scale_before, and its scale shrinks by
sqrt(1 - c^2). This is the Cholesky factor of the tridiagonal precision, so all costs are linear in the rows.

Each row has its own arguments, as in any family. But x is always a whole data set (..., m).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deepfid.families.derivatives import Derivatives
from deepfid.families.distributions.normal import Normal
from deepfid.families.family import Family
from deepfid.families.special import magnitude

_NORMAL = Normal()
_NEGLIGIBLE = 1e-17  # a correlation at which a series has forgotten its past, to rounding


class Autoregressive(Family):
    """`previous` (m,) is each row's predecessor; a first row names itself, and has c = 0.

    The data are measured from `origin` (m,), which is near them, or b and the location would cancel.
    """

    is_gaussian = links_rows = has_coupled_arguments = True
    density_cost = 4.0  # The curve is worked out twice.

    def __init__(self, previous: Tensor, origin: Tensor) -> None:
        self.previous, self.origin = previous, origin

    def link(self, *values: Tensor) -> tuple[Tensor, ...]:
        mean, scale, mean_before, scale_before, correlation = values
        slope, origin = correlation * magnitude(scale / scale_before), self.origin.to(mean.device)
        location = mean - origin - slope * (mean_before - self._before(origin))
        return location, magnitude(scale).log() + (-correlation * correlation).log1p() / 2, slope

    def generate(self, z: Tensor, *values: Tensor) -> Tensor:
        mean, scale, _, _, correlation = values
        return mean + magnitude(scale) * self.carried(z * (1 - correlation**2).sqrt(), correlation)

    def carried(self, changes: Tensor, *arguments: Tensor) -> Tensor:
        """y = changes + b y_before. Each pass doubles how far back a row has looked."""
        slope, earlier = arguments[-1], self.previous.to(changes.device)
        for _ in range(len(earlier).bit_length()):
            if not (slope.abs() > _NEGLIGIBLE).any():
                break
            changes = torch.addcmul(changes, slope, changes.index_select(-1, earlier))
            slope, earlier = slope * slope.index_select(-1, earlier), earlier[earlier]
        return changes

    def location_error(self, *arguments: Tensor) -> Tensor:
        return arguments[1].exp()

    def log_density(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return _NORMAL.log_density(self._parted(x, arguments[2])[0], *arguments[:2])

    def log_cdf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return _NORMAL.log_cdf(self._parted(x, arguments[2])[0], *arguments[:2])

    def log_sf(self, x: Tensor, *arguments: Tensor) -> Tensor:
        return _NORMAL.log_sf(self._parted(x, arguments[2])[0], *arguments[:2])

    def density_derivatives(self, x: Tensor, *arguments: Tensor) -> Derivatives:
        """The log lacks its constant, as that of other normal rows with random effects does."""
        new, before = self._parted(x, arguments[2])
        log, first, (location, scale, mixed) = _NORMAL.density_derivatives(new, *arguments[:2])
        second = location, scale, location * before * before, mixed, location * before, mixed * before
        return Derivatives(log + math.log(2 * math.pi) / 2, [*first, first[0] * before], second)

    def quantile_gradient(self, x: Tensor, *arguments: Tensor) -> Sequence[Tensor]:
        new, before = self._parted(x, arguments[2])
        return *_NORMAL.quantile_gradient(new, *arguments[:2]), before

    def _parted(self, x: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """What is new in each row, and the row before."""
        centred = x - self.origin.to(x.device)
        before = self._before(centred)
        return centred - slope * before, before

    def _before(self, values: Tensor) -> Tensor:
        return values.index_select(-1, self.previous.to(values.device))
