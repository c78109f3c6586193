"""A false maximum or interval is withheld, whatever made it. Each test plants a fault of its own."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import deepfid
from deepfid.intervals import bootstrap
from deepfid.likelihood.stated.latent import LatentEffects

COUNTS = {"g": np.arange(12) // 2, "y": [3, 5, 14, 11, 7, 4, 22, 17, 2, 3, 9, 8]}
FIXED = {"sd_a_g": deepfid.Parameter(0.7, fixed=True)}


def fit_counts(**options):
    return deepfid.fit_curve("y ~ exp(a)", COUNTS, FIXED, noise="poisson", random="a|g", draws=500, **options)


def plant_peak(monkeypatch, centre, width, height):
    """The approximate likelihood gains a peak in `a`. The sampler's unbiased estimates do not."""
    honest = LatentEffects.expand

    def expand(self, data, theta, unit, noise=None):
        expansion, away = honest(self, data, theta, unit, noise), (theta - centre) / width
        peak = height * (-(away**2) / 2).exp()
        return expansion._replace(
            log=expansion.log + peak[:, 0],
            score=expansion.score - peak * away / width,
            information=expansion.information + (peak / width**2)[..., None],
        )

    monkeypatch.setattr(LatentEffects, "expand", expand)


def test_a_sound_fit_keeps_its_maximum_and_its_interval():
    fit = fit_counts()
    assert list(fit.calibrated) == list(fit.maximum_likelihood) == ["a"] and not fit.warnings


def test_a_false_peak_is_not_shown_as_a_maximum_or_an_interval(monkeypatch):
    honest = fit_counts(calibrate=False).summary()[["lower", "upper"]].to_numpy()
    plant_peak(monkeypatch, centre=4.5, width=1.0, height=300.0)
    fit = fit_counts()
    assert not fit.calibrated and not fit.maximum_likelihood
    assert [doubt.code for doubt in fit.warnings] == ["false-maximum", "uncalibrated"]
    assert all("not shown" in doubt.message for doubt in fit.warnings)
    np.testing.assert_allclose(fit.summary()[["lower", "upper"]].to_numpy(), honest, atol=0.15)
    with pytest.raises(deepfid.SamplingError, match="not shown"):
        fit_counts(calibrate=True)


def test_an_interval_in_the_wrong_place_is_not_shown_even_if_the_likelihood_is_exact(monkeypatch):
    honest = bootstrap.Calibrated

    def shifted(*fields, **named):
        curve = honest(*fields, **named)
        return replace(curve, values=3 * curve.values)

    monkeypatch.setattr(bootstrap, "Calibrated", shifted)
    monkeypatch.setattr("deepfid.intervals.choice.FEW_EVENTS", 0)  # so that r* does not serve
    fit = deepfid.fit_family("poisson", COUNTS["y"], draws=500)
    assert not fit.calibrated and "not shown" in fit.warnings[-1].message


@pytest.mark.slow
def test_a_right_interval_that_misses_the_fiducial_one_is_shown():
    """Fiducial draws of a sum of 30 squares lie far above it."""
    y = np.random.default_rng(0).normal(0.3, 1, 30)
    fit = deepfid.fit_curve("y ~ m[g]", {"y": y, "g": range(30)}, scale=1.0, draws=500)
    fit = fit.derive(squares=" + ".join(f"m[{g}]^2" for g in range(30)))
    upper = fit.confidence_set("squares")[0][1]
    assert upper < fit.samples["squares"].quantile(0.05)
    assert stats.ncx2(30, upper).cdf(y @ y) == pytest.approx(0.05, abs=3.5 * (0.05 * 0.95 / 1000) ** 0.5)


@pytest.mark.parametrize("seed", range(8))
def test_a_high_level_closes_its_ends_or_asks_for_more_simulations(seed):
    fit = deepfid.fit_family("normal", [4.1, 5.3, 4.8, 5.6, 4.4], calibrate=True, seed=seed)
    assert np.isfinite(fit.summary(0.999)[["lower", "upper"]].to_numpy()).all()
    for level in (0.999, 1 - 1e-9):
        assert [doubt.code for doubt in fit.warnings_at(level)] == ["level-too-high"]


def test_a_likelihood_that_is_highest_where_the_support_ends_is_not_calibrated():
    """These excesses look uniform. Measured from that edge, sigma came out at 5.1 to 6.8."""
    excesses = stats.genpareto(0.1, scale=2).rvs(11, np.random.default_rng(7))
    fit = deepfid.fit_family("gpd", excesses, draws=500)
    table = fit.summary()
    assert not fit.calibrated and (table.lower < [2, 0.1]).all() and (table.upper > [2, 0.1]).all()
    with pytest.raises(deepfid.DeepfidError, match="edge of a support"):
        deepfid.fit_family("gpd", excesses, draws=500, calibrate=True)
