"""Simulators and data that break the training of an encoder."""

import numpy as np
import pytest
import torch
from support import codes
from torch.distributions import Cauchy, Normal
from trainees import decay, quick, same_weights, simulated

from deepfid import Model, ModelError, Parameter, coverage, infer, train
from deepfid.methods.afc.inverse import Inverse

NOISE = Normal(0.0, 1.0).expand([10])
T = torch.arange(10, dtype=torch.float64)


def root(z, a):
    return a.sqrt() * T + 0.1 * z


def test_invalid_simulations_are_counted_with_an_example():
    model = Model(root, NOISE, {"a": 0.5})
    fit = infer(model, simulated(model)[0], "afc", 200, training=quick(ranges={"a": (-1, 3)}))
    (doubt,) = (doubt for doubt in fit.warnings if doubt.code == "invalid-simulations")
    invalid = int(doubt.message.split(" in ")[1].split()[0])
    assert abs(invalid - 150) < 4 * np.sqrt(600 * 0.25 * 0.75) and "for example at a = -0." in doubt


def test_all_invalid_names_the_simulator_and_leaves_no_checkpoint(tmp_path):
    with pytest.raises(ModelError, match="simulator root returned NaN or infinity in 600 of 600"):
        train(Model(root, NOISE, {"a": 0.5}), quick(ranges={"a": (-3, -1)}, checkpoints=tmp_path))
    assert {path.suffix for path in tmp_path.iterdir()} <= {".lock"}


def test_an_overflowing_loss_names_the_simulator_and_leaves_no_checkpoint(tmp_path):
    def growth(z, k):
        return torch.exp(k * 100 * T) + z

    model, recipe = Model(growth, NOISE, {"k": 0.01}), quick(ranges={"k": (0.0, 1.0)}, checkpoints=tmp_path)
    with pytest.raises(ModelError, match="loss for the simulator growth is not finite"):
        train(model, quick(ranges=recipe.ranges, checkpoints=tmp_path, scaled=False))
    assert {path.suffix for path in tmp_path.iterdir()} <= {".lock"}
    scaled = train(model, recipe)
    assert np.isfinite(list(scaled.history[-1].values())).all() and codes(scaled.doubts) == {
        "invalid-simulations"
    }


@pytest.mark.parametrize("refine", [0, 8])
def test_data_far_from_the_training_range_get_a_warning(refine):
    model = decay()
    fit = infer(model, 1000 * simulated(model)[0], "afc", 200, training=quick(focus=False), refine=refine)
    assert {"misfit", "outside-training"} <= codes(fit.warnings)


def test_a_threshold_near_the_encoders_error_is_flagged_unless_refined():
    model = decay()
    x, fae = simulated(model)[0], train(model, quick(widths=(4,), epochs=1, rate=0.003, focus=False))
    assert "encoder-error" in codes(infer(model, x, "afc", 200, fae=fae, refine=0).warnings)
    assert not infer(model, x, "afc", 200, fae=fae).warnings


@pytest.mark.parametrize(("beyond", "doubts"), [(2, set()), (0, {"encoder-error"})])
def test_refinement_is_judged_on_noise_that_could_be_accepted(monkeypatch, beyond, doubts):
    """The inverse is spoilt for noise that leaves the data more than `beyond` thresholds away."""
    invert, eps = Inverse.__call__, 0.4

    def spoilt(*given):
        theta, distance = invert(*given)
        return theta + eps * (distance > beyond * eps)[:, None], distance

    model = Model(lambda z, mu: mu + z, Normal(0.0, 1.0).expand([4]), {"mu": 0.0}, exchangeable=False)
    monkeypatch.setattr(Inverse, "__call__", spoilt)
    fit = infer(model, [0.1, -0.4, 0.6, 0.2], "afc", 200, eps=eps, training=quick(ranges=None))
    assert codes(fit.warnings) & {"encoder-error"} == doubts


