"""x = mu + sigma * z, where z follows Gumbel's distribution of maxima."""

from collections.abc import Sequence

import numpy as np

from deepfid.families.continuous import Additive, gumbel_moments
from deepfid.families.family import ABOVE_ZERO, UNBOUNDED
from deepfid.families.standard import GUMBEL


class Gumbel(Additive):
    name = "gumbel"
    column_parameters, column_bounds = ("mu", "sigma"), (UNBOUNDED, ABOVE_ZERO)

    def __init__(self) -> None:
        super().__init__(GUMBEL)

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        return gumbel_moments(x)
