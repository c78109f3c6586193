"""The rows of the fault list that concern the model, the samplers and the checks on a fit."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import PROBABILITIES, codes, grid_quantiles, mismatch
from torch.distributions import Cauchy, Normal

import deepfid
from deepfid import Doubt, InputError, Model, ModelError, Parameter, SamplingError
from deepfid.checks.calibrated import remaining_doubts
from deepfid.models import builtin

T = torch.arange(10.0).double()
NOISE = Normal(0.0, 1.0).expand([10])
DECAY = 5 * np.exp(-0.3 * T.numpy()) + 0.1 * np.random.default_rng(0).normal(size=10)
METHODS = ["exact", "afc"]


def decay(z, a, k):
    return a * torch.exp(-k * T) + 0.1 * z


def decay_model(simulate=decay, **changes):
    return Model(simulate, NOISE, {"a": 4.0, "k": 0.5} | changes)


def sample_model(size, mu=0.0, lower=0):
    parameters = {"mu": mu, "sigma": Parameter(1.0, lower=lower)}
    return Model(lambda z, mu, sigma: mu + sigma * z, Normal(0.0, 1.0).expand([size]), parameters)


def message(fit, code):
    return " ".join(doubt.message for doubt in fit.warnings if doubt.code == code)


def student(x):
    return np.mean(x) + stats.sem(x) * stats.t.ppf(PROBABILITIES, len(x) - 1)


@pytest.mark.parametrize("method", METHODS)
def test_clean_data_raise_no_doubt(method):
    assert deepfid.infer(decay_model(), DECAY, method).warnings == []


@pytest.mark.parametrize("method", METHODS)
def test_a_start_near_the_edge_of_the_simulators_domain(method):
    model = Model(lambda z, a: a.sqrt() * T + z, NOISE, {"a": 1e-6})
    x = 2 * T.numpy() + np.random.default_rng(1).normal(size=10)
    slope = stats.norm(x @ T.numpy() / 285, 285**-0.5)
    assert mismatch(deepfid.infer(model, x, method).samples, {"a": slope.ppf(PROBABILITIES) ** 2}) < 1


def test_invalid_proposals_are_counted_with_an_example():
    model = Model(lambda z, a: a.sqrt() * T + z, NOISE, {"a": 1e-6})
    z = np.random.default_rng(1).normal(size=10)
    fit = deepfid.infer(model, z + (0.04 - z @ T.numpy() / 285) * T.numpy())
    assert "for example at a = -" in message(fit, "invalid-proposals") and fit.diagnostics["invalid"] > 40


def test_a_simulator_that_is_never_finite_is_named():
    def growth(z, k):
        return torch.exp(k * 1000 * (1 + T)) + z

    with pytest.raises(ModelError, match="simulator growth returns NaN or infinity"):
        deepfid.infer(Model(growth, NOISE, {"k": Parameter(5.0, lower=1)}), DECAY)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_value_is_located(bad):
    with pytest.raises(InputError, match="at index 3"):
        deepfid.infer(decay_model(), np.where(np.arange(10) == 3, bad, DECAY))


def test_an_unreachable_threshold_stops_early_and_names_one_that_works():
    model = builtin.bod()
    with pytest.raises(SamplingError, match=r"kept 0 of [\d,]+ proposals.*best distance") as caught:
        deepfid.infer(model, builtin.BOD_OBSERVED, "afc", draws=1000, eps=1e-12)
    assert model.calls < 500_000
    eps = float(caught.value.remedy.split("eps = ")[1].split(";")[0])
    assert len(deepfid.infer(model, builtin.BOD_OBSERVED, "afc", draws=1000, eps=eps).samples) == 1000


def test_a_spent_budget_is_reported():
    fit = deepfid.infer(builtin.bod(), builtin.BOD_OBSERVED, "afc", eps=0.01, max_proposals=20_000)
    assert len(fit.samples) < 4000 and f"Only {len(fit.samples):,} of 4,000" in message(fit, "few-draws")


@pytest.mark.parametrize("method", METHODS)
def test_data_that_the_model_cannot_make(method):
    fit = deepfid.infer(decay_model(k=Parameter(0.5, lower=0)), DECAY[::-1].copy(), method, draws=500)
    assert "times its stated size" in message(fit, "misfit")


def test_a_threshold_too_wide_for_heavy_tails():
    model = Model(lambda z, mu: mu + z, Cauchy(0.0, 1.0).expand([3]), {"mu": 1.0})
    assert "wide-threshold" in codes(deepfid.infer(model, [0.2, 1.1, 30], "afc", keep=0.3).warnings)
    assert "wide-threshold" not in codes(deepfid.infer(model, [0.2, 1.1, 0.7], "afc").warnings)


def test_afc_far_from_its_limit_is_not_called_a_misfit():
    t = np.linspace(0, 9, 20)
    frame = {"t": t, "y": 5 * np.exp(-0.3 * t) + 0.1 * np.random.default_rng(5).normal(size=20)}
    fit = deepfid.fit_curve("y ~ a*exp(-k*t)", frame, {"a": 4, "k": 0.5}, 500, method="afc")
    assert "too-short" in codes(fit.warnings) and "misfit" not in codes(fit.warnings)


def test_tiny_bounds():
    model = Model(lambda z, c: c + 1e-25 * z, NOISE, {"c": Parameter(1.2e-23, 1e-23, 2e-23)})
    x = 1.4e-23 + 1e-25 * np.random.default_rng(2).normal(size=10)
    fit = deepfid.infer(model, x)
    assert mismatch(fit.samples, {"c": stats.norm.ppf(PROBABILITIES, x.mean(), 1e-25 / 10**0.5)}) < 1
    assert not fit.warnings


@pytest.mark.parametrize("x", [[100000000.1, 100000000.3, 99999999.8, 100000000.2], [3, 7, 4, 9]])
def test_precision(x):
    fit = deepfid.infer(sample_model(4), x)
    assert mismatch(fit.samples, {"mu": student(x)}) < 1 and "rounding" not in codes(fit.warnings)


def test_noise_at_rounding_level_warns_and_keeps_a_width():
    line = deepfid.fit_curve("y ~ a + b*t", {"t": T.numpy(), "y": 2 + 3 * T.numpy()}, {"a": 1, "b": 1})
    for fit, name in [(line, "a"), (deepfid.infer(sample_model(4), [2, 2, 2, 2]), "mu")]:
        low, high = fit.samples[name].quantile([0.05, 0.95])
        assert codes(fit.warnings) == {"rounding"} and low < 2 < high < 2 + 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_a_bound_that_sets_an_end(method):
    fit = deepfid.infer(decay_model(k=Parameter(1.0, 0.5, 2)), DECAY, method, draws=500)
    assert "k reach its lower bound 0.5" in message(fit, "at-bound") and fit.samples.k.min() >= 0.5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((0.3, -5, 0), "outside the bounds"), ((2, 2, 2), "not below"), ((2, 3, 1), "not below")],
)
def test_impossible_bounds(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Parameter(*arguments)


@pytest.mark.parametrize(
    ("simulate", "size", "cause"),
    [
        (lambda z, a, b, c: a * b * T + c + z, 10, "a, b are not identifiable"),
        (lambda z, a, b, c: a * T + c + z, 10, "ignores b"),
        (lambda z, a, b, c: a + b * T[:2] + c * z, 2, "a, b, c are not identifiable from 2"),
    ],
)
def test_parameters_that_no_data_could_identify(simulate, size, cause):
    model = Model(simulate, Normal(0.0, 1.0).expand([size]), dict.fromkeys("abc", 1.0))
    with pytest.raises(ModelError, match=cause):
        deepfid.infer(model, DECAY[:size])


def test_exponentials_that_can_swap_labels():
    t = np.geomspace(0.1, 12, 25)
    y = 3 * np.exp(-2 * t) + np.exp(-0.2 * t) + 0.02 * np.random.default_rng(3).normal(size=25)
    start = {"a": 2, "p": 1.5, "b": 0.5, "q": 0.1}
    fit = deepfid.fit_curve("y ~ a*exp(-p*t) + b*exp(-q*t)", {"t": t, "y": y}, start)
    assert (fit.samples.p > fit.samples.q).all() and not fit.warnings


def test_a_scale_with_no_bound_keeps_to_its_side_of_zero():
    x = np.random.default_rng(4).normal(2, 1, 4)
    fit = deepfid.infer(sample_model(4, lower=None), x)
    sigma = np.sqrt(4 * x.var() / stats.chi2.ppf(1 - PROBABILITIES, 3))
    assert mismatch(fit.samples, {"sigma": sigma}) < 1 and "other-solution" not in codes(fit.warnings)


def test_another_curve_that_fits_as_well_is_a_warning():
    t = torch.linspace(0, 10, 41, dtype=torch.float64)
    model = Model(
        lambda z, m: torch.exp(-((t - m) ** 2)) + 0.1 * z, Normal(0.0, 1.0).expand([41]), {"m": 3.0}
    )
    twin_peaks = torch.exp(-((t - 3) ** 2)) + torch.exp(-((t - 7) ** 2))
    found = message(deepfid.infer(model, twin_peaks, calibrate=False), "other-solution")
    assert "m = 7" in found or "m = 6.9" in found


def test_draws_in_two_clumps():
    model = Model(lambda z, mu: mu + z, Cauchy(0.0, 1.0).expand([4]), {"mu": 1.0})
    assert "other-solution" in codes(deepfid.infer(model, [-8, -7.5, 7, 8.2]).warnings)


def test_data_for_which_least_squares_runs_to_a_bound():
    x = np.array([-0.49, -4.15, -1.96])

    def fiducial(mu):
        mu = mu[:, None]
        return stats.norm.logpdf(x, mu, mu**1.5).sum(1) + np.log(np.linalg.norm(1.5 * x / mu - 0.5, axis=1))

    samples = deepfid.infer(builtin.nonlinear(), x).samples
    assert mismatch(samples, grid_quantiles(fiducial, {"mu": np.geomspace(0.05, 3000, 20_000)})) < 1


def test_censoring_that_the_start_hides():
    parameters = {"mu": 200.0, "sigma": Parameter(1.0, lower=0)}
    model = Model(
        lambda z, mu, sigma: (mu + sigma * z).clamp(min=2), Normal(0.0, 1.0).expand([6]), parameters
    )
    assert "not-smooth" in codes(deepfid.infer(model, [2.1, 3.4, 2, 2.8, 3.1, 2], draws=500).warnings)


def test_an_output_that_is_always_zero():
    model = Model(lambda z, mu: torch.cat([mu + z, 0 * mu], -1), Normal(0.0, 1.0).expand([3]), {"mu": 1.0})
    fit = deepfid.infer(model, [0.3, 1.2, 0.9, 0], calibrate=False)
    assert mismatch(fit.samples, {"mu": stats.norm.ppf(PROBABILITIES, 0.8, 3**-0.5)}) < 1 and not fit.warnings


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_fixes_the_draws_and_no_global_state_moves(method):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (
        deepfid.infer(decay_model(), DECAY, method, 300, seed).samples for seed in (0, 0, 1)
    )
    assert first.equals(again) and not first.equals(other)
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()


@pytest.mark.parametrize(
    ("simulate", "cause"),
    [
        (lambda z, a, k: decay(z, a, k) + torch.randn_like(z), "hidden randomness"),
        (lambda z, a, k: decay(z, a, k)[0], r"expected \(batch, m\)"),
        (lambda z, a, k: decay(z, a, k).T, r"expected \(batch, m\)"),
        (lambda z, a, k: decay(z, a, k)[..., None], r"expected \(batch, m\)"),
        (lambda z, a: a * z, "cannot be called"),
    ],
)
def test_a_faulty_simulator_is_refused_before_any_work(simulate, cause):
    with pytest.raises(ModelError, match=cause):
        deepfid.infer(decay_model(simulate), DECAY)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "simulate",
    [
        lambda z, a, k: z.mul_(0.1).add_(a * torch.exp(-k * T)),
        lambda z, a, k: a * np.exp(-k * T.numpy()) + 0.1 * z,
        lambda z, a, k: [a * math.exp(-k * t) + 0.1 * z[t] for t in range(10)],
    ],
    ids=["in place", "numpy", "one draw"],
)
def test_other_ways_to_write_a_simulator_give_the_same_answer(simulate):
    usual, other = (deepfid.infer(decay_model(f), DECAY, draws=300).samples for f in (decay, simulate))
    np.testing.assert_allclose(np.sort(other, 0), np.sort(usual, 0), rtol=1e-2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "exakt"}, "exact"),
        ({"esp": 0.1}, "eps"),
        ({"draws": 10**9}, "1,000,000"),
        ({"eps": -1}, "positive"),
        ({"keep": 5}, "between 0 and 1"),
        ({"device": "cuda:7"}, "CUDA"),
        ({"method": "afc", "inverse": "closed"}, "no closed-form inverse"),
    ],
)
def test_a_bad_option_is_refused_with_a_remedy(options, cause):
    with pytest.raises(InputError, match=cause):
        deepfid.infer(decay_model(), DECAY, **options)


def test_a_shape_that_thins_out_well_before_zero_is_not_at_its_bound():
    values = {"y": [8.885, 6.894, 5.82, 8.52, 7.049, 6.571]}
    assert not deepfid.fit_curve("y ~ m", values, noise="gamma", calibrate=False).warnings


def test_a_doubt_about_many_parameters_outlasts_the_calibration_of_its_first():
    names = list("abcdefghi")
    doubt = Doubt("heavy-tail", "a has a heavy tail. The same holds for b and c.", "Quote the median.", "abc")
    assert remaining_doubts([doubt], ["a"], names) == [doubt] and not remaining_doubts([doubt], names, names)
