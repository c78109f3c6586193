"""Training and AFC on a device other than the CPU, with meta tensors and with a pretend GPU.

`pytest -m gpu` repeats the tests of the draws on a real one.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from pretend_gpu import GPU, PretendGPU, on_gpu
from scipy import stats
from torch import distributions as td
from torch.distributions import Normal
from trainees import decay, quick, same_weights, simulated

from deepfid import FAE, InputError, Model, Parameter, infer, train
from deepfid.fae.random_source import RandomSource
from deepfid.fae.simulations import find_region, simulate
from deepfid.fae.training import make_objective, make_trainer
from deepfid.methods.afc.acceptance import Counts
from deepfid.methods.afc.inverse import Inverse
from deepfid.methods.afc.proposals import chunk_rows
from deepfid.methods.plan import Plan, make_plan
from deepfid.methods.settings import Settings
from deepfid.models.builtin import bod, laplace, nonlinear
from scripts.bench import gpu as benchmark

META = torch.device("meta")


@pytest.fixture
def gpu():
    return PretendGPU()


@pytest.mark.parametrize("encoder", ["dense", "average", "set"])
def test_a_training_step_stays_on_the_meta_device(encoder):
    model, recipe = decay(), quick(encoder=encoder)
    rows, _ = simulate(model, find_region(model, recipe, None), 40, np.random.default_rng(0))
    objective = make_objective([rows], recipe, META)
    terms = objective.terms(objective.batches(1)[0])
    make_trainer(objective).adam.step(terms.sum(), 0, 1)
    assert {tensor.device for tensor in [terms, *objective.encoder.state_dict().values()]} == {META}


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


def test_the_pretend_gpu_counts_waits_and_transfers(gpu):
    with gpu:
        there = torch.arange(5.0).to(GPU)
        (there * 2).sum().cumsum(0)
        assert not gpu.waits
        there[0].item(), bool(there[0]), there.nonzero(), there[there > 1], there.cpu()
        with pytest.raises(RuntimeError, match="generator"):
            torch.rand(2, device=GPU, generator=torch.Generator())
    assert gpu.waits == dict.fromkeys(["item", "__bool__", "nonzero", "mask", "cpu"], 1)
    assert (gpu.uploads, gpu.downloads) == ([5], [1, 5])


@pytest.mark.parametrize("encoder", ["dense", "set"])
def test_auto_trains_on_the_gpu_and_its_checkpoint_loads_on_the_cpu(gpu, tmp_path, encoder):
    with gpu:
        there = train(decay(), quick(encoder=encoder, checkpoints=tmp_path))
        assert there.device.type == "cuda"
        there = there.to("cpu")
    assert gpu.calls["linear"] > 0
    loaded = FAE.load(next(tmp_path.glob("*.safetensors")))
    assert not any(map(on_gpu, loaded.encoder.state_dict().values()))
    assert same_weights(loaded, there)


def test_training_simulations_are_made_on_the_gpu_and_an_epoch_waits_a_few_times(gpu):
    model, recipe = decay(), quick(simulations=2000)
    with gpu:
        rows, _ = simulate(model, find_region(model, recipe, None), 2000, np.random.default_rng(0), GPU)
        assert sum(gpu.uploads) + sum(gpu.downloads) < 500, "constants, and one trial of the simulator"
        assert on_gpu(rows.x) and on_gpu(rows.z) and on_gpu(rows.theta)
        trainer = make_trainer(make_objective([rows], recipe, GPU))
        trainer.run_epoch()
        gpu.reset()
        trainer.run_epoch()
    assert gpu.waits.total() <= 4 < len(rows) / recipe.batch


def normal_sample(size=6):
    """The summary makes the solver take differences."""
    return Model(
        lambda z, mu, sigma: mu + sigma * z,
        Normal(0.0, 1.0).expand([size]),
        {"mu": 0.0, "sigma": Parameter(1.0, lower=0)},
        summary=lambda x: torch.stack([x.mean(-1), x.std(-1), x.amax(-1)], -1),
    )


CASES = {
    "closed form": (lambda: laplace(8), {"keep": 0.1}),
    "screened": (bod, {"eps": 0.01, "training": quick(ranges=None, epochs=10), "refine": 4}),
    "solver": (nonlinear, {"keep": 0.5, "inverse": "solver"}),
    "summary": (normal_sample, {"keep": 0.1, "training": quick(ranges=None), "refine": 1}),
}


@cache
def planned(case):
    build, options = CASES[case]
    model = build()
    x = simulated(model)
    return model, x, make_plan(model, x, "afc", Settings(device="cpu", **options), 0).settings


def sample(case, device, seed=0, **changes):
    model, x, settings = planned(case)
    settings = replace(settings, device=device, fae=settings.fae and settings.fae.to(device), **changes)
    return Plan("afc", "", settings).sample(model, x, np.random.default_rng(seed))[0]


@pytest.mark.parametrize("case", CASES)
def test_afc_on_the_gpu_waits_at_most_once_a_chunk_and_brings_back_only_its_draws(case, monkeypatch):
    invert, chunks, parameters = Inverse.__call__, [], len(planned(case)[0].names)
    monkeypatch.setattr(Inverse, "__call__", lambda *given: chunks.append(1) or invert(*given))

    def costs(draws):
        chunks.clear()
        gpu.reset()
        assert len(sample(case, "cuda", draws=draws).values) == draws
        assert gpu.calls["randn"] and max(gpu.uploads) <= 256, "weights and constants go up, but no noise"
        return np.array([len(chunks), gpu.waits.total(), sum(gpu.downloads)])

    with PretendGPU(memory=2**25) as gpu:
        costs(1)  # The first run also checks the user's functions.
        pilot, whole = costs(1), costs(1500)
    more_chunks, more_waits, more_values = whole - pilot
    assert pilot[1] <= 10 and 1 <= more_waits <= more_chunks
    assert more_values <= 1500 * (parameters + 1) + len(Counts._fields) * more_waits


@pytest.mark.parametrize("case", ["closed form", "screened", "solver"])
def test_afc_on_the_gpu_has_the_distribution_of_the_cpu(any_gpu, case):
    here = sample(case, "cpu", draws=600)
    with any_gpu:
        there = sample(case, "cuda", draws=600, eps=here.diagnostics["eps"])
    assert (there.diagnostics["inverted"] < there.diagnostics["proposals"]) == (case == "screened")
    assert stats.ks_2samp(there.values, here.values).pvalue.min() > 1e-3
    assert stats.ks_2samp(there.values, here.values + 0.5 * here.values.std(0)).pvalue.min() < 1e-3


def test_a_seed_decides_the_draws_on_the_gpu(any_gpu):
    model, x, _ = planned("closed form")
    state = torch.get_rng_state()
    with any_gpu:
        first, again, other = (sample("closed form", "cuda", seed, draws=200).values for seed in (1, 1, 2))
        assert infer(model, x[0], "afc", 200).theta.shape == first.shape
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("noise", "law", "on_device"),
    [
        (td.Normal(1.0, 2.0).expand([2]), stats.norm(1, 2), True),
        (td.Laplace(0.0, 1.0).expand([2]), stats.laplace(), True),
        (td.LogNormal(0.0, 1.0).expand([2]), stats.lognorm(1), True),
        (td.Gumbel(0.0, 1.0).expand([2]), stats.gumbel_r(), True),
        (td.MultivariateNormal(torch.zeros(2), torch.tensor([[1, 1.0], [1, 4]])), stats.norm(0, 2), True),
        (td.StudentT(3.0).expand([2]), stats.t(3), False),
    ],
    ids=lambda value: type(value).__name__,
)
def test_noise_drawn_on_the_gpu_has_its_law(any_gpu, noise, law, on_device):
    model = Model(lambda z, mu: mu + z, [td.Uniform(0.0, 1.0), noise], {"mu": 0.0})
    with any_gpu:
        z = RandomSource(model, np.random.default_rng(0), GPU).noise(4000).cpu().numpy()
    assert min(stats.kstest(z[:, 0], "uniform").pvalue, stats.kstest(z[:, 2], law.cdf).pvalue) > 1e-3
    assert stats.kstest(1.4 * z[:, 2], law.cdf).pvalue < 1e-3
    if isinstance(any_gpu, PretendGPU):
        assert (max(any_gpu.uploads) < 4000) == on_device


@pytest.mark.parametrize("sign", [1, -1])
def test_noise_on_the_gpu_is_ordered_to_make_sorted_data(gpu, sign):
    model = Model(lambda z, mu: mu + sign * z, Normal(0.0, 1.0).expand([5]), {"mu": 0.0})
    with gpu:
        z = RandomSource(model, np.random.default_rng(0), GPU).noise(50).cpu()
    assert (model(z, model.space.start).diff() > 0).all()


def test_chunks_grow_with_the_memory_of_the_gpu():
    model, rows = laplace(8), []
    for memory in (2**30, 2**34):
        with PretendGPU(memory):
            inverse = Inverse(model, simulated(model).to(GPU), "closed", None, 0, np.random.default_rng(0))
            rows.append(chunk_rows(inverse))
    assert rows[1] / rows[0] == pytest.approx(16, rel=1e-4)


def test_cuda_without_a_gpu_is_refused_before_any_simulation(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    model = decay()
    with pytest.raises(InputError, match="finds 0 CUDA devices"):
        train(model, quick(), device="cuda")
    assert model.calls == 0


def test_the_gpu_benchmark_compares_both_devices(gpu):
    with gpu:
        row = benchmark.compare(laplace(8), [0.0, 1.0], Settings(draws=200, eps=1.5), datasets=2)
    assert row["model"] == "laplace" and gpu.calls["randn"]
