"""The study of limits judges a data set as the public methods do, and resumes."""

import numpy as np
import pandas as pd
import pytest
import torch

from experiments.hard import limits
from experiments.hard.limit_designs import LIMITS


@pytest.mark.slow
def test_the_short_cut_agrees_with_the_band_itself():
    design = LIMITS["decay-point"]()
    data = torch.tensor([[5, 3, 2, 1, 1, 0, 1, 0], [5, 4, 4, 3, 3, 2, 2, 3.0]], dtype=torch.float64)
    quick = limits.by_short_cut(design, data, np.random.default_rng(0))[:, 0, :2]
    in_full = [design.misses(y, *design.ours(design.fit(y, "auto"), 0.9)) for y in data.numpy()]
    assert quick.tolist() == np.array(in_full).tolist() == [[0, 0], [1, 0]]


@pytest.mark.slow
def test_a_study_resumes(tmp_path):
    words = [
        "--designs",
        "new-study",
        "failures",
        "--datasets",
        "2",
        "--predictions",
        "0",
        "--out",
        str(tmp_path),
    ]
    limits.main(words)
    first = pd.read_csv(tmp_path / "limits.csv")
    limits.main(words)
    assert pd.read_csv(tmp_path / "limits.csv").equals(first)
    assert first["method"].nunique() == 3 and not first["failed"].any()
