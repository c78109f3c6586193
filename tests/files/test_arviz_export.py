import pytest

from deepfid import fit_curve


def test_a_label_with_a_slash_is_exported_under_a_name_of_its_own():
    pytest.importorskip("arviz_base")
    rows = {"unit": ["mg/L", "mg_L"] * 3, "y": [1.0, 5.1, 1.2, 4.8, 0.9, 5.0]}
    fit = fit_curve("y ~ m[unit]", rows, {"m": 1}, draws=200, calibrate=False)
    posterior = fit.to_arviz()["posterior"]
    assert posterior["m[mg_L]_"].attrs["long_name"] == "m[mg/L]"
    for exported, name in {"m[mg_L]_": "m[mg/L]", "m[mg_L]": "m[mg_L]"}.items():
        assert posterior[exported].to_numpy()[0].tolist() == fit.samples[name].tolist()
