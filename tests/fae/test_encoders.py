"""The three encoders, their scaling, and the loss."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal
from trainees import RANGES, decay, quick, same_weights, simulated

from deepfid import InputError, Model, ModelError, Parameter, Training, train
from deepfid.fae.inputs import read
from deepfid.fae.loss import PaperLoss
from deepfid.fae.networks.layers import Layer
from deepfid.fae.networks.scaling import InputScale, OutputScale
from deepfid.fae.simulations import simulate
from deepfid.models.builtin import nonlinear


def fresh_errors(fae):
    """Each parameter's median error on new simulations, as a share of that of guessing the middle."""
    rows, _ = simulate(fae.model, fae.region, 1000, np.random.default_rng(1))
    guess = (rows.theta - rows.theta.median(0).values).abs().median(0).values
    return (fae(rows.x, rows.z) - rows.theta).abs().median(0).values / guess


def plain_loss(**weights):
    return PaperLoss(decay(), Training(scaled=False, **weights), InputScale(10, robust=False), torch.ones(2))


@pytest.mark.parametrize("encoder", ["dense", "average", "set"])
def test_each_encoder_learns_the_inverse(encoder):
    epochs = 24 if encoder == "average" else 8
    trained = train(decay(), quick(encoder=encoder, simulations=3000, epochs=epochs, batch=128))
    idle = train(decay(), quick(encoder=encoder, epochs=1, rate=1e-12))
    assert fresh_errors(trained).max() < 0.2 and fresh_errors(idle).min() > 0.5


@pytest.mark.parametrize("weights", [{"w1": 0}, {"w2": 0}], ids=["parameters", "data"])
def test_either_term_alone_trains(weights):
    assert fresh_errors(train(decay(), quick(simulations=2000, epochs=8, **weights))).max() < 0.25


def test_the_encoder_uses_the_noise():
    """Given its noise, three values fix mu. From the data alone the error is over half that of a guess."""
    fae = train(nonlinear(), quick(ranges={"mu": (0.5, 5)}, simulations=4000, epochs=8))
    assert fresh_errors(fae).max() < 0.15


@pytest.mark.parametrize(("encoder", "invariant"), [("dense", False), ("average", True), ("set", True)])
def test_pooling_ignores_the_order_of_observations(encoder, invariant):
    order = [3, 1, 4, 0, 9, 2, 6, 5, 8, 7]
    model = decay()
    fae = train(model, quick(encoder=encoder, epochs=1))
    x, z = simulated(model, 5), model.draw_noise(np.random.default_rng(1), 5)
    shuffled = fae.encoder(read(decay(order), encoder, x[:, order], z[:, order]))
    assert torch.allclose(shuffled, fae(x, z), rtol=1e-5) == invariant


def test_widths_and_heads_shape_the_network():
    fae = train(decay(), quick(encoder="average", widths=(8, 6), heads={"a": [5]}, epochs=1))
    shapes = [
        (layer.in_features, layer.out_features) for layer in fae.encoder.modules() if type(layer) is Layer
    ]
    assert shapes == [(3, 8), (8, 6), (6, 5), (5, 1), (6, 1)]


def test_noise_that_pairs_with_no_observation_needs_the_dense_encoder():
    model = Model(lambda z, a: a + z[..., :1] + z[..., 1:], Normal(0.0, 1.0).expand([4]), {"a": 1.0})
    with pytest.raises(ModelError, match="4 noise values for 3 observations"):
        train(model, quick(encoder="set", ranges={"a": (0, 2)}))


def test_the_unscaled_loss_is_the_papers():
    model, rng = decay(), np.random.default_rng(0)
    z, theta = model.draw_noise(rng, 6), model.space.start.expand(6, -1)
    x, estimate = model(z, theta), theta + torch.tensor([0.5, -0.1], dtype=torch.float64)
    loss = plain_loss(w1=5.0, w2={"a": 10.0, "k": 3.0})
    terms = loss.terms(model, x, z, theta, estimate).tolist()
    t = np.arange(10)
    data = np.mean((5.5 * np.exp(-0.2 * t) - 5 * np.exp(-0.3 * t)) ** 2)
    assert np.dot(loss.weights(terms), terms) == pytest.approx(5 * data + 10 * 0.25 + 3 * 0.01)


