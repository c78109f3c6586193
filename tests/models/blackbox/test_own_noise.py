"""How a simulator that draws its own noise is called, and which are refused."""

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import deepfid
from deepfid import Model, ModelError, Parameter


def drawn(model, rows=400):
    return model.draw(np.random.default_rng(0), model.space.start.expand(rows, -1)).numpy()


@pytest.mark.parametrize(
    ("simulate", "batched"),
    [
        (lambda rng, mu: mu + rng.normal(size=3), False),  # This broadcasts over a batch, with shared noise.
        (lambda rng, mu: rng.normal(mu + rng.normal(0, 0.8, 3), 0.6), False),  # So does a part of this.
        (lambda rng, mu: [mu + rng.normal() for _ in range(3)], False),
        (lambda rng, mu: rng.normal(mu, 1, (len(mu), 3)), True),
        (lambda rng, mu: torch.from_numpy(rng.normal(mu, 1, (np.size(mu), 3))), True),
    ],
)
def test_rows_are_independent_however_the_simulator_is_written(simulate, batched):
    model = Model(simulate, None, {"mu": 5.0})
    x = drawn(model)
    assert model.simulator.batched == batched and x.shape == (400, 3)
    assert np.allclose(x.mean(0), 5, atol=0.2) and np.allclose(x.std(0), 1, atol=0.15)


@pytest.mark.parametrize("batched", [False, True])
def test_vectors_and_fixed_values_arrive_in_the_form_of_the_call(batched):
    def simulate(rng, b, c, d):
        assert (
            (np.shape(b), np.shape(c), np.shape(d)) == ((len(c), 2), (len(c), 1), (len(c), 2))
            if batched
            else ((np.shape(b), np.shape(c), np.shape(d)) == ((2,), (), (2,)))
        )
        return b + c + d + 1e-3 * rng.random(b.shape)

    stated = {"b": [1.0, 2.0], "c": Parameter(10, fixed=True), "d": Parameter([100, 200], fixed=True)}
    assert drawn(Model(simulate, None, stated), 3).round().tolist() == [[111, 212]] * 3


def test_a_seed_decides_its_row_whatever_the_batch():
    model = Model(lambda rng, mu: rng.normal(mu, 1, (len(mu), 3)), None, {"mu": 0.0})
    z = model.noise.sample(np.random.default_rng(0), 5)
    x = model(z, model.space.start)
    assert torch.equal(model(z[2:4], model.space.start), x[2:4]) and len(x.unique()) == 15


def test_a_refused_row_costs_little_of_its_batch():
    model = Model(lambda rng, rate: rng.poisson(rate, (len(rate), 2)), None, {"rate": 3.0})
    theta = torch.full((64, 1), 3.0, dtype=torch.float64)
    theta[9] = -1
    lost = model.draw(np.random.default_rng(0), theta).isnan().any(1)
    assert lost[9] and lost.sum() == 2


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda rng, mu: mu + np.random.default_rng().normal(size=3), "hidden randomness"),
        (lambda rng, mu: mu + np.zeros(3), "draws nothing"),
        (lambda rng, mu: np.zeros((len(mu), 1)) + rng.normal(size=3), "same noise"),
        (lambda rng, mu: rng.normal(mu, 1, rng.integers(1, 9)), "m must be the same"),
        (lambda rng, mu: rng.normal(0, 1, (3, 2)), r"returned shape \(3, 2\)"),
        (lambda rng, mu: rng.normal(mu, 1, 3) * np.nan, "NaN or infinity at the start"),
        (lambda rng, mu: rng.gauss(mu), "failed with AttributeError"),
        (lambda mu: mu, r"f\(rng, mu\)"),
    ],
)
def test_an_unusable_simulator_is_refused_with_its_cause(simulate, message):
    with pytest.raises(ModelError, match=message):
        drawn(Model(simulate, None, {"mu": 1.0}))


def test_hidden_randomness_points_here_and_other_methods_point_back():
    model = Model(lambda z, mu: mu + z + torch.randn_like(z), Normal(0.0, 1.0).expand([3]), {"mu": 0.0})
    with pytest.raises(ModelError, match="noise=None"):
        deepfid.infer(model, [1, 2, 3])
    with pytest.raises(ModelError, match="draws its own noise"):
        deepfid.infer(Model(lambda rng, mu: rng.normal(mu, 1, 3), None, {"mu": 0.0}), [1, 2, 3], "afc")


def test_what_needs_explicit_noise_says_so():
    model = Model(lambda rng, mu: rng.normal(mu, 1, 2), None, {"mu": 0.0})
    with pytest.raises(ModelError, match=r"deepfid\.learn"):
        deepfid.train(model)
    with pytest.raises(ModelError, match="itself censor"):
        deepfid.infer(model, deepfid.Censored([1, 2], [1, np.inf]))
