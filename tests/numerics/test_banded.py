"""Banded algebra against dense."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from deepfid.numerics.banded import BandedMatrix, solve_banded


def random_band(width, size, seed):
    """Three lower-triangular matrices with ones on the diagonal, in both forms."""
    dense = torch.from_numpy(np.random.default_rng(seed).uniform(-0.5, 0.5, (3, size, size)))
    dense = dense.tril(-1).triu(1 - width) + torch.eye(size)
    entries = [torch.nn.functional.pad(dense.diagonal(-lag, 1, 2), (0, lag)) for lag in range(width)]
    return BandedMatrix(torch.stack(entries), None, size), dense


@settings(max_examples=25)
@given(st.integers(2, 4), st.integers(5, 12), st.integers(0, 99))
def test_products_and_solves_are_the_dense_ones(width, size, seed):
    band, dense = random_band(width, size, seed)
    right = torch.from_numpy(np.random.default_rng(seed + 1).normal(size=(3, size)))
    assert torch.allclose(band.times(right), (dense @ right[..., None])[..., 0])
    assert torch.allclose(band.transposed_times(right), (dense.mT @ right[..., None])[..., 0])
    assert torch.allclose(band.solve(right[None])[0], torch.linalg.solve(dense, right))
    weights = right.exp()
    grams = [
        (band.add_gram(torch.zeros_like(band.entries), weights), dense * weights[:, None] @ dense.mT),
        (band.inner_gram(weights), dense.mT * weights[:, None] @ dense),
    ]
    for diagonals, whole in grams:
        solved = solve_banded(diagonals, right[None])
        assert torch.allclose(solved.solution[0], torch.linalg.solve(whole, right))
        assert torch.allclose(solved.pivots.log().sum(1), whole.logdet())


def test_a_matrix_that_is_not_definite_spoils_no_other():
    band, dense = random_band(2, 6, 0)
    diagonals, right = band.add_gram(torch.zeros_like(band.entries)), torch.ones(1, 3, 6).double()
    diagonals[1, 1, 2] = 50
    solution = solve_banded(diagonals, right).solution[0]
    assert solution[1].isnan().all()
    assert torch.allclose(solution[::2], torch.linalg.solve(dense @ dense.mT, right[0])[::2])
