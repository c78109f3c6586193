"""Tied ranks, against those of pandas."""

import numpy as np
import pandas as pd
import torch

from deepfid.numerics.ranks import midranks


def test_ties_share_their_mean_rank():
    values = np.random.default_rng(0).integers(6, size=(20, 3)).astype(float)
    expected = pd.DataFrame(values).rank().to_numpy() - 0.5
    assert np.array_equal(midranks(torch.from_numpy(values).T).T, expected)
