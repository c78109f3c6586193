"""The probe's view of how data respond to their noise."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

from deepfid import Model


def structure(response, size):
    return Model(lambda z, mu: mu + response(z), Normal(0.0, 1.0).expand([size]), {"mu": 0.5}).structure


@pytest.mark.parametrize("size", [1, 4, 5000])
@pytest.mark.parametrize("frequency", [9, 60])
def test_a_wiggle_counts_only_if_it_turns_the_response_back(size, frequency):
    assert not structure(lambda z: z + 1.8 / frequency * torch.sin(frequency * z), size).monotone
    gentle = structure(lambda z: z + 0.9 / frequency * torch.sin(frequency * z), size)
    assert gentle.monotone and not gentle.affine


def test_one_narrow_bump_is_seen():
    bumped = structure(lambda z: z + 0.3 * torch.exp(-(((z - 1.1) / 0.08) ** 2)), 3)
    assert not bumped.monotone and not bumped.affine


def test_a_function_of_one_draw_is_traced_too():
    assert not structure(lambda z: [v + 0.2 * np.sin(9 * float(v)) for v in z] * np.ones(2), 2).monotone
