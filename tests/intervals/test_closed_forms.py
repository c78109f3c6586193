"""Where the likelihood root is a pivot, calibration must give the textbook's exact interval."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Exponential, Laplace, Normal, Uniform

import deepfid
from deepfid import Model, ModelError, Parameter
from tests.support import codes, tail_error

SAMPLE = np.array([9.1, 10.4, 10.0, 11.7, 9.6])


def normal_sample(noise=None, size=5):
    parameters = {"mu": 10.0, "sigma": Parameter(1.0, lower=0)}
    return Model(lambda z, mu, sigma: mu + sigma * z, (noise or Normal(0.0, 1.0)).expand([size]), parameters)


def means(count):
    def simulate(z, **values):
        return torch.cat(list(values.values()), -1) + z

    return Model(simulate, Normal(0.0, 1.0).expand([count]), {f"m{i}": 0.5 for i in range(count)})


@pytest.fixture(scope="module")
def normal_fit():
    return deepfid.infer(normal_sample(), SAMPLE, calibrate=True)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.98])
def test_one_calibration_gives_students_t_and_the_chi_square_at_every_level(normal_fit, level):
    squares = SAMPLE.var() * 5
    assert tail_error(normal_fit, "mu", stats.t(4, SAMPLE.mean(), stats.sem(SAMPLE)).cdf, level) < 1
    assert tail_error(normal_fit, "sigma", lambda s: stats.chi2.sf(squares / s**2, 4), level) < 1
    assert tail_error(normal_fit, "sigma", lambda s: stats.chi2.sf(squares / s**2, 5), 0.9) > 1
    assert set(normal_fit.summary(level)["interval"]) == {"calibrated"} and not normal_fit.warnings


def test_p_values_and_the_curve_come_from_the_calibration(normal_fit):
    law = stats.t(4, SAMPLE.mean(), stats.sem(SAMPLE))
    p = normal_fit.p_value("mu", 9.3)
    assert abs(p - 2 * law.cdf(9.3)) < 3.5 * p.error
    curve = normal_fit.confidence_curve("mu")
    assert np.abs(curve["level"] - np.abs(2 * law.cdf(curve["value"]) - 1)).max() < 2 * 1.95 / 2000**0.5


def test_the_stated_error_of_an_end_is_its_spread_over_seeds():
    model = Model(lambda z, mean: mean * z, Exponential(1.0).expand([3]), {"mean": Parameter(1.0, lower=0)})
    fits = [deepfid.infer(model, [0.4, 2.0, 1.1], draws=400, seed=seed, calibrate=True) for seed in range(12)]
    seen = np.std([fit.summary()["lower"].item() for fit in fits], ddof=1)
    stated = np.mean([fit.monte_carlo_error()["lower"].item() for fit in fits])
    low, high = np.sqrt(stats.chi2.ppf([0.001, 0.999], 11) / 11)
    assert low < seen / stated < high


def test_a_sum_of_squares_gets_the_noncentral_chi_square_by_default():
    x = np.array([2.4, -1.8, 3.1, 0.6, -2.2])
    fit = deepfid.infer(means(5), x, draws=2000).derive(ss="+".join(f"m{i}^2" for i in range(5)))
    assert fit.summary()["interval"].tolist() == ["fiducial"] * 5 + ["calibrated"]
    assert tail_error(fit, "ss", lambda ss: stats.ncx2.sf(x @ x, 5, ss)) < 1
    assert tail_error(fit, "ss", lambda ss: stats.ncx2.cdf(ss, 5, x @ x)) > 1  # the draws' own law


def ratio_fit(top, bottom):
    return deepfid.infer(means(2), [top, bottom], draws=2000).derive(ratio="m0/m1")


def fieller(top, bottom):
    return lambda ratio: stats.norm.cdf((ratio * bottom - top) / math.hypot(1, ratio))


def test_a_ratio_gets_fiellers_interval():
    fit = deepfid.infer(means(2), [3.0, 2.5], calibrate=True).derive(ratio="m0/m1")
    assert tail_error(fit, "ratio", fieller(3.0, 2.5)) < 1
    assert tail_error(fit, "ratio", stats.norm(1.2, math.hypot(1, 1.2) / 2.5).cdf) > 1


def test_a_denominator_that_may_be_zero_gives_two_pieces_or_the_whole_line():
    fit = ratio_fit(4.0, 0.5)
    (least, left), (right, most) = fit.confidence_set("ratio")
    assert (least, most) == (-math.inf, math.inf) and codes(fit.warnings) == {"two-pieces"}
    assert all(abs(fieller(4.0, 0.5)(end) - 0.05) < 3.5 * (0.0475 / 1000) ** 0.5 for end in (left, right))
    assert fit.summary().iloc[-1][["lower", "upper"]].tolist() == [-math.inf, math.inf]
    vague = ratio_fit(0.5, 0.4)
    assert vague.confidence_set("ratio") == [(-math.inf, math.inf)] and codes(vague.warnings) == {"unbounded"}


def test_a_bound_ends_the_interval_that_the_data_do_not():
    model = Model(lambda z, mu: mu + z, Normal(0.0, 1.0).expand([1]), {"mu": Parameter(1.0, lower=0)})
    fit = deepfid.infer(model, [0.7])
    ((low, high),) = fit.confidence_set("mu")
    assert low == 0 and "unbounded" in codes(fit.warnings)
    assert abs(stats.norm.sf(high - 0.7) - 0.05) < 3.5 * (0.0475 / 2000) ** 0.5


def test_a_kinked_likelihood_matches_its_own_pivot():
    rng = np.random.default_rng(0)
    made = rng.laplace(size=(200_000, 5))
    spread = np.abs(made - np.median(made, 1, keepdims=True)).sum(1)
    seen = np.abs(SAMPLE - np.median(SAMPLE)).sum()
    fit = deepfid.infer(normal_sample(Laplace(0.0, 1.0)), SAMPLE, draws=2000, calibrate=True)
    assert tail_error(fit, "sigma", lambda sigma: np.mean(spread > seen / sigma)) < 1
    assert tail_error(fit, "sigma", lambda sigma: np.mean(spread > 1.4 * seen / sigma)) > 1


@pytest.mark.slow
def test_shared_normal_noise_gives_the_t_interval_of_the_group_means():
    """With the spread between groups well above zero, the root depends on the group means alone."""

    def simulate(z, mu, between, within):
        return mu + between * z[..., :4].repeat_interleave(3, -1) + within * z[..., 4:]

    spreads = {"between": Parameter(1.0, lower=0), "within": Parameter(0.1, lower=0)}
    model = Model(simulate, Normal(0.0, 1.0).expand([16]), {"mu": 0.0, **spreads})
    centres = np.array([1.0, -2.0, 4.0, 0.5])
    fit = deepfid.infer(model, (centres[:, None] + [-0.1, 0, 0.1]).ravel(), draws=400, calibrate=True)
    assert tail_error(fit, "mu", stats.t(3, centres.mean(), stats.sem(centres)).cdf) < 1
    assert tail_error(fit, "mu", stats.norm(centres.mean(), centres.std() / 2).cdf) > 1


def test_a_likelihood_cut_off_at_its_top_is_refused_when_forced_and_left_alone_otherwise():
    model = Model(lambda z, top: top * z, Uniform(0.0, 1.0).expand([4]), {"top": Parameter(3.0, lower=0)})
    x = [0.3, 1.9, 1.1, 0.7]
    with pytest.raises(ModelError, match="edge of a support"):
        deepfid.infer(model, x, calibrate=True)
    fit = deepfid.infer(model, x)
    assert not fit.calibrated and not fit.warnings


@pytest.mark.slow
def test_a_model_with_no_likelihood_is_refused_when_forced_and_doubted_where_a_quantity_bends():
    def simulate(z, **values):
        return torch.cat(list(values.values()), -1) + z[..., :4] + 0.3 * z[..., 4:]

    noise = [Normal(0.0, 1.0).expand([4]), Laplace(0.0, 1.0).expand([1])]
    fit = deepfid.infer(
        Model(simulate, noise, {f"m{i}": 0.5 for i in range(4)}), [0.3, -0.2, 0.5, 0.1], draws=400
    )
    with pytest.raises(ModelError, match=r"cannot be calibrated.*The latent noise is not normal"):
        replace(fit, calibrate=True).derive(total="m0+m1")
    fit = fit.derive(total="m0+m1", ss="m0^2+m1^2+m2^2+m3^2")
    (doubt,) = (doubt for doubt in fit.warnings if doubt.code == "uncalibrated")
    assert "of ss may" in doubt


def test_refits_that_fail_are_counted_and_named():
    model = Model(
        lambda z, mu: mu + z + 0 * (1.8 - z[..., :1]).sqrt(), Normal(0.0, 1.0).expand([3]), {"mu": 0.0}
    )
    fit = deepfid.infer(model, [-0.9, 0.5, 0.3], draws=400, calibrate=True)
    curve = fit.calibrated["mu"]
    assert curve.failed / curve.refits > stats.norm.sf(1.8) / 2 and "failed-refits" in codes(fit.warnings)
