"""Every stage of the paper's experiments runs, and their yardsticks are right."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from deepfid.models.builtin import BOD_DAYS, BOD_OBSERVED
from experiments.paper import quadrature, table4
from experiments.paper.__main__ import main
from experiments.paper.thinnest import region

SMALL = [
    *("study.datasets=2", "study.draws=100", "afc.draws=100", "afc.max_proposals=500000", "progress=false"),
    *("training.simulations=2000", "training.epochs=2", "training.focus_steps=20", "encoder.widths=[16,16]"),
]
FIGURES = {
    *("laplace_curves", "nonlinear_nine_curves", "nonlinear_thresholds", "bod_contours", "bod_curves"),
    *("claim_thinnest", "claim_losses", "claim_thresholds", "claim_outside", "table4_sweep"),
}


def test_tables_writes_the_papers_four(tmp_path):
    assert main(["tables", "--out", str(tmp_path / "données (1)"), "--set", *SMALL]) == 0
    for number, method in enumerate(["no_afc", "afc"] * 2, start=1):
        table = pd.read_csv(tmp_path / "données (1)" / "tables" / f"table{number}.csv")
        assert set(table["method"]) == {method} and set(table["quoted_table"]) == {number}


@pytest.mark.slow
@pytest.mark.long
def test_all_writes_every_figure(tmp_path):
    pytest.importorskip("pyro")
    assert main(["all", "--out", str(tmp_path), "--docs", str(tmp_path / "docs"), "--set", *SMALL]) == 0
    for pattern in ("figures/*.pdf", "figures/*.png", "docs/*.png"):
        assert {path.stem for path in tmp_path.glob(pattern)} == FIGURES


def test_a_bad_key_is_an_error_without_a_traceback(tmp_path, capsys):
    assert main(["tables", "--out", str(tmp_path), "--set", "study.dataset=2"]) == 2
    assert "study.dataset" in capsys.readouterr().err


@pytest.mark.reference
def test_the_bod_quadrature_gives_the_reference_quantiles(references):
    found = quadrature.bod(np.array(BOD_OBSERVED), np.array(BOD_DAYS), 0.015)
    for name, ends in references["other"]["paper_bod"]["quantiles"].items():
        assert np.interp(ends, *found[name]) == pytest.approx(references["probabilities"], abs=0.005)


def test_the_nonlinear_quadrature_is_normal_when_the_variance_is_constant():
    x = np.array([6.2, 7.9, 7.1])
    found = quadrature.quantiles(quadrature.nonlinear(x, q=0)["mu"], [0.05, 0.5, 0.95])
    assert found == pytest.approx(stats.norm.ppf([0.05, 0.5, 0.95], x.mean(), 3**-0.5), abs=2e-3)


def test_the_joint_region_covers_at_its_level_when_draws_and_truth_share_a_distribution():
    rng = np.random.default_rng(0)
    points = rng.normal([0.9, 0.1], [0.05, 0.01], (1000, 401, 2))
    covered = np.mean([region(one[1:], one[0], 0.9)[0] for one in points])
    assert abs(covered - 0.9) < 3.5 * np.sqrt(0.09 / 1000)
    assert np.mean([region(one[1:], 1.2 * one[0], 0.9)[0] for one in points]) < 0.5


def test_the_threshold_sweep_keeps_what_each_threshold_would():
    """Errors of standard deviation 1 within a distance of 1, and of 3 beyond it."""
    rng = np.random.default_rng(0)
    distance = rng.uniform(0, 2, (300, 400))
    mu = rng.normal(size=(300, 1)) + rng.normal(size=distance.shape) * np.where(distance <= 1, 1, 3)
    rows = pd.DataFrame(table4.sweep(mu, distance, 0.0, 0.9)).set_index(["rule", "value"])
    for rule in (("eps", 1.0), ("keep", 0.35)):
        assert rows.loc[rule, "length"] == pytest.approx(2 * stats.norm.ppf(0.95), rel=0.03)
        assert abs(rows.loc[rule, "coverage"] - 0.9) < 3.5 * np.sqrt(0.09 / 300)
    assert rows.loc[("eps", 2.0), "length"] > 6 and rows.loc[("keep", 0.01), "served"] == 0
