"""Interpolation saves work on a smooth function, and gives way to exact values on any other."""

import pytest
import torch

from deepfid.base.seeds import stream
from deepfid.numerics.interpolation import interpolated

TOLERANCE = 1e-4


def outcome(function, points):
    """The largest error, and the share of the points that were computed."""
    exact, asked = function(points), []

    def costly(rows):
        asked.extend(rows.tolist())
        return exact[rows]

    error = (interpolated(costly, points, TOLERANCE) - exact).abs().max()
    assert len(set(asked)) == len(asked)
    return error, len(asked) / len(points)


@pytest.mark.parametrize("varying", [0, 1, 2, 3])
def test_a_smooth_function_is_computed_at_few_points(varying):
    points = torch.ones(1000, 3, dtype=torch.float64)
    points[:, :varying] += 0.03 * torch.from_numpy(stream(0, "points").standard_t(4, (1000, varying)))
    error, share = outcome(lambda x: 100 * x.exp().sum(1).log(), points)
    assert error < 2 * TOLERANCE and share < 0.1


def test_a_function_with_a_kink_is_computed_at_every_point():
    points = torch.from_numpy(stream(0, "points").standard_normal((1000, 2)))
    assert outcome(lambda x: x.abs().sum(1), points) == (0, 1)
