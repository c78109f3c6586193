"""Series with a hidden state, against the Kalman filter, dense normal algebra and a filter on a grid."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp, softmax
from scipy.stats import qmc
from support import PROBABILITIES, mismatch

import deepfid
from deepfid import Parameter
from deepfid.base.seeds import stream
from deepfid.likelihood.choice import fiducial_likelihood
from deepfid.likelihood.hidden.likelihood import HiddenState
from deepfid.methods.exact.importance import stages
from deepfid.methods.exact.latent import sampling
from deepfid.results.studies import blocks
from deepfid.results.studies.records import DIAGNOSTICS
from experiments.growth import growth
from scripts.hidden_cases import kalman, log_volume, noisy_ar, volatility, weighted_quantiles

TRUTH = {"mu": 1.0, "phi": 0.6, "sigma": 0.8, "tau": 0.4}


def simulated(model, truth):
    return model(model.noise.sample(stream(0, "series")), model.space.vector(truth)).numpy()


def steps_of(rule):
    """A state from a rule that takes the states so far, the shocks so far and phi."""

    def state(u, phi, sigma):
        states, shocks = [0 * phi] * 2, [0 * phi]
        for shock in (sigma * u).split(1, -1):
            shocks.append(shock)
            states.append(rule(states, shocks, phi))
        return torch.cat(states[2:], -1)

    return state


LINES = {
    "order 2": steps_of(lambda s, u, phi: phi * s[-1] - 0.3 * s[-2] + u[-1]),
    "moving average": steps_of(lambda s, u, phi: 0.5 * s[-1] + u[-1] + phi * u[-2]),
    "changing": steps_of(lambda s, u, phi: phi * np.cos(len(s)) * s[-1] + u[-1]),
    "walk with drift": lambda u, phi, sigma: (phi + sigma * u).cumsum(-1),
}


@pytest.mark.parametrize("state", LINES)
def test_the_likelihood_of_a_linear_state_is_that_of_its_dense_normal(state):
    model = noisy_ar(40, LINES[state])
    likelihood, y, theta = fiducial_likelihood(model), simulated(model, TRUTH), model.space.vector(TRUTH)
    assert isinstance(likelihood, HiddenState)
    points = torch.stack([theta, 0.7 * theta])
    expected = []
    for point in points:
        centre = model(torch.zeros(80).double(), point)
        root = model(torch.eye(80).double(), point) - centre
        expected.append(stats.multivariate_normal(centre, root.T @ root).logpdf(y))
    found = likelihood.expand(torch.tensor(y).expand(2, -1), points, 0.1 + 0 * points).log
    assert abs(np.diff(expected)) > 1 and found.diff().item() == pytest.approx(np.diff(expected)[0], abs=1e-6)


def test_a_state_with_a_long_memory_is_not_taken_for_a_recursion():
    weights = torch.arange(40.0)[:, None] - torch.arange(40.0)
    weights = (weights.abs() + 1).rsqrt().tril().double()
    model = noisy_ar(40, lambda u, phi, sigma: sigma * (phi * u @ weights.T + u))
    assert not isinstance(fiducial_likelihood(model), HiddenState)


def quantiles_in(box, log_density, count):
    points = qmc.scale(qmc.Sobol(len(box), seed=0).random(count), *np.array(list(box.values())).T)
    logs = log_density(points.T)
    return {
        name: weighted_quantiles(own, logs, PROBABILITIES) for name, own in zip(box, points.T, strict=True)
    }


def test_a_noisy_autoregression_matches_the_kalman_filter(monkeypatch):
    monkeypatch.setattr(sampling, "sample", lambda *_: pytest.fail("the chains were called"))
    box = {"mu": (-1, 3), "phi": (-0.5, 0.9), "sigma": (0, 2), "tau": (0, 1.6)}
    model = noisy_ar(60, **{name: Parameter(TRUTH[name], *ends) for name, ends in box.items()})
    y, rng = simulated(model, TRUTH), np.random.default_rng(0)
    fit = deepfid.infer(model, y, calibrate=False)
    assert mismatch(fit.samples, quantiles_in(box, lambda theta: sum(kalman(y, theta, rng)), 2**16)) <= 1
    assert mismatch(fit.samples, quantiles_in(box, lambda theta: kalman(y, theta, rng)[0], 2**16)) > 1


def on_a_grid(y, theta, rng):
    """The log likelihood of a volatility, and the log volume at one path of its states given the data."""
    mu, phi, sigma = theta[..., None]
    grid = np.linspace(-4.5, 4.5, 45)
    states, spread = grid * sigma / np.sqrt(1 - phi**2), np.sqrt(1 - phi**2)[..., None]
    moves = np.exp(-(((grid - phi[..., None] * grid[:, None]) / spread) ** 2) / 2)
    moves /= moves.sum(2, keepdims=True)
    ahead, log, filtered = np.exp(-(grid**2) / 2), 0.0, []
    for value in y:
        joint = ahead * stats.norm.pdf(value, 0, np.exp((mu + states) / 2))
        log = log + np.log(joint.sum(1))
        filtered.append(joint / joint.sum(1, keepdims=True))
        ahead = (filtered[-1][:, None] @ moves)[:, 0]
    path, rows, onward = [], np.arange(len(mu)), 1.0
    for chances in reversed(filtered):
        edges = (chances * onward).cumsum(1)
        place = (edges < rng.random((len(rows), 1)) * edges[:, -1:]).sum(1)
        path.insert(0, states[rows, place])
        onward = moves[rows, :, place]
    return log, log_volume(y, np.array(path), phi[:, 0], sigma[:, 0])


def test_the_particles_estimate_the_density_of_a_volatility_without_bias():
    model, rng = volatility(60), np.random.default_rng(0)
    theta = np.array([[-1, 0.8, 0.9], [-0.5, 0.3, 1.6], [-1.5, 0.9, 0.3]])
    y, repeated = simulated(model, dict(zip(model.names, theta[0], strict=True))), theta.repeat(1500, 0)
    found = fiducial_likelihood(model).log_density(
        torch.tensor(y).expand(len(repeated), -1), torch.tensor(repeated), rng
    )
    both = np.array([found.numpy(), sum(on_a_grid(y, repeated.T, rng))]).reshape(2, 3, -1)
    means = logsumexp(both, 2)
    errors = np.sqrt(np.exp(2 * (both - means[..., None])).sum((0, 2)))
    gaps, unweighted = means[0] - means[1], means[0] - both[0].mean(1)
    assert (np.abs(gaps[1:] - gaps[0]) < 4 * np.hypot(errors[1:], errors[0])).all()
    assert np.ptp(unweighted) > 4 * errors.max(), "a mean of the logs would be biased"


@pytest.mark.slow
@pytest.mark.long
def test_a_volatility_matches_the_filter_on_a_grid():
    box, truth = {"mu": (-3, 1.5), "phi": (0, 0.92), "sigma": (0, 2.2)}, {"mu": -1, "phi": 0.8, "sigma": 0.8}
    model = volatility(80, **{name: Parameter(truth[name], *ends) for name, ends in box.items()})
    y, rng = simulated(model, truth), np.random.default_rng(0)
    fit = deepfid.infer(model, y, calibrate=False)
    assert mismatch(fit.samples, quantiles_in(box, lambda theta: sum(on_a_grid(y, theta, rng)), 2**15)) <= 1
    assert mismatch(fit.samples, quantiles_in(box, lambda theta: on_a_grid(y, theta, rng)[0], 2**15)) > 1


@pytest.mark.slow
@pytest.mark.long
def test_a_state_that_bends_has_the_distribution_of_the_chains():
    model = growth(25, founders=20)
    y = simulated(model, {"rate": 0.3, "capacity": 100, "process": 0.1, "measurement": 0.15})
    assert not fiducial_likelihood(model).recursion.linear
    fit = deepfid.infer(model, y, draws=8000, calibrate=False)
    chains = deepfid.infer(model, y, "surface", draws=1000, calibrate=False)
    assert fit.diagnostics["sampler"] == "importance"
    levels = [0.1, 0.5, 0.9]
    shares = [(chains.samples < fit.samples.quantile(level)).mean() - level for level in levels]
    assert np.abs(shares).max() < 3.8 * 0.5 / np.sqrt(chains.effective_draws)


@pytest.mark.slow
def test_a_hidden_state_is_derived_and_saved(tmp_path):
    model = noisy_ar(40)
    fit = deepfid.infer(model, simulated(model, TRUTH), draws=500).derive(total="sqrt(sigma^2 + tau^2)")
    assert deepfid.load(fit.save(tmp_path / "fit"), model=model).summary().equals(fit.summary())


@pytest.mark.slow
def test_the_mean_of_a_known_hidden_state_covers_exactly():
    """It is then a location parameter. With all four free, 40 values give intervals that are too long."""
    known = {name: Parameter(TRUTH[name], fixed=True) for name in ("phi", "sigma", "tau")}
    model, datasets = noisy_ar(40, **known), 1000
    assert isinstance(fiducial_likelihood(model), HiddenState)
    study = deepfid.run_study(model, {"mu": 1.0}, datasets, draws=500, calibrate=False)
    tolerance = 3.5 * (0.9 * 0.1 / datasets) ** 0.5
    gaps = {level: abs(study.table(level)["coverage"].item() - 0.9) for level in (0.84, 0.9, 0.96)}
    assert gaps[0.9] < tolerance < min(gaps[0.84], gaps[0.96])


@pytest.mark.slow
def test_a_study_of_a_hidden_state_places_the_truth_as_the_kalman_filter_does():
    box = {"mu": (-1, 3), "phi": (-0.5, 0.9), "sigma": (0, 2), "tau": (0, 1.6)}
    model = noisy_ar(40, **{name: Parameter(TRUTH[name], *ends) for name, ends in box.items()})
    truth, datasets, rng = model.space.vector(TRUTH), 6, np.random.default_rng(0)
    ((records,),) = deepfid.run_study(model, TRUTH, datasets, draws=4000, calibrate=False).records.values()
    points = qmc.scale(qmc.Sobol(4, seed=0).random(2**16), *np.array(list(box.values())).T)
    series = blocks.simulate(model, truth[None], 0, 0, 0, datasets).numpy()
    log_likelihood, log_volumes = np.stack([kalman(y, points.T, rng) for y in series], 1)

    def worst_error(log_density):
        """In standard errors, of the probability below the truth."""
        weights = softmax(log_density, 1)
        below = weights @ (points < truth.numpy())
        inverse_ess = np.square(weights).sum(1) + 1 / records.diagnostics[:, DIAGNOSTICS.index("ess")]
        return np.abs(
            (records.cdf[..., 0] - below) / np.sqrt(below * (1 - below) * inverse_ess[:, None])
        ).max()

    assert worst_error(log_likelihood + log_volumes) < 3.8 < worst_error(log_likelihood)


@pytest.mark.slow
@pytest.mark.long
def test_the_ends_of_the_arc_between_two_spreads_get_even_weights(monkeypatch):
    model = noisy_ar(100, steps_of(lambda s, u, phi: phi * s[-1] + u[-1]))
    truth = model.space.vector({"mu": 1.0, "phi": 0.7, "sigma": 0.5, "tau": 0.3})
    series = model(model.noise.sample(stream(0, "arcs"), 30), truth)

    def uneven():
        fits = (deepfid.infer(model, y, calibrate=False) for y in series)
        return sum(doubt.code == "uneven-weights" for fit in fits for doubt in fit.warnings)

    assert uneven() <= 1
    monkeypatch.setattr(stages, "FINE_STAGES", stages.STRAIGHT_STAGES)
    assert uneven() > 1
