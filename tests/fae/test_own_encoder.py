"""A user's own encoder and loss, from Python."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from trainees import decay, quick, same_weights, simulated

from deepfid import FAE, InputError, ModelError, Training, infer, run_study, train


class Net(nn.Module):
    def __init__(self, observations, noise, parameters, width=16, last=None):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(observations + noise, width),
            nn.BatchNorm1d(width),
            nn.SiLU(),
            nn.Dropout(0.05),
            nn.Linear(width, parameters),
        )
        self.last = last or (lambda outputs: outputs)

    def forward(self, x, z):
        return self.last(self.layers(torch.cat([x, z], dim=1)))


def absolute(x, x_hat, theta, theta_hat):
    return {"fit": (x - x_hat).abs().mean(), "logs": (theta_hat[:, 1] / theta[:, 1]).log().abs().mean()}


def pair(count=20):
    z = decay().draw_noise(np.random.default_rng(0), count)
    return decay()(z, decay().space.start), z


def test_it_gives_the_exact_distribution_and_is_deterministic_at_inference():
    state, x = torch.get_rng_state(), simulated(decay())[0]
    fae = train(decay(), quick(encoder=Net, loss=absolute, epochs=6))
    assert torch.equal(state, torch.get_rng_state()) and "Net" in repr(fae)
    assert set(fae.history[0]) > {"fit/training", "logs/validation"}
    data, z = pair()
    assert torch.allclose(fae(data, z)[:1], fae(data[:1], z[:1]), rtol=1e-5)
    assert torch.allclose(fae(data, z).median(0).values, decay().space.start, rtol=0.15)
    draws, exact = (
        infer(decay(), x, "afc", 500, fae=fae).samples["k"],
        infer(decay(), x, "exact").samples["k"],
    )
    assert stats.ks_2samp(draws, exact).pvalue > 0.001 > stats.ks_2samp(1.02 * draws, exact).pvalue


def test_the_network_sees_standardised_values_and_its_output_keeps_to_the_bounds():
    seen = []

    class Far(Net):
        def forward(self, x, z):
            seen.append(x.detach())
            return super().forward(x, z) - 1e3

    fae = train(decay(), quick(encoder=Far, epochs=1))
    assert torch.cat(seen).median(0).values.abs().max() < 0.3
    assert (fae(*pair())[:, 1] > 0).all()


def test_the_seed_decides_dropout_and_a_resumed_training_is_the_same(tmp_path):
    def interrupt(row):
        raise KeyboardInterrupt

    recipe = quick(encoder=Net, checkpoints=tmp_path, simulations=161)  # The last batch would be one row.
    with pytest.raises(KeyboardInterrupt):
        train(decay(), recipe, monitor=interrupt)
    resumed = train(decay(), recipe)
    assert same_weights(resumed, train(decay(), quick(encoder=Net, simulations=161)))
    assert not same_weights(resumed, train(decay(), quick(encoder=Net, simulations=161, seed=1)))


def test_an_edited_network_or_loss_is_not_taken_from_the_cache(tmp_path):
    def trained(last, loss=None):
        rows, recipe = [], quick(encoder=partial(Net, last=last), loss=loss, epochs=1, checkpoints=tmp_path)
        train(decay(), recipe, monitor=rows.append)
        return bool(rows)

    assert trained(lambda y: 2 * y) and not trained(lambda y: 2 * y)
    assert trained(lambda y: 3 * y) and trained(lambda y: 3 * y, absolute)


def test_a_file_needs_the_class_and_says_so(tmp_path):
    fae, path = (
        train(decay(), quick(encoder=partial(Net, width=5), loss=absolute)),
        tmp_path / "net.safetensors",
    )
    fae.save(path)
    assert torch.equal(FAE.load(path, encoder=Net).bind(decay())(*pair()), fae(*pair()))
    with pytest.raises(InputError, match=r"load\(path, encoder=Net\)"):
        FAE.load(path)
    with pytest.raises(InputError, match="does not give what Net gave"):
        FAE.load(path, encoder=partial(Net, last=torch.tanh))


def test_the_sample_of_format_2_loads_and_still_inverts():
    """Made by `train(decay(), quick(encoder=Net, epochs=10, focus=True, focus_steps=200), pair()[0])`."""
    fae = FAE.load(Path(__file__).parents[1] / "samples" / "encoder-2.safetensors", encoder=Net).bind(decay())
    assert len(fae.focused_on) == 20
    assert torch.allclose(fae(*pair()).median(0).values, decay().space.start, rtol=0.03)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"encoder": partial(Net, last=lambda y: y[:, :1])}, r"expected shape \(7, 2\)"),
        ({"encoder": partial(Net, last=torch.log)}, "NaN or infinity before any training"),
        ({"encoder": nn.Linear}, "observations=10, noise=10, parameters=2"),
        ({"loss": lambda x, y, a, b: (x - y).square().mean()}, "no named terms"),
        ({"loss": lambda x, y, a, b: {"rows": (x - y).square()}}, r"shape \(64, 10\) for 'rows'; expected"),
        ({"loss": lambda x, y, a, b: {"log": (a - b).log().mean()}}, "NaN or infinity for 'log'"),
        ({"loss": lambda x, y, a, b: {"data": x.mean()}}, "does not depend on the encoder"),
        ({"loss": lambda x, y: {}}, "raised TypeError"),
    ],
)
def test_faults_are_named_before_training(given, message):
    rows = []
    with pytest.raises(ModelError, match=message):
        train(decay(), quick(**given), monitor=rows.append)
    assert not rows


def test_settings_that_cannot_hold_are_refused():
    with pytest.raises(InputError, match="Pass a class"):
        Training(encoder=Net(1, 1, 1))
    with pytest.raises(InputError, match="built-in loss only"):
        Training(loss=absolute, w1=2)
    with pytest.raises(InputError, match="one design only"):
        train([decay(), decay(range(5))], quick(encoder=Net))


def test_a_study_with_own_code_resumes_from_its_cache(tmp_path):
    for _ in range(2):
        recipe = quick(encoder=partial(Net, last=lambda y: y), loss=lambda *given: absolute(*given), epochs=1)
        run_study(decay(), {"a": 5, "k": 0.3}, 2, method="no_afc", draws=100, training=recipe, cache=tmp_path)
    assert len(list(tmp_path.glob("*/*.safetensors"))) == 1


def test_it_trains_on_a_gpu_and_loads_on_the_cpu(any_gpu, tmp_path):
    x = simulated(decay())
    with any_gpu:
        there = train(decay(), quick(encoder=Net, loss=absolute, focus=True, focus_steps=5), x)
        assert there.device.type == "cuda"
        there.save(tmp_path / "net.safetensors")
        there = there.to("cpu")
    assert same_weights(FAE.load(tmp_path / "net.safetensors", encoder=Net), there)