@given(st.lists(st.floats(1e-8, 1e8), min_size=3, max_size=3), st.sampled_from([None, 2.5]))
def test_unset_weights_balance_the_terms(terms, w1):
    weights = plain_loss(w1=w1).weights(terms)
    data, first, second = np.multiply(weights, terms)
    assert first == pytest.approx(second) and data == pytest.approx(first + second)
    assert w1 is None or weights[0] == w1


def test_a_black_box_trains_on_the_parameter_term():
    def rounded(z, a, k):
        return np.round(a * np.exp(-k * np.arange(10)) + 0.1 * z, 1)

    model = Model(rounded, Normal(0.0, 1.0).expand([10]), decay().parameters)
    fae = train(model, quick(simulations=2000, epochs=8))
    assert "data/training" not in fae.history[0] and fresh_errors(fae).max() < 0.25
    with pytest.raises(ModelError, match="no automatic gradients"):
        train(model, quick(w2=0))


def test_inputs_are_the_asinh_of_robust_scores():
    values = torch.tensor([[-1e12], [-3.0], [0.0], [1e-3], [1.0], [2.0], [1e300]], dtype=torch.float64)
    scale = InputScale(1, robust=True)
    scale.fit(values)
    assert (float(scale.centre), float(scale.spread)) == (1e-3, 5.0)
    assert torch.allclose(scale(values)[:-1].double(), ((values - 1e-3) / 5).asinh()[:-1], atol=1e-6)
    assert scale(values).isfinite().all()


@given(st.floats(-1e6, 1e6), st.sampled_from([(0.0, np.inf), (-np.inf, 2.0), (1e-23, 2e-23)]))
def test_outputs_stay_strictly_inside_the_bounds(output, bounds):
    scale = OutputScale(*torch.tensor(bounds, dtype=torch.float64)[:, None])
    scale.fit(torch.tensor([[1.2e-23], [1.5e-23], [1.9e-23]], dtype=torch.float64))
    assert bounds[0] < float(scale(torch.tensor([output]))) < bounds[1]


def test_the_training_range_is_not_a_bound():
    model = Model(lambda z, a: a + z, Normal(0.0, 1.0).expand([3]), {"a": Parameter(1.0)})
    fae = train(model, quick(ranges={"a": (0, 6)}))
    z = model.draw_noise(np.random.default_rng(0), 50)
    assert fae(12 + z, z).median() > 6


def test_a_pilot_range_holds_the_truth_and_a_given_one_is_kept():
    model = decay()
    x = simulated(model, a=50.0, k=0.9)[0]
    ranges = train(model, quick(ranges={"k": RANGES["k"]}, epochs=1), x).ranges
    assert 45 < ranges["a"][0] < 50 < ranges["a"][1] < 55 and ranges["k"] == RANGES["k"]


def test_training_stops_early_and_keeps_the_best_epoch():
    recipe = quick(simulations=40, epochs=500, patience=3, w1=0, w2=1.0, anneal=False)
    fae = train(decay(), recipe)
    best = int(np.argmin([row["parameters/validation"] for row in fae.history])) + 1
    assert len(fae.history) == best + 3 < 500
    assert same_weights(fae, train(decay(), Training(**recipe.record() | {"epochs": best})))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"encoder": "sett"}, "Did you mean 'set'"),
        ({"widths": []}, "widths is"),
        ({"widths": [4096] * 3}, "the limit is 20,000,000"),
        ({"w1": -1}, "w1 is -1"),
        ({"w1": 0, "w2": 0}, "leaves no loss"),
        ({"w2": {"kk": 1}}, "Did you mean 'k'"),
        ({"ranges": {"a": (3, 1)}}, "low then high"),
        ({"ranges": RANGES | {"k": (-2, -1)}}, "no value within"),
        ({"ranges": None}, "no training range"),
        ({"simulations": 10_000_000}, "the limit is 40,000,000"),
        ({"validation": 1}, "validation is 1"),
        ({"rate": float("nan")}, "rate is nan"),
    ],
)
def test_a_bad_setting_is_named(setting, message):
    with pytest.raises(InputError, match=message):
        train(decay(), quick(**setting))
