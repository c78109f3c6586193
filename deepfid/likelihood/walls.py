"""Requirements such as a > b, as walls along which the search for a maximum slides.

Each is taken as flat where a step meets it, and pinned as a bound is. Without that, every step through a wall
would be refused, and the search would stall short of the maximum. Coordinates are theta times `scale`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from deepfid.numerics.bounds import Bounds
from deepfid.numerics.differences import Central
from deepfid.numerics.linalg import dot

STEP = 1e-4  # in scaled coordinates, for the walls' normals
STIFFNESS = 1e10  # beside a unit diagonal
ROUNDS = 4  # a step that slides along one wall may meet another
CLEARANCE = 0.01  # how far inside a start is put


class Walls(NamedTuple):
    distances: Tensor  # (N, W), above 0 inside
    normals: Tensor  # (N, W, p), of length 1 and pointing inwards

    @classmethod
    def at(cls, space: Bounds, theta: Tensor, scale: Tensor) -> "Walls":
        assert space.margins is not None
        stencil = Central(theta, STEP / scale, space)
        around = space.margins(stencil.points.flatten(0, 1)).unflatten(0, (-1, len(theta)))
        gradients = stencil.jacobian(around).mT / scale[:, None]
        lengths = gradients.norm(dim=2)
        return cls(space.margins(theta) / lengths, (gradients / lengths[..., None]).nan_to_num(0, 0, 0))

    def pinned(
        self, matrix: Tensor, score: Tensor, least: Tensor, step_of: Callable[[Tensor, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The matrix and the score whose step moves inwards by at least `least` (N, W)."""
        is_pinned = torch.zeros_like(least, dtype=torch.bool)
        for _ in range(ROUNDS):
            shortfall = (least - dot(self.normals, step_of(matrix, score)[:, None])).nan_to_num(0, 0, 0)
            worst, wall = shortfall.masked_fill(is_pinned, 0).max(1)
            if not (crosses := worst > 0).any():
                break
            rows = torch.arange(len(wall))
            normal, move = self.normals[rows, wall] * crosses[:, None], least[rows, wall].where(crosses, 0.0)
            matrix = matrix + STIFFNESS * normal[:, None] * normal[:, :, None]
            score = score + STIFFNESS * normal * move[:, None]
            is_pinned[rows, wall] |= crosses
        return matrix, score
