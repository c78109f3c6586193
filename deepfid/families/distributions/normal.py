"""x = centre + scale * z for normal z, with a scale that is constant or in proportion to the curve."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from deepfid.families.continuous import Additive, relative_weights
from deepfid.families.family import ABOVE_ZERO, UNBOUNDED, least_positive, root_mean_square
from deepfid.families.standard import NORMAL


class Normal(Additive):
    name, words, is_least_squares = "normal", "normal", True
    column_parameters, column_bounds = ("mu", "sigma"), (UNBOUNDED, ABOVE_ZERO)

    def __init__(self) -> None:
        super().__init__(NORMAL)

    def column_start(self, x: np.ndarray) -> Sequence[float]:
        return x.mean(), x.std() or 1.0


class Proportional(Additive):
    name, words, scales_with_curve = "proportional", "normal, in proportion to the curve", True

    def __init__(self) -> None:
        super().__init__(NORMAL)

    def stand_ins(self, shown: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return shown, relative_weights(shown, known)

    def parameter_start(self, curve: Tensor, shown: Tensor) -> float:
        return least_positive(root_mean_square((shown - curve) / curve), 1.0)
