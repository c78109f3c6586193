"""HMC, RTO and the bootstrap, each against a closed form or quadrature of its own target."""

import sys

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from support import PROBABILITIES, codes, mismatch
from torch.distributions import Exponential, Laplace, Normal, Uniform

from deepfid import InputError, Model, ModelError, Parameter, infer
from deepfid.methods.baselines import hmc, rto
from deepfid.models.builtin import BOD_DAYS, BOD_OBSERVED, bod, nonlinear
from experiments.paper import quadrature

DAYS, OXYGEN = np.array(BOD_DAYS), np.array(BOD_OBSERVED)
SAMPLE = np.array([4.1, 5.3, 2.2, 6.9, 5.0])
LOCATION_SCALE = {"mu": Parameter(0.0), "sigma": Parameter(1.0, lower=0)}


def sample_model(noise, size=5):
    return Model(lambda z, mu, sigma: mu + sigma * z, noise.expand([size]), LOCATION_SCALE)


def ends(marginals):
    return {name: quadrature.quantiles(marginal, PROBABILITIES) for name, marginal in marginals.items()}


def flat_posterior(sigma, box):
    """The marginals of the BOD likelihood on a box."""
    t1, t2 = (np.linspace(*box[name], 1201) for name in ("t1", "t2"))
    curves = t1[:, None, None] * -np.expm1(-t2[:, None] * DAYS)
    density = np.exp(-((curves - OXYGEN) ** 2).sum(-1) / (2 * sigma**2))
    cdfs = [(mass.cumsum() - mass / 2) / mass.sum() for mass in (density.sum(1), density.sum(0))]
    return ends({"t1": (t1, cdfs[0]), "t2": (t2, cdfs[1])})


@pytest.mark.slow
@pytest.mark.long
def test_hmc_agrees_with_exact_and_with_quadrature_on_bod():
    pytest.importorskip("pyro")
    before = torch.get_rng_state()
    fit = infer(bod(), OXYGEN, method="hmc")
    exact = infer(bod(), OXYGEN, method="exact", draws=40_000).samples
    assert mismatch(fit.samples, exact.quantile(PROBABILITIES).to_dict("list")) <= 1
    assert mismatch(fit.samples, ends(quadrature.bod(OXYGEN, DAYS, 0.015))) <= 1
    assert mismatch(fit.samples, flat_posterior(0.015, {"t1": (0, 5), "t2": (0, 0.3)})) > 1
    assert fit.diagnostics["rhat"] < 1.05 and not fit.warnings
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.slow
@pytest.mark.long
def test_hmc_gives_student_t_and_chi_squared():
    pytest.importorskip("pyro")
    fit = infer(sample_model(Normal(0.0, 1.0)), SAMPLE, method="hmc", chains=64)
    sigma = SAMPLE.std(ddof=1) * np.sqrt(4 / stats.chi2.isf(PROBABILITIES, 4))
    mu = stats.t.ppf(PROBABILITIES, 4, SAMPLE.mean(), stats.sem(SAMPLE))
    assert mismatch(fit.samples, {"mu": mu, "sigma": sigma}) <= 1


def black_box_model():
    def simulate(z, mu, sigma):
        return np.asarray(mu) + np.asarray(sigma) * np.asarray(z)

    return Model(simulate, Normal(0.0, 1.0).expand([5]), LOCATION_SCALE)


@pytest.mark.parametrize("model", [sample_model(Normal(0.0, 1.0)), black_box_model()], ids=["torch", "NumPy"])
def test_hmc_follows_the_gradient_of_the_closed_form(model):
    """In (mu, log sigma) the density of a normal sample is sigma^-n exp(-sum((x - mu)^2) / 2 sigma^2)."""
    free = torch.tensor([[4.0, 0.3], [5.5, 1.0]], dtype=torch.float64, requires_grad=True)
    data, step = torch.from_numpy(SAMPLE), torch.full((1, 2), hmc.STEP, dtype=torch.float64)
    squares = (data - free[:, :1]).square().sum(1)
    closed = -len(SAMPLE) * free[:, 1] - squares / (2 * free[:, 1]).exp() / 2
    (expected,) = torch.autograd.grad(closed.sum(), free)
    (gradient,) = torch.autograd.grad(hmc._log_target(model, data, step, free).sum(), free)
    assert torch.allclose(gradient, expected, atol=0.01)


@pytest.mark.slow
def test_hmc_keeps_to_max_proposals():
    pytest.importorskip("pyro")
    fit = infer(black_box_model(), SAMPLE, method="hmc", max_proposals=800)
    assert fit.diagnostics["proposals"] == 800 and "few-draws" in codes(fit.warnings)


def test_hmc_without_pyro_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyro.infer.mcmc", None)
    with pytest.raises(InputError, match=r"deepfid\[hmc\]"):
        infer(bod(), OXYGEN, method="hmc")


@pytest.mark.parametrize(("sigma", "widest"), [(0.015, 5), (0.04, 1.5), (0.04, 7)])
@pytest.mark.slow
def test_rto_agrees_with_quadrature_of_its_own_posterior(sigma, widest):
    box = {"t1": [0, widest], "t2": [0, 0.5]}
    fit = infer(bod(sigma=sigma), OXYGEN, method="rto", box=box, draws=8000)
    assert mismatch(fit.samples, flat_posterior(sigma, box)) <= 1
    assert mismatch(fit.samples, flat_posterior(0.7 * sigma, box)) > 1
    assert fit.diagnostics["box"] == box


