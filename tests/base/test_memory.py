"""An allocation that fails is named as memory, and on a GPU it costs time but not the seed's draws."""

import numpy as np
import pytest
import torch
from pretend_gpu import PretendGPU, on_gpu
from torch.distributions import Normal

import deepfid
from deepfid.methods.afc.inverse import Inverse
from deepfid.methods.exact.importance import stages
from deepfid.models import offload

X = np.array([0.3, -1.2, 0.8, 0.1])


def allocate_too_much(*_):
    return torch.empty(2**60, dtype=torch.uint8)


def model_with(hook):
    def simulate(z, mu):
        hook(z)
        return mu + z

    return deepfid.Model(simulate, Normal(0.0, 1.0).expand([4]), {"mu": 0.0})


def hungry(least_rows):
    return model_with(lambda z: len(z) >= least_rows and allocate_too_much())


def hungry_black_box():
    return deepfid.Model(lambda rng, mu: np.empty(2**60, np.uint8), None, {"mu": 0.0})


WORK = {
    "probe": lambda: deepfid.infer(hungry(1), X),
    "sampling": lambda: deepfid.infer(hungry(200), X),
    "study": lambda: deepfid.coverage(hungry(200), {"mu": 0.0}, 5),
    "own noise": lambda: deepfid.infer(hungry_black_box(), X),
    "derive": lambda: deepfid.fit_family("normal", X, draws=200).derive(q=lambda mu: allocate_too_much()),
}


@pytest.mark.parametrize("work", WORK)
def test_a_users_function_is_not_blamed(work):
    with pytest.raises(deepfid.InputError, match=r"^Memory ran out") as raised:
        WORK[work]()
    assert isinstance(raised.value, MemoryError) and "shape" not in str(raised.value)


def test_the_packages_own_allocation_is_named(monkeypatch):
    monkeypatch.setattr(stages, "_resampled", allocate_too_much)
    with pytest.raises(deepfid.InputError, match=r"^Memory ran out"):
        deepfid.fit_family("normal", X)


def test_another_failure_is_not_called_memory():
    def fail(z):
        raise RuntimeError("could not allocate the patients")

    with pytest.raises(deepfid.ModelError, match="patients"):
        deepfid.infer(model_with(fail), X)


def afc_draws(model, gpu):
    with gpu:
        return deepfid.infer(model, X, "afc", 300, inverse="solver", keep=0.2, device="cuda").theta


def test_afc_sizes_its_chunks_by_free_memory_and_keeps_the_draws(monkeypatch):
    guess, sizes = Inverse.guess, []
    monkeypatch.setattr(Inverse, "guess", lambda *given: sizes.append(len(given[1])) or guess(*given))
    idle = afc_draws(model_with(len), PretendGPU(2**28))
    assert max(sizes) >= 2000
    sizes.clear()
    busy = afc_draws(model_with(len), PretendGPU(2**28, free=2**22))
    assert max(sizes) < 1000
    np.testing.assert_allclose(busy, idle, atol=1e-9)


def test_afc_halves_a_chunk_that_fails_and_keeps_the_draws():
    refused = []

    def limit(z):
        if on_gpu(z) and len(z) > 900:
            refused.append(len(z))
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")

    expected = afc_draws(model_with(len), PretendGPU())
    np.testing.assert_allclose(afc_draws(model_with(limit), PretendGPU()), expected, atol=1e-9)
    assert refused[:2] == [2000, 1000]


def test_a_batch_that_returns_to_the_cpu_has_the_seeds_numbers():
    rng, ones = np.random.default_rng(0), torch.ones(9, dtype=torch.float64)

    def work(part):
        values = ones[part] * torch.from_numpy(rng.random(9))[part]
        if on_gpu(values) and len(values) == 9:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return [values]

    with PretendGPU(), offload.large_batches_on("cuda"):
        (values,) = offload.offloaded(work, offload.LARGE, 1e-9, rng)
    assert values.tolist() == np.random.default_rng(0).random(9).tolist()
