"""The hard designs are what they say, their peers are the textbook's, and the table counts failures."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from deepfid.results.studies.blocks import simulate
from experiments.hard import results
from experiments.hard.__main__ import main
from experiments.hard.designs import DESIGNS, EASY
from experiments.hard.peers import peers


def data_of(design, count):
    model = design.build()
    return simulate(model, model.space.vector(design.truth)[None], 0, 0, 0, count)


@pytest.mark.parametrize(("name", "end", "share"), [("shape", 1, 0.8), ("detection", 0, 0.4)])
def test_the_censored_share_is_as_stated(name, end, share):
    censored = data_of(DESIGNS[name], 100)[..., end].isinf().double()
    assert censored.mean() == pytest.approx(share, abs=3.5 * 0.5 / censored.numel() ** 0.5)


def test_wald_and_profile_on_a_line():
    design, x = EASY["line"], np.arange(8.0)
    (quantities, which), data = design.quantities(), data_of(design, 3)
    truth = torch.tensor([1.0, 2, 1], dtype=torch.float64)
    lengths = peers(quantities, which, data, truth, 0, np.random.default_rng(0)).groupby("method")["length"]
    errors, score = np.array([stats.linregress(x, y).stderr for y in data]), stats.norm.ppf(0.95)
    np.testing.assert_allclose(lengths.get_group("Wald"), 2 * score * errors * (6 / 8) ** 0.5, rtol=0.01)
    np.testing.assert_allclose(
        lengths.get_group("profile"), 2 * errors * (6 * np.expm1(score**2 / 8)) ** 0.5, rtol=0.01
    )


def test_each_level_has_its_target_and_a_failure_is_a_miss(tmp_path):
    rows = [  # level, above, below, failed, and whether that meets the target
        (0.9, 0.06, 0.035, 5, True),
        (0.9, 0.06, 0.035, 6, False),
        (0.9, 0.05, 0.034, 0, False),
        (0.95, 0.035, 0.0, 0, True),
        (0.95, 0.0, 0.036, 0, False),
        (0.99, 0.01, 0.0, 0, True),
        (0.99, 0.011, 0.005, 0, False),
    ]
    table = pd.DataFrame(rows, columns=["level", "above", "below", "failed", "expected"])
    (tmp_path / "enzyme").mkdir()
    table.assign(design="enzyme", datasets=1000).to_csv(tmp_path / "enzyme" / "result.csv")
    assert results.collect(tmp_path)["met"].tolist() == table["expected"].tolist()


@pytest.mark.slow
def test_the_study_resumes_and_adds_the_peers(tmp_path):
    words = ["--designs", "rate", "--datasets", "2", "--out", str(tmp_path)]
    main([*words, "--no-peers"])
    blocks = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.safetensors")}
    seconds = float((tmp_path / "rate" / "deepfid.seconds").read_text())
    assert set(results.collect(tmp_path)["method"]) == {"deepfid"}
    main(words)
    assert blocks and blocks == {path: path.stat().st_mtime_ns for path in blocks}
    assert float((tmp_path / "rate" / "deepfid.seconds").read_text()) >= seconds > 0
    assert "8 Poisson counts" in (tmp_path / "hard.md").read_text() and (tmp_path / "hard.png").exists()
    assert len(results.collect(tmp_path).groupby(["method", "level"])) == 4 * 3
