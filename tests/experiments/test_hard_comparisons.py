"""The study of contrasts takes a short cut, which must judge as a whole fit does."""

import numpy as np
import pandas as pd
import pytest
import torch

import deepfid
from experiments.hard import comparisons


@pytest.mark.slow
def test_the_study_judges_as_a_fit_does():
    design, successes = comparisons.DESIGNS["control"], [(4, 5, 3, 4), (1, 4, 11, 3)]
    curve = design.curve()
    data = torch.tensor(np.arange(15) < np.array(successes)[..., None]).flatten(1).double()
    truth = curve.model.space.vector(design.equal)
    judged = comparisons.ours(design, curve, truth, data, np.random.default_rng(0))
    fits = [
        deepfid.fit_regression("y ~ g", design.columns | {"y": y}, noise="binomial", calibrate=False)
        for y in data.numpy()
    ]
    tables = [fit.contrasts("g", against="A", level=0.95) for fit in fits]
    assert (
        judged["misses"].tolist()
        == [(table["lower"] * table["upper"] > 0).any() for table in tables]
        == [0, 1]
    )
    assert judged["rejects"].tolist() == [fit.anova()["p"][0] <= 0.05 for fit in fits] == [0, 1]


@pytest.mark.slow
def test_every_design_runs_and_resumes(tmp_path):
    words = ["--datasets", "2", "--no-peers", "--out", str(tmp_path)]
    comparisons.main(words)
    first = pd.read_csv(tmp_path / "comparisons.csv")
    comparisons.main(words)
    assert pd.read_csv(tmp_path / "comparisons.csv").equals(first)
    assert set(first["design"]) == set(comparisons.DESIGNS) and not first["failed"].any()
