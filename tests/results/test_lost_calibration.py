"""A loaded fit says when it cannot calibrate a quantity that needs it."""

import numpy as np
import pytest
from support import codes
from torch.distributions import Normal

import deepfid


def reloaded(fit, folder):
    return deepfid.load(fit.save(folder / "fit"))


def uncalibrated(fit):
    return [
        doubt.message.partition(" may")[0].split()[-1]
        for doubt in fit.warnings
        if doubt.code == "uncalibrated"
    ]


def test_what_follows_from_a_lost_calibrated_function_is_doubted(tmp_path):
    fit = deepfid.fit_family("poisson", [0, 1, 3, 1, 2], draws=500).derive(q=lambda mean: mean**2)
    loaded = reloaded(fit, tmp_path)
    assert "q" in loaded.calibrated and not uncalibrated(loaded)
    assert uncalibrated(loaded.derive(u="q*2")) == ["u"]
    assert uncalibrated(loaded.derive(u=lambda q: q + 1)) == ["u"]
    assert uncalibrated(reloaded(loaded.derive(u="q*2"), tmp_path).derive(v="u + 1")) == ["u", "v"]
    direct = loaded.derive(u="mean*2")
    assert "u" in direct.calibrated and not uncalibrated(direct)


@pytest.mark.parametrize("quantity", ["2*size", lambda **all_draws: 2 * all_draws["size"]])
def test_without_the_simulator_only_what_was_in_doubt_is_doubted(quantity, tmp_path):
    model = deepfid.Model(
        lambda z, a, b: a + b * np.array([-1, 1, -1, 1]) + z, Normal(0.0, 1.0).expand([4]), {"a": 0, "b": 0}
    )
    fit = deepfid.infer(model, [0.3, 0.9, -0.2, 0.6], draws=500).derive(size="a^2 + b^2")
    loaded = reloaded(fit, tmp_path)
    assert list(loaded.calibrated) == ["size"]
    assert uncalibrated(loaded.derive(twice=quantity)) == ["twice"]
    assert "uncalibrated" not in codes(loaded.derive(twice="2*a").warnings)
