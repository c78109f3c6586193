"""A study's tests of a null value."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import deepfid
from deepfid.files.coverage_tables import to_terminal
from deepfid.formula.column_model import family
from deepfid.intervals.confidence import Calibrated
from deepfid.results.studies.blocks import simulate
from deepfid.results.studies.records import PROBABILITIES, Records

SAMPLE, TRUTH = family("normal", np.arange(6.0)), {"mu": 1.0, "sigma": 1.0}


@pytest.mark.slow
def test_the_rate_is_students_and_at_the_truth_it_is_the_share_of_misses():
    truths, options = [TRUTH, TRUTH | {"mu": 0.0}], {"datasets": 100, "calibrate": False}
    table = deepfid.coverage(SAMPLE, truths, null={"mu": 0}, **options)
    p = stats.ttest_1samp(simulate(SAMPLE, SAMPLE.space.vector(TRUTH)[None], 0, 0, 0, 100), 0, axis=1).pvalue
    assert (p < 0.07).mean() <= table.loc[0, "rejection"] <= (p < 0.13).mean() < table.loc[0, "coverage"]
    assert table.loc[2, "rejection"] == pytest.approx(1 - table.loc[2, "coverage"])
    assert table.loc[[1, 3], ["null", "rejection", "rejection_se"]].isna().all(axis=None)
    assert table.iloc[:, :-3].equals(deepfid.coverage(SAMPLE, truths, **options))
    assert f"{table.loc[0, 'rejection']:.3f} (" in to_terminal(table).splitlines()[2]


@pytest.mark.parametrize(
    ("null", "message"),
    [
        (0, "by name"),
        ({"m": 0}, "Did you mean 'mu'"),
        ({"mu": "0"}, "finite number"),
        ({"sigma": 0}, "reject"),
    ],
)
def test_a_bad_null_is_named(null, message):
    with pytest.raises(deepfid.InputError, match=message):
        deepfid.coverage(SAMPLE, TRUTH, null=null)


@pytest.mark.parametrize("number", [1, 2])
def test_a_released_block_opens_and_rejects_nothing(number):
    records = Records.load(Path(__file__).parents[2] / "samples" / f"coverage-block-{number}.safetensors")
    assert records.covers(0.9).any() and not records.rejects(0.5).any()
    assert np.array_equal(records.bootstrapped, records.calibrated)


def test_a_stored_block_of_format_3_keeps_its_rejections():
    """It holds two data sets of four values about 10, with a spread of 1, tested against 0."""
    records = Records.load(Path(__file__).parents[2] / "samples" / "coverage-block-3.safetensors")
    assert records.rejects(0.9).tolist() == [[True, False]] * 2


@pytest.mark.parametrize("scores", [(-4, 4), (-1, 2), (0.5, 3), (-3, -0.5)])
def test_the_quantiles_of_a_rising_curve_are_the_ends_of_its_intervals(scores):
    curve = Calibrated(np.geomspace(1, 9, 12), np.linspace(*scores, 12), (0.0, np.inf), 3.0, 0, 0, 0)
    tails = PROBABILITIES[(PROBABILITIES > 0) & (PROBABILITIES < 0.5)]
    ends = np.array([curve.interval(1 - 2 * tail) for tail in tails])
    assert np.allclose(np.column_stack([curve.quantiles(tails), curve.quantiles(1 - tails)]), ends)