def test_rto_doubts_proposals_that_the_solver_left_unfinished(monkeypatch):
    monkeypatch.setattr(rto, "SOLVER_ROUNDS", 1)
    assert "invalid-proposals" in codes(infer(bod(sigma=0.04), OXYGEN, method="rto", draws=400).warnings)


def test_rto_doubts_a_box_of_its_own_choosing_when_the_posterior_reaches_it():
    assert "prior-box" in codes(infer(bod(sigma=0.04), OXYGEN, method="rto", draws=400).warnings)
    assert "prior-box" not in codes(infer(bod(sigma=0.008), OXYGEN, method="rto", draws=400).warnings)


@pytest.mark.parametrize("box", [{"t3": (0, 1)}, {"t1": (2, 1)}, {"t1": (-2, -1)}, {"t1": 3}])
def test_rto_refuses_a_bad_box(box):
    with pytest.raises(InputError, match="box"):
        infer(bod(), OXYGEN, method="rto", box=box)


@pytest.mark.parametrize(
    "model",
    [
        nonlinear(size=5),
        sample_model(Normal(0.0, 1.0)),
        Model(lambda z, mu: mu + z, Laplace(0.0, 1.0).expand([5]), {"mu": 0.0}),
    ],
)
def test_rto_refuses_noise_that_is_not_normal_of_known_scale(model):
    with pytest.raises(ModelError, match="known scale"):
        infer(model, SAMPLE, method="rto")


@pytest.mark.parametrize("unit", [1.0, 3e-9])
def test_bootstrap_of_a_normal_sample_has_its_closed_form(unit):
    data = unit * SAMPLE
    samples = infer(sample_model(Normal(0.0, 1.0)), data, method="bootstrap").samples
    mu = stats.norm.ppf(PROBABILITIES, data.mean(), data.std() / np.sqrt(5))
    sigma = data.std() * np.sqrt(stats.chi2.ppf(PROBABILITIES, 4) / 5)
    assert mismatch(samples, {"mu": mu, "sigma": sigma}) <= 1
    assert mismatch(samples, {"sigma": sigma * np.sqrt(5 / 4)}) > 1


def test_bootstrap_of_an_exponential_scale_by_a_numpy_simulator():
    noise = Exponential(1.0).expand([5])
    model = Model(lambda z, mean: np.asarray(mean) * np.asarray(z), noise, {"mean": Parameter(1.0, lower=0)})
    samples = infer(model, SAMPLE, method="bootstrap").samples
    assert mismatch(samples, {"mean": stats.gamma.ppf(PROBABILITIES, 5, scale=SAMPLE.mean() / 5)}) <= 1


def test_bootstrap_finds_the_median_under_laplace_noise():
    fit = infer(sample_model(Laplace(0.0, 1.0)), SAMPLE, method="bootstrap")
    centre, scale = np.median(SAMPLE), np.abs(SAMPLE - np.median(SAMPLE)).mean()
    assert fit.diagnostics["estimate"] == pytest.approx({"mu": centre, "sigma": scale}, rel=0.01)
    # The median of five is the noise's quantile at a Beta(3, 3) probability.
    mu = stats.laplace.ppf(stats.beta.ppf(PROBABILITIES, 3, 3), centre, scale)
    assert mismatch(fit.samples, {"mu": mu}) <= 1


def test_bootstrap_of_bod_is_refitting_by_least_squares():
    def curve(days, t1, t2):
        return t1 * -np.expm1(-t2 * days)

    best = optimize.curve_fit(curve, DAYS, OXYGEN, (1, 0.1))[0]
    data = curve(DAYS, *best) + np.random.default_rng(1).normal(0, 0.015, (20_000, 5))
    # t1 enters linearly, so a grid over t2 alone finds each least-squares fit.
    rates = np.linspace(0.001, 0.25, 500)
    shapes = curve(DAYS, 1, rates[:, None])
    t2 = rates[(data @ (shapes / np.linalg.norm(shapes, axis=1, keepdims=True)).T).argmax(1)]
    fit = infer(bod(), OXYGEN, method="bootstrap")
    assert list(fit.diagnostics["estimate"].values()) == pytest.approx(best, rel=1e-3)
    assert mismatch(fit.samples, {"t2": np.quantile(t2, PROBABILITIES)}) <= 1


def test_bootstrap_refuses_an_estimate_on_the_edge_of_the_support():
    model = Model(lambda z, top: top * z, Uniform(0.0, 1.0).expand([5]), {"top": Parameter(9.0, lower=0)})
    with pytest.raises(ModelError, match="no regular maximum"):
        infer(model, SAMPLE, method="bootstrap")


def test_bootstrap_refuses_a_model_with_no_likelihood():
    model = Model(lambda z, mu: mu + z[..., :1] + z[..., 1:], Normal(0.0, 1.0).expand([6]), {"mu": 0.0})
    with pytest.raises(ModelError, match="does not apply"):
        infer(model, SAMPLE, method="bootstrap")
