"""Intervals from a learned estimator, against closed forms."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from blackboxes import SAMPLE, SMALL, ends, normal, shift, shift_fit
from scipy import stats
from support import codes
from torch.distributions import Normal

import deepfid
from deepfid import Estimator, InputError, Learning, Model, Parameter
from deepfid.base import workers

EXACT = np.array([1 - 0.822, 1 + 0.822])
# Three standard errors of an end, from the thousand simulations that the small fit's calibration is worth.
TOLERANCE = 0.1


def test_a_shift_gets_the_normal_interval_with_no_warning():
    fit = shift_fit()
    assert fit.method == "learned" and fit.warnings == [] and set(fit.summary()["interval"]) == {"calibrated"}
    assert np.abs(ends(fit) - EXACT).max() < TOLERANCE < np.abs(ends(fit, 0.8) - EXACT).min()
    assert "more simulations" in fit.warnings_at(0.9999)[-1].remedy
    assert fit.p_value("mu", 0.0) == pytest.approx(2 * stats.norm.sf(2), abs=0.025)


def test_further_data_need_no_simulations_but_the_same_model():
    model, estimator = shift(), shift_fit().estimator
    fit = deepfid.infer(model, [0.6, 2.4, 1.1, 1.9], draws=500, estimator=estimator)
    assert model.calls < 40 and np.abs(ends(fit) - EXACT - 0.5).max() < 1.5 * TOLERANCE
    with pytest.raises(InputError, match="trained on shift"):
        deepfid.infer(
            Model(lambda rng, mu: rng.normal(mu, 2, 4), None, {"mu": 0.0}), [0] * 4, estimator=estimator
        )


def test_data_beyond_the_simulations_leave_that_end_open_and_say_so():
    fit = deepfid.infer(shift(), [40.1, 41.9, 40.6, 41.4], draws=500, estimator=shift_fit().estimator)
    assert ends(fit)[0, 1] == np.inf and ends(fit)[0, 0] < 40
    assert codes(fit.warnings) == {"unlike-simulations", "edge-of-simulations"}


def test_data_where_little_was_simulated_are_warned_of():
    estimator = shift_fit().estimator
    x = np.array([-0.9, 0.9, -0.4, 0.4]) + estimator.ranges["mu"][1]
    assert "few-simulations" in codes(deepfid.infer(shift(), x, draws=500, estimator=estimator).warnings)


def test_data_that_the_simulator_cannot_make_are_noticed():
    fit = deepfid.infer(shift(), [-7, 1, 1, 9], draws=500, estimator=shift_fit().estimator)
    assert "unlike-simulations" in codes(fit.warnings)


def test_a_saved_fit_keeps_its_curves_and_calibrates_what_is_derived_later(tmp_path):
    fit = shift_fit()
    loaded = deepfid.load(fit.save(tmp_path / "fit.safetensors"), shift())
    assert loaded.summary().equals(fit.summary())
    derived = loaded.derive(falling="exp(-mu)", positive=lambda mu: 1.0 * (mu > 0))
    assert np.allclose(-np.log(ends(derived)[1, ::-1]), ends(fit)[0], atol=0.01)
    assert list(derived.calibrated) == ["mu", "falling"] and codes(derived.warnings) == {"uncalibrated"}


@pytest.mark.parametrize("version", [1, 2])
def test_an_estimator_of_each_format_still_gives_its_interval(version):
    estimator = Estimator.load(Path(__file__).parents[1] / "samples" / f"estimator-{version}.safetensors")
    fit = deepfid.infer(shift(), [0.1, 1.9, 0.6, 1.4], draws=500, estimator=estimator)
    assert np.abs(ends(fit) - EXACT).max() < 2 * TOLERANCE


def test_a_fit_checks_its_coverage_and_writes_its_report(tmp_path):
    check = shift_fit().check_coverage(300, draws=100)
    (row,) = check.table().itertuples()
    assert row.calibrated == 1 and max(row.above, row.below) < 0.1 and 0.84 < row.coverage < 0.96
    assert "unseen simulations" in shift_fit().report(tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (300, 10)])
def test_a_normal_sample_gets_students_t_and_the_chi_square(offset, unit):
    x, size = offset + unit * SAMPLE, len(SAMPLE)
    fit = deepfid.infer(normal(), x)
    mean, error, tails = x.mean(), stats.sem(x), np.array([0.05, 0.95])
    exact = np.array(
        [stats.t.ppf(tails, size - 1, mean, error), x.std() * np.sqrt(size / stats.chi2.isf(tails, size - 1))]
    )
    plug_in = np.array(
        [stats.norm.ppf(tails, mean, error), x.std() * stats.norm.ppf(tails, 1, (2 * size) ** -0.5)]
    )
    allowed = 0.09 * np.diff(exact)  # three Monte Carlo errors of sigma's upper end
    assert fit.warnings == [] and (np.abs(ends(fit) - exact) < allowed).all()
    assert not (np.abs(plug_in - exact) < allowed).all()
    fit = fit.derive(high="mu + 1.645 * sigma", inverse=f"1 / (mu - {mean - error})")
    tolerance_limits = mean + error * stats.nct.ppf(tails, size - 1, 1.645 * size**0.5)
    assert np.abs(ends(fit)[2] - tolerance_limits).max() < 0.09 * np.ptp(tolerance_limits)
    assert ends(fit)[3].tolist() == [-np.inf, np.inf]


@pytest.mark.slow
def test_a_small_budget_is_cross_fitted_and_misses_equally_on_each_side():
    truths = [{"mu": 3.0, "sigma": 2.0}, {"mu": 5.0, "sigma": 1.0}]
    table = deepfid.coverage(normal(), truths, 600, draws=100, learning=Learning(4000, epochs=8))
    # Three standard errors, of the study and the calibration. The plug-in interval of sigma misses 19% below.
    assert table[["above", "below"]].stack().between(0.015, 0.085).all()


@pytest.mark.slow
def test_a_poor_network_costs_length_and_not_coverage():
    def study(epochs):
        model = Model(lambda rng, mu: mu + rng.random(10), None, {"mu": 0.0})
        learning = Learning(8000, rounds=1, epochs=epochs)
        return deepfid.coverage(model, {"mu": 1.0}, 1000, draws=100, learning=learning).iloc[0]

    poor, good = study(1), study(30)
    assert poor["length"] > 1.15 * good["length"]
    assert all(0.02 < row[side] < 0.08 for row in (poor, good) for side in ("above", "below"))


@pytest.mark.slow
def test_a_rough_simulator_is_calibrated_on_top_of_afc():
    def rounded_sum(z, mu):
        return torch.floor(20 * (mu + z.sum(-1, keepdim=True) / 2)) / 20

    model = Model(rounded_sum, Normal(0.0, 1.0).expand([4]), {"mu": 0.0})
    options = {"draws": 200, "training": deepfid.Training(simulations=1000, epochs=3)}
    fit = deepfid.infer(model, [1.0], learning=Learning(10_000, epochs=8), **options)
    assert fit.method == "afc" and list(fit.calibrated) == ["mu"] and "approximate" not in codes(fit.warnings)
    assert np.abs(ends(fit) - 1.025 - np.array([-1.645, 1.645])).max() < 0.15
    assert fit.check_coverage(3, draws=100).table()["calibrated"].tolist() == [1]
    plain = deepfid.infer(model, [1.0], calibrate=False, **options)
    assert plain.estimator is None and "approximate" in codes(plain.warnings)


@pytest.mark.slow
def test_a_parameter_that_the_data_say_nothing_of_is_left_open():
    model = Model(
        lambda rng, mu, idle: rng.normal(mu, 1, 4), None, {"mu": 0.0, "idle": Parameter(1, lower=0)}
    )
    fit = deepfid.infer(model, [0.1, 1.9, 0.6, 1.4], learning=replace(SMALL, simulations=8000, epochs=8))
    assert ends(fit)[1].tolist() == [0, np.inf] and codes(fit.warnings) == {"edge-of-simulations"}


@pytest.mark.slow
@pytest.mark.parametrize("successes", [0, 3])
def test_ties_count_half_so_that_one_count_gets_about_the_mid_p_interval(successes):
    model = Model(lambda rng, p: rng.binomial(20, p), None, {"p": Parameter(0.3, 0, 1)})
    high = ends(deepfid.infer(model, [successes], learning=Learning(20_000, epochs=5)))[0, 1]
    law = stats.binom(20, high)
    # Scattering the ties errs on the long side. Leaving them be gives 0.11 for no successes.
    assert 0.025 < law.cdf(successes) - law.pmf(successes) / 2 < 0.065


@pytest.mark.slow
def test_a_summary_is_what_the_network_reads_and_workers_change_no_study(monkeypatch):
    monkeypatch.setattr(workers, "WORTH_SPREADING_SECONDS", 0)
    model = Model(
        lambda rng, mu: rng.normal(mu, 10, 400),
        None,
        {"mu": 0.0},
        summary=lambda x: x.mean(-1, keepdims=True),
    )
    fit = deepfid.infer(model, np.linspace(-19, 21, 400), learning=Learning(8000, epochs=5))
    assert fit.diagnostics["network"] == "dense" and np.abs(ends(fit) - EXACT).max() < TOLERANCE
    alone, spread = (fit.check_coverage(150, draws=100, workers=count).table() for count in (1, 2))
    assert alone.equals(spread)
