"""Saved state: tensors and plain metadata, the same result after reload, and a clear error on a mismatch."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from safetensors import safe_open
from scipy import stats

import deepfid
from deepfid import Doubt, InputError, StorageError
from deepfid.base.store import read_store, write_store
from deepfid.results.family_fit import fit_family
from deepfid.results.fit import FORMAT
from tests.fitted import VALUES, line_fit, line_quantiles, location_fit, location_model, small_disk
from tests.support import mismatch


@pytest.fixture
def saved(tmp_path):
    return location_fit().save(tmp_path / "fit.safetensors")


def test_saved_state_of_a_formula_reloads_whole(tmp_path):
    fit = line_fit().derive(c="a/b").with_warnings([Doubt("test", "Something is off.", "Look at it.")])
    loaded = deepfid.load(fit.save(tmp_path / "line"))
    assert str(loaded) == str(fit)
    assert loaded.warnings[0].code == "test"
    pd.testing.assert_frame_equal(loaded.samples, fit.samples, check_exact=True)
    pd.testing.assert_frame_equal(loaded.prediction_band(), fit.prediction_band(), check_exact=True)
    again = deepfid.infer(loaded.model, loaded.observed, seed=loaded.seed)
    assert np.array_equal(again.theta, fit.theta)


def test_saved_state_of_a_family_reloads_whole(tmp_path):
    fit = fit_family("weibull", VALUES, draws=1000, seed=5)
    loaded = deepfid.load(fit.save(tmp_path / "weibull"))
    assert np.array_equal(deepfid.infer(loaded.model, loaded.observed, draws=1000, seed=5).theta, fit.theta)


def test_saved_state_with_a_lambda_holds_no_code(saved):
    with safe_open(saved, framework="np") as file:
        assert set(file.keys()) == {"samples", "observed"}
    loaded = deepfid.load(saved)
    pd.testing.assert_frame_equal(loaded.summary(), location_fit().summary())
    with pytest.raises(InputError, match="model=your_model"):
        loaded.check_coverage()
    # Saved again without its model, it still knows which one it needs.
    whole = deepfid.load(loaded.save(saved), model=location_model())
    tables = [fit.check_coverage(datasets=5, draws=200).table() for fit in (whole, location_fit())]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: location_model(factor=1.001), "fingerprint"),
        (lambda: location_model(size=5), "observations it has 6; <lambda> has 5"),
        (lambda: line_fit().model, "parameters it has mu"),
    ],
)
def test_saved_state_refuses_an_edited_simulator(saved, model, message):
    with pytest.raises(StorageError, match=message):
        deepfid.load(saved, model=model())


@pytest.mark.parametrize("kept", [0, 5, 100, -8])
def test_saved_state_refuses_a_truncated_file(saved, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    with pytest.raises(StorageError, match="truncated"):
        deepfid.load(saved)


def test_saved_state_survives_a_later_save_on_a_full_disk(saved):
    before, fit = saved.read_bytes(), line_fit()
    with small_disk(), pytest.raises(StorageError, match="Cannot write"):
        fit.save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


def test_saved_state_refuses_a_newer_or_incomplete_file(saved):
    _, arrays, metadata = read_store(saved, "fit", FORMAT)
    write_store(saved, "fit", FORMAT + 1, arrays, metadata)
    with pytest.raises(StorageError, match="newer format"):
        deepfid.load(saved)
    write_store(saved, "fit", 1, {"observed": arrays["observed"]}, metadata)
    with pytest.raises(StorageError, match="whole fit"):
        deepfid.load(saved)


def test_saved_state_of_format_1_still_loads():
    fit = deepfid.load(Path(__file__).parents[1] / "samples" / "fit-1.safetensors")
    assert fit.curve.formula.text == "y ~ a + b*x"
    assert np.allclose(fit.confidence_band([0.0])["upper"], fit.summary()["upper"][0], rtol=0.02)
    # The sample keeps 400 draws, a tenth of those that `mismatch` allows for.
    assert mismatch(fit.samples, {"b": line_quantiles([0, 1])}) <= np.sqrt(10)


def test_a_saved_set_of_fits_of_format_1_still_loads():
    groups = deepfid.load(Path(__file__).parents[1] / "samples" / "set-of-fits-1.safetensors")
    assert list(groups) == ["A", "B"] and "group-failed" in [doubt.code for doubt in groups.warnings]
    middles = [fit.confidence_band([1.5])["median"].item() for fit in groups.values()]
    assert middles == pytest.approx([4.0, 1.525], abs=0.03)


def test_a_fit_of_format_3_and_a_set_of_format_2_still_load():
    """Both hold Poisson counts: 20, 31 and 24, and in a second group 3, 1 and 0."""
    samples = Path(__file__).parents[1] / "samples"
    fit, groups = (deepfid.load(samples / f"{name}.safetensors") for name in ("fit-3", "set-of-fits-2"))
    assert fit.calibrate == ("twice",) and fit.calibrated["twice"].method == "bootstrap"
    for one in (fit, groups["many"]):
        assert one.calibrated["mu"].method == "r*"
        assert one.confidence_set("mu")[0] == pytest.approx(
            stats.gamma(75.5).ppf([0.05, 0.95]) / 3, rel=0.005
        )


def test_a_fit_of_format_5_and_a_set_of_format_4_still_load():
    """The fit is of equations with a bolus and an infusion, and the set of grades in two groups."""
    samples = Path(__file__).parents[1] / "samples"
    fit, groups = (deepfid.load(samples / f"{name}.safetensors") for name in ("fit-5", "set-of-fits-4"))
    assert np.allclose(fit.residuals["fitted"], fit.residuals["observed"], rtol=0.1)
    assert np.allclose(fit.derive(again="B(36)").samples["again"], fit.samples["left"])
    assert groups["B"].model.names == ("b", "cut[low]", "cut[mid]") and groups["B"].samples["b"].median() > 0


def test_saved_state_of_format_2_still_loads():
    samples = Path(__file__).parents[1] / "samples"
    none_of_20 = deepfid.load(samples / "fit-2.safetensors")
    ((low, high),) = none_of_20.confidence_set("p")
    assert low == 0 and high == pytest.approx(1 - 0.1 ** (1 / 20), abs=0.02)
    assert none_of_20.derived == {"odds": "p/(1-p)"} and none_of_20.model.trials == [20]
    groups = deepfid.load(samples / "fit-2-groups.safetensors")
    assert groups.observed[0].tolist() == [-np.inf, 1] and groups.effects()["group"].tolist() == list("ABC")
