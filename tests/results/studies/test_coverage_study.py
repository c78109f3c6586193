"""The study's arithmetic, on a normal mean, whose fiducial intervals cover exactly."""

from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import codes
from torch.distributions import Normal

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, ModelError, SamplingError
from deepfid.methods.sampler import Draws
from deepfid.models.model import Model
from deepfid.models.parameter import Parameter
from deepfid.results.studies.blocks import BlockRunner, simulate
from deepfid.results.studies.coverage import coverage, run_study
from deepfid.results.studies.records import Records
from deepfid.results.studies.study import Study


def shift(scale=1.0):
    return Model(
        lambda z, mu: mu + scale * z, Normal(0.0, 1.0).expand([4]), {"mu": Parameter(1.0, lower=-50)}
    )


def study_of(outcomes, draws):
    records = {"made": [Records.of(outcomes, np.zeros(1))]}
    return Study(("mu",), np.zeros((1, 1)), records, {"made": ""}, draws, 0.9, 0)


def test_coverage_length_and_centre_of_a_normal_mean():
    study = run_study(shift(), [{"mu": 2}, {"mu": -3}], datasets=150, method="exact", draws=500)
    for level in (0.5, 0.9, 0.925):
        table = study.table(level, errors=True)
        assert list(table["truth"]) == [2, -3]
        assert (abs(table["coverage"] - level) < 3.5 * np.sqrt(level * (1 - level) / 150)).all()
        # Quantiles of 500 draws are biased inwards by under 1%.
        assert np.allclose(table["length"], stats.norm.ppf((1 + level) / 2), rtol=0.02)
    assert np.allclose(table["mean_se"], 0.5 / np.sqrt(150), rtol=0.2)
    assert (abs(table["mean"] - table["truth"]) < 3.5 * table["mean_se"]).all()
    assert not study.warnings


def test_the_table_has_the_columns_of_coverage_csv():
    table = coverage(shift(), {"mu": 0}, datasets=3, draws=200)
    expected = "method parameter truth level datasets coverage coverage_se length mean median short"
    assert list(table.columns) == [*expected.split(), "above", "below", "calibrated"]
    assert table.loc[0, ["method", "datasets", "short"]].tolist() == ["exact", 3, 0]


@pytest.mark.parametrize(("width", "side"), [(1.0, 0), (1.3, 1), (0.75, -1)])
def test_calibration_tells_right_from_too_wide_and_too_narrow(width, side):
    rng = np.random.default_rng(0)
    outcomes = [Draws(rng.normal(centre, width, (400, 1)), {}, []) for centre in rng.normal(size=800)]
    study = study_of(outcomes, 400)
    curve = study.calibration((0.5, 0.7, 0.9))
    errors = (curve["achieved"] - curve["nominal"]) / (curve["band"] / 1.96)
    assert (np.sign(errors) * (abs(errors) > 3.3) == side).all()
    assert ("undercoverage" in codes(study.warnings)) == (side < 0)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.integers(-8, 8), min_size=2, max_size=30), st.integers(-18, 18), st.integers(1, 99))
def test_a_record_covers_exactly_when_the_interval_of_its_draws_does(values, doubled_truth, percent):
    draws, truth, level = np.array(values, float)[:, None], doubled_truth / 2, percent / 100
    records = Records.of([Draws(draws, {}, [])], np.array([truth]))
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    assert records.covers(level).item() == (low - 1e-9 <= truth <= high + 1e-9)
    assert records.lengths(level).item() == pytest.approx(high - low, abs=1e-9)


def test_failures_count_as_misses_and_doubts_are_counted_by_code():
    even, tail = np.linspace(-1, 1, 101)[:, None], Doubt("heavy-tail", "A tail.", "Look.")
    failure = Draws.failed(1, SamplingError("Nothing came.", "Try again."))
    study = study_of(
        [Draws(even, {}, [tail, tail]), failure, Draws(even[::2], {}, [tail]), Draws(even, {}, [])], 101
    )
    row = study.table().iloc[0]
    assert (row["datasets"], row["coverage"], row["short"]) == (4, 0.75, 2)
    assert row["length"] == pytest.approx(1.8)
    messages = {doubt.code: doubt.message for doubt in study.warnings}
    assert "1 of 4" in messages["study-failed"] and "Nothing came." in messages["study-failed"]
    assert "1 of 4" in messages["study-short"] and "2 of 4" in messages["heavy-tail"]


def test_full_coverage_still_has_an_error():
    study = study_of([Draws(np.linspace(-1, 1, 11)[:, None], {}, [])] * 20, 11)
    assert study.table().loc[0, "coverage"] == 1
    assert study.table().loc[0, "coverage_se"] > 0.04