@pytest.mark.parametrize("encoder", ["dense", "set"])
def test_units_only_rescale_the_encoder(encoder):
    def estimates(volt, second):
        parameters = {"a": Parameter(5 * volt), "life": Parameter(3 * second, lower=0)}
        times = T * second
        model = Model(
            lambda z, a, life: a * torch.exp(-times / life) + 0.1 * volt * z, NOISE, parameters, design=times
        )
        x = simulated(model, 20)
        fae = train(model, quick(encoder=encoder, ranges=None), x[0])
        return fae(x, model.draw_noise(np.random.default_rng(1), 20)).numpy() / [volt, second]

    np.testing.assert_allclose(estimates(4e5, 1e-9), estimates(1.0, 1.0), rtol=1e-4)


def test_a_large_offset_keeps_its_last_digits():
    """The inverse is mean(x) - 0.2 mean(z), which has a standard deviation of 0.1."""
    model = Model(lambda z, mu: mu + 0.2 * z, Normal(0.0, 1.0).expand([4]), {"mu": 1e8})
    x = [100000000.1, 100000000.3, 99999999.8, 100000000.2]
    recipe = quick(ranges=None, simulations=2000, epochs=6, focus_steps=100)
    mu = infer(model, x, "no_afc", 2000, training=recipe, refine=0).samples["mu"] - 1e8
    assert mu.mean() == pytest.approx(0.1, abs=0.02) and mu.std() == pytest.approx(0.1, rel=0.15)


def with_a_zero(z, mu):
    return torch.cat([mu + z, 0 * mu], dim=-1)


@pytest.mark.parametrize(
    "model",
    [
        Model(with_a_zero, Normal(0.0, 1.0).expand([3]), {"mu": 1.0}),
        Model(lambda z, mu: mu + z, Cauchy(0.0, 1.0).expand([3]), {"mu": 1.0}),
    ],
    ids=["constant", "Cauchy"],
)
def test_constant_and_heavy_tailed_outputs_train_and_cover(model):
    fae = train(model, quick(ranges={"mu": (-10, 10)}, simulations=4000, epochs=8, batch=128))
    assert np.isfinite([list(row.values()) for row in fae.history]).all()
    table = coverage(model, {"mu": 1.0}, 200, 0.9, "afc", draws=150, fae=fae)
    assert abs(table["coverage"][0] - 0.9) < 3 * np.sqrt(0.9 * 0.1 / 200)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (decay(range(11)), "expected 12 observations, got 11"),
        (decay(range(1, 13)), r"expected design points \(0, 1, 2,.* got \(1, 2, 3,"),
        (decay(range(12), sigma=0.11), "code, constants, design points or noise have changed"),
    ],
)
def test_another_design_or_an_edited_simulator_is_refused(other, message):
    fae = train(decay(range(12)), quick(epochs=1))
    with pytest.raises(ModelError, match=message):
        infer(other, simulated(other)[0], "afc", fae=fae)


def test_the_seed_alone_decides_the_weights_and_no_global_generator_moves():
    first = train(decay(), quick(seed=0))
    with torch.random.fork_rng():
        state = torch.manual_seed(123).get_state()
        assert same_weights(first, train(decay(), quick(seed=0)))
        assert torch.equal(state, torch.get_rng_state())
    assert not same_weights(first, train(decay(), quick(seed=1)))


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda z, a: a + z + torch.randn_like(z), "hidden randomness"),
        (lambda z, a: (a + z).T, r"expected \(batch, m\)"),
        (lambda z, a: (a + z)[..., None], r"expected \(batch, m\)"),
    ],
)
def test_the_model_is_probed_before_training(simulate, message):
    model = Model(simulate, NOISE, {"a": 1.0})
    with pytest.raises(ModelError, match=message):
        train(model, quick(ranges={"a": (0, 2)}))
    assert model.calls < 100


def test_a_last_short_batch_is_used():
    """21 rows to learn from, in batches of 4, end with a batch of one."""
    fae = train(decay(), quick(simulations=26, batch=4, epochs=1))
    z = decay().draw_noise(np.random.default_rng(0), 11)
    assert fae(simulated(decay(), 11), z).shape == (11, 2) and np.isfinite(fae.error)
