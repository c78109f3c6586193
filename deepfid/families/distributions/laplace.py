"""x = centre + scale * z, where z has the density exp(-|z|) / 2."""

from collections.abc import Sequence

import numpy as np

from deepfid.families.continuous import Additive
from deepfid.families.family import ABOVE_ZERO, UNBOUNDED
from deepfid.families.standard import LAPLACE


class Laplace(Additive):
    name, words, residual_power = "laplace", "Laplace", 1
    column_parameters, column_bounds = ("theta", "sigma"), (UNBOUNDED, ABOVE_ZERO)

    def __init__(self) -> None:
        super().__init__(LAPLACE)

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        return float(np.median(x)), np.abs(x - np.median(x)).mean() or 1.0
