"""Training and AFC on a device other than the CPU, with meta tensors and with a pretend GPU."""

import numpy as np
import pytest
import torch
from pretend_gpu import GPU, PretendGPU, on_gpu
from trainees import decay, quick, same_weights, simulated

from deepfid import FAE, InputError, infer, train
from deepfid.fae.simulations import find_region, simulate
from deepfid.fae.training import make_learner
from deepfid.methods.afc.inverse import Inverse
from deepfid.models.builtin import laplace

META = torch.device("meta")


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    return PretendGPU()


@pytest.mark.parametrize("encoder", ["dense", "average", "set"])
def test_a_training_step_stays_on_the_meta_device(encoder):
    model, recipe = decay(), quick(encoder=encoder)
    rows, _ = simulate(model, find_region(model, recipe, None), 40, np.random.default_rng(0))
    learner = make_learner([rows], recipe, META)
    terms = learner.step(learner.lessons[0], torch.ones(3, dtype=torch.float64, device=META), 0.01)
    assert {tensor.device for tensor in [terms, *learner.encoder.state_dict().values()]} == {META}


def test_a_proposal_stays_on_the_meta_device():
    model, rng = decay(), np.random.default_rng(0)
    inverse = Inverse(model, simulated(model).to(META), "fae", train(model, quick()).to(META), 0, rng)
    theta, distance = inverse(
        torch.zeros(7, dtype=torch.long, device=META), model.draw_noise(rng, 7).to(META)
    )
    assert (theta.device, theta.shape, distance.device, distance.shape) == (META, (7, 2), META, (7,))


def test_the_pretend_gpu_catches_misplaced_tensors(gpu):
    with gpu:
        there = torch.ones(3).to(GPU)
        assert (2 * there).device == GPU and there.cpu().numpy().sum() == 3
        with pytest.raises(RuntimeError, match="same device"):
            there + torch.ones(3)
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()


@pytest.mark.parametrize("encoder", ["dense", "set"])
def test_auto_trains_on_the_gpu_and_its_checkpoint_loads_on_the_cpu(gpu, tmp_path, encoder):
    with gpu:
        there = train(decay(), quick(encoder=encoder, checkpoints=tmp_path))
        assert there.device.type == "cuda"
    assert gpu.calls["linear"] > 0
    loaded = FAE.load(next(tmp_path.glob("*.safetensors")))
    assert not any(map(on_gpu, loaded.encoder.state_dict().values()))
    assert same_weights(loaded, train(decay(), quick(encoder=encoder), device="cpu"))


@pytest.mark.parametrize(
    ("build", "options"),
    [(decay, {"training": quick()}), (decay, {"inverse": "solver"}), (lambda: laplace(8), {})],
    ids=["encoder", "solver", "closed form"],
)
def test_afc_on_the_gpu_gives_the_draws_of_the_cpu(gpu, build, options):
    x = simulated(build())[0]
    with gpu:
        there = infer(build(), x, "afc", 150, keep=0.2, **options)
    assert gpu.calls["index_select"] > 0
    here = infer(build(), x, "afc", 150, keep=0.2, device="cpu", **options)
    np.testing.assert_allclose(there.samples, here.samples, rtol=1e-3)


def test_cuda_without_a_gpu_is_refused_before_any_simulation(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    model = decay()
    with pytest.raises(InputError, match="finds 0 CUDA devices"):
        train(model, quick(), device="cuda")
    assert model.calls == 0
