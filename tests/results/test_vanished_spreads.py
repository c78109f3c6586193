"""A spread that is fixed at 0 gives the fit of the model without it."""

import numpy as np
import pandas as pd
import pytest

import deepfid

ZERO = deepfid.Parameter(0, fixed=True)
QUICK = {"draws": 400, "calibrate": False}


@pytest.fixture(scope="module")
def rows():
    rng, group, x = np.random.default_rng(0), np.repeat(np.arange(6), 4), np.tile(np.arange(4.0), 6)
    mean = 8 + 2 * rng.normal(size=6)[group] + x
    return pd.DataFrame({"g": group, "x": x, "y": rng.normal(mean), "count": rng.poisson(mean)})


@pytest.mark.parametrize(
    ("formula", "spread", "full", "simpler"),
    [
        ("y ~ a + b*x", "sd_a_g", {"random": "a|g"}, {}),
        ("y ~ a + b*x", "sd_b_g", {"random": "a+b|g", "bounds": {"cor_a_b_g": (0, 1)}}, {"random": "a|g"}),
        ("count ~ exp(a + b*x)", "sd_a_g", {"random": "a|g", "noise": "poisson"}, {"noise": "poisson"}),
        ("count ~ exp(a + b*x)", "dispersion", {"noise": "negbin"}, {"noise": "poisson"}),
    ],
)
def test_a_formula_is_fitted_without_what_has_no_spread(rows, formula, spread, full, simpler, tmp_path):
    fit = deepfid.fit_curve(formula, rows, {spread: ZERO}, **full, **QUICK)
    expected = deepfid.fit_curve(formula, rows, **simpler, **QUICK)
    pd.testing.assert_frame_equal(fit.samples, expected.samples)
    loaded = deepfid.load(fit.save(tmp_path / "fit.safetensors"))
    assert loaded.derive(same=f"a + {spread}").samples["same"].equals(fit.samples["a"].rename("same"))
    pd.testing.assert_frame_equal(loaded.prediction_band([1.0]), expected.prediction_band([1.0]))


def test_a_negative_binomial_family_of_no_dispersion_is_poisson(rows, tmp_path):
    fit = deepfid.fit_family("negbin", rows["count"], start={"dispersion": ZERO}, draws=400)
    expected = deepfid.fit_family("poisson", rows["count"], draws=400)
    pd.testing.assert_frame_equal(
        deepfid.load(fit.save(tmp_path / "fit.safetensors")).summary(), expected.summary()
    )


def test_noise_of_no_spread_is_refused_for_what_it_is(rows):
    with pytest.raises(deepfid.InputError, match="sigma is positive by definition, but is fixed at 0"):
        deepfid.fit_curve("y ~ a + b*x", rows, {"sigma": ZERO})