def test_every_method_and_every_size_of_study_sees_the_same_data_sets():
    model, truths = shift(), torch.zeros(2, 1, dtype=torch.float64)
    data = simulate(model, truths, 0, 0, 0, 60)
    assert torch.equal(data[55:], simulate(model, truths, 0, 0, 55, 5))
    assert not torch.equal(data, simulate(model, truths, 0, 1, 0, 60))
    study = run_study(model, {"mu": 0}, datasets=60, method=["exact", "bootstrap"], draws=400)
    for (records,) in study.records.values():
        assert np.allclose(records.mean[:, 0], data.mean(-1), atol=5 * 0.5 / np.sqrt(400))


def test_the_cache_serves_only_the_same_study(tmp_path, monkeypatch):
    ran, call = [], BlockRunner.__call__
    monkeypatch.setattr(BlockRunner, "__call__", lambda job, block: ran.append(block) or call(job, block))
    same = {"model": shift(), "truth": {"mu": 0}, "datasets": 3, "draws": 100, "cache": tmp_path}
    first = coverage(**same)
    assert coverage(**same | {"model": shift()}).equals(first)
    assert coverage(**same, level=0.5).loc[0, "length"] < first.loc[0, "length"]
    assert len(ran) == 1
    (stored,) = tmp_path.rglob("*.safetensors")
    stored.write_bytes(stored.read_bytes()[:-9])
    assert coverage(**same).equals(first)
    changes = [{"model": shift(2)}, {"truth": {"mu": 1}}, {"draws": 101}, {"seed": 1}, {"method": "no_afc"}]
    for change in changes:
        coverage(**same | change)
    assert len(ran) == 2 + len(changes)


def test_data_that_are_not_finite_are_counted():
    noise = Normal(0.0, 1.0).expand([3])
    model = Model(lambda z, mu: mu + z + 0 * (5 - mu).sqrt(), noise, {"mu": Parameter(0.0)})
    study = run_study(model, [{"mu": 0}, {"mu": 6}], datasets=2, method="no_afc", draws=100)
    assert list(study.table()["short"]) == [0, 2]
    assert "study-failed" in codes(study.warnings)
    with pytest.raises(ModelError, match="NaN"):
        coverage(model, {"mu": 6}, datasets=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"truth": {"nu": 1}}, "nu"),
        ({"truth": {}}, "mu"),
        ({"truth": [0.5]}, "by name"),
        ({"truth": {"mu": -60}}, "outside"),
        ({"datasets": 0}, "datasets"),
        ({"datasets": 10**9}, "datasets"),
        ({"level": 90}, "level"),
        ({"method": []}, "empty"),
        ({"method": "exakt"}, "exact"),
        ({"workers": 0}, "Dask"),
        ({"workers": "many"}, "Dask"),
        ({"seed": -1}, "seed"),
        ({"model": print}, "Model"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        coverage(**{"model": shift(), "truth": {"mu": 0}, "datasets": 2} | change)


def test_a_stored_block_of_format_1_still_opens():
    """It holds 101 draws evenly spread over (-1, 1) at the truth 0.5, and then a data set that failed."""
    records = Records.load(Path(__file__).parents[2] / "samples" / "coverage-block-1.safetensors")
    assert list(records.draws) == [101, 0]
    assert records.lengths(0.9)[0, 0] == pytest.approx(1.8)
    assert [records.covers(level)[:, 0].tolist() for level in (0.4, 0.6)] == [[False, False], [True, False]]
    assert records.doubts["heavy-tail"]["count"] == 1
    assert isinstance(records.error(), SamplingError)


def test_a_stored_block_of_format_2_still_opens():
    """It holds two calibrated intervals for a chance, each from 20 trials."""
    records = Records.load(Path(__file__).parents[2] / "samples" / "coverage-block-2.safetensors")
    assert records.calibrated.tolist() == [[True], [True]]
    assert ((records.lengths(0.9) > 0.15) & (records.lengths(0.9) < 0.4)).all()


@pytest.mark.parametrize("count", [10, 200])
def test_undercoverage_begins_where_the_binomial_tail_says(count):
    least = int(stats.binom.ppf(0.002, count, 0.9))
    hit, miss = (Draws(np.linspace(low, 1, 11)[:, None]) for low in (-1, 0.5))
    for hits, raised in ((least, False), (least - 1, True)):
        study = study_of([hit] * hits + [miss] * (count - hits), 11)
        assert ("undercoverage" in codes(study.warnings)) == raised
