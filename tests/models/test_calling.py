"""However deepfid calls a user's function, it gives what the plain call gives."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from pretend_gpu import GPU, PretendGPU, on_gpu
from scipy import stats
from support import PROBABILITIES, mismatch
from torch.distributions import Normal

from deepfid import Model, ModelError, Parameter, infer
from deepfid.fae.inputs import read
from deepfid.models import calling

NOISE = Normal(0.0, 1.0).expand([4])
STEP = torch.tensor([0.0, 0.0, 2.0, 2.0], dtype=torch.float64)
Z = torch.from_numpy(np.random.default_rng(0).normal(size=(9, 4)))
MU = torch.linspace(-1, 3, 9, dtype=torch.float64)[:, None]
SCRATCH = torch.zeros(4)
SCRATCH_END = SCRATCH[2:]


def by_item(z, mu):
    step = torch.tensor([0.0] * 4)
    step[2:] = 2.0
    return mu + step + z


def by_view(z, mu):
    step = torch.zeros(2, 2)
    step.T[:, 1].add_(2)
    return mu + step.flatten() + z


def by_augmenting(z, mu):
    step = torch.zeros(4)
    end = step[2:]
    end += 2
    return mu + step + z


def by_out(z, mu):
    step = torch.empty(0)
    torch.mul(torch.arange(4) // 2, 2.0, out=step)
    return mu + step + z


def by_column(z, mu):
    x = torch.zeros(len(z), 4)
    for t in range(4):
        x[:, t] = mu[:, 0] + STEP[t] + z[:, t]
    return x


def by_closed_over_views(z, mu):
    SCRATCH.zero_()
    SCRATCH_END.fill_(2)
    x = mu + SCRATCH + z
    SCRATCH.fill_(7)
    return x


def by_shape(z, mu):
    step = torch.tensor([0.0, 0.0, 2.0, 2.0])
    step.unsqueeze_(0)
    return mu + step[0] + z


def by_numpy_alias(z, mu):
    """No torch mode sees this write, so only the comparison with the plain call can save it."""
    values = np.zeros(4, np.float32)
    step = torch.from_numpy(values)
    x = mu + z + step
    values[2:] = 2
    return x + step


def promoted(simulate):
    return lambda z, mu: simulate(z @ torch.eye(4), mu)


@pytest.mark.parametrize("device", ["cpu", GPU], ids=str)
@pytest.mark.parametrize("wrap", [lambda simulate: simulate, promoted], ids=["plain", "promoted"])
@pytest.mark.parametrize(
    "simulate",
    [by_item, by_view, by_augmenting, by_out, by_column, by_closed_over_views, by_shape, by_numpy_alias],
)
def test_writes_in_place_are_kept(simulate, wrap, device):
    model, gpu = Model(wrap(simulate), NOISE, {"mu": 1.0}), PretendGPU()
    with gpu:
        mu = MU.clone().to(device)
        model(Z.to(device), mu)
        gpu.calls.clear()
        x = model(Z.to(device), mu.requires_grad_())
        ran_there = gpu.calls["add"] > 0
        assert on_gpu(x) == (device == GPU)
        (slopes,) = torch.autograd.grad(x.sum(), mu)
    np.testing.assert_allclose(x.detach(), MU + STEP + Z, atol=1e-6)
    assert slopes.tolist() == [[4]] * len(Z)
    assert ran_there == (device == GPU and simulate is not by_numpy_alias)


def test_the_interval_of_a_promoted_simulator_that_writes_in_place():
    x = np.array([0.4, -0.3, 2.9, 1.8])
    fit = infer(Model(promoted(by_item), NOISE, {"mu": 1.0}), x)
    assert mismatch(fit.samples, {"mu": stats.norm.ppf(PROBABILITIES, x.mean() - 1, 0.5)}) < 1


@pytest.mark.parametrize("device", ["cpu", GPU], ids=str)
def test_the_comparison_with_the_plain_call_catches_a_faulty_placement(monkeypatch, device):
    def copy(self, value):
        if isinstance(value, tuple):
            return tuple(copy(self, item) for item in value)
        if not isinstance(value, torch.Tensor):
            return value
        return value.to(self.device, torch.float64 if value.is_floating_point() else value.dtype)

    monkeypatch.setattr(calling.Placement, "_place", copy)
    model = Model(promoted(by_item) if device == "cpu" else by_item, NOISE, {"mu": 1.0})
    with PretendGPU():
        x = model(Z.to(device), MU.to(device))
    np.testing.assert_allclose(x, MU + STEP + Z, atol=1e-6)


def test_promotion_is_kept_where_float32_itself_is_the_cause_of_a_difference():
    model = Model(lambda z, mu: (mu - 3000).sin() + z @ torch.eye(4), NOISE, {"mu": 3000.0})
    np.testing.assert_allclose(model(Z, MU + 3000), MU.sin() + Z, atol=1e-10)


def test_a_table_filled_on_the_first_call_stays_filled():
    table, filled = torch.zeros(4), []

    def simulate(z, mu):
        mixed = z @ torch.eye(4)
        if not filled:
            filled.append(table[2:].fill_(2))
        return mu + table + mixed

    np.testing.assert_allclose(Model(simulate, NOISE, {"mu": 1.0})(Z, MU), MU + STEP + Z)


@pytest.mark.parametrize("wrap", [lambda simulate: simulate, promoted], ids=["plain", "promoted"])
def test_a_result_outlives_the_buffer_that_it_was_returned_in(wrap):
    buffer = torch.zeros(1000, 4, dtype=torch.float64)

    def simulate(z, mu):
        buffer[: len(z)] = mu + z
        return buffer[: len(z)]

    model = Model(wrap(simulate), NOISE, {"mu": 1.0})
    first, second = model(Z, MU), model(Z, MU + 1)
    np.testing.assert_allclose(second - first, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("number", [float, torch.Tensor.item, lambda value: value])
def test_numbers_taken_out_of_tensors_give_one_style_every_time(number):
    def simulate(z, mu):
        return z.neg() + mu + torch.tensor([[number(value)] for value in mu[:, 0].exp()]).double() / 1000

    for _ in range(2):
        model = Model(simulate, NOISE, {"mu": 1.0})
        assert model.structure.gradients != "automatic" and not model.simulator.differentiable


WEIGHTS = torch.tensor([1.0, 2.0, 3.0, 4.0], dtype=torch.float64)


def scaled_in_place(x):
    x *= WEIGHTS
    return x


def scaled_by_column(x):
    scaled = torch.empty(x.shape, dtype=x.dtype)
    for t in range(4):
        scaled[:, t] = x[:, t] * WEIGHTS[t]
    return scaled


@pytest.mark.parametrize("device", ["cpu", GPU], ids=str)
@pytest.mark.parametrize(
    "summary",
    [
        lambda x: x * WEIGHTS,
        lambda x: x @ WEIGHTS.float().diag(),
        lambda x: np.asarray(x) * [1, 2, 3, 4],
        lambda x: [math.fsum([value] * (t + 1)) for t, value in enumerate(x)],
        scaled_in_place,
        scaled_by_column,
    ],
    ids=["closed over", "float32", "numpy", "one data set", "in place", "by column"],
)
def test_a_summary_may_be_written_as_a_simulator_may(summary, device):
    model, x = Model(by_item, NOISE, {"mu": 1.0}, summary=summary), Z.clone()
    with PretendGPU():
        alone, together = model.summarise(x[0].to(device)), model.summarise(x.to(device))
    assert on_gpu(together) == (device == GPU) and torch.equal(x, Z)
    np.testing.assert_allclose(together, Z * WEIGHTS)
    np.testing.assert_allclose(alone, Z[0] * WEIGHTS)


def test_a_summary_of_one_data_set_is_not_run_along_the_batch():
    model = Model(by_item, NOISE, {"mu": 1.0}, summary=lambda x: np.sort(x)[::2])
    np.testing.assert_array_equal(model.summarise(Z[:1]), np.sort(Z[:1])[:, ::2])


def closing_over_tensors(calls):
    def summary(x):
        calls.append(on_gpu(x))
        return x * WEIGHTS

    def distance(first, second):
        calls.append(on_gpu(first))
        return ((first - second) / WEIGHTS).norm(dim=-1)

    def inverse(x, z):
        calls.append(on_gpu(x))
        return {"mu": (x - STEP - z).mean(-1)}

    return Model(by_item, NOISE, {"mu": 1.0}, summary=summary, distance=distance, inverse=inverse)


def test_once_settled_each_function_runs_once_a_call_and_on_the_device():
    calls = []
    model, gpu = closing_over_tensors(calls), PretendGPU()
    with gpu:
        x, z = (MU + STEP + Z).to(GPU), Z.to(GPU)
        for _ in range(2):
            calls.clear()
            gpu.calls.clear()
            gap, mu = model.gap(x, z), model.inverse(x, z)
    assert calls == [True] * 4 and not {"item", "__bool__", "allclose"} & set(gpu.calls)
    np.testing.assert_allclose(gap, (MU + STEP).norm(dim=-1))
    np.testing.assert_allclose(mu, MU, atol=1e-12)


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_afc_with_functions_that_close_over_tensors(monkeypatch, device):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    x = np.array([0.4, -0.3, 2.9, 1.8])
    with PretendGPU() if device == "cuda" else nullcontext():
        fit = infer(closing_over_tensors([]), x, "afc", keep=0.2, device=device)
    assert mismatch(fit.samples, {"mu": stats.norm.ppf(PROBABILITIES, x.mean() - 1, 0.5)}) < 1


def test_an_inverse_may_take_one_draw():
    def inverse(x, z):
        return tuple(np.polyfit(z, x, 1)[::-1])

    parameters = {"mu": 1.0, "sigma": Parameter(1.0, lower=0)}
    model = Model(lambda z, mu, sigma: mu + sigma * z, NOISE, parameters, inverse=inverse)
    np.testing.assert_allclose(model.inverse(MU + 2 * Z, Z), torch.cat([MU, 0 * MU + 2], 1), atol=1e-12)


@pytest.mark.parametrize(
    ("functions", "cause"),
    [
        ({"summary": lambda x: x + torch.rand_like(x)}, "summary function has hidden randomness"),
        ({"summary": lambda x: x - x.mean(0, keepdim=True)}, "summary function mixes the draws"),
        ({"distance": lambda first, second: first - second}, "4 values for each pair"),
    ],
)
def test_a_faulty_function_is_named(functions, cause):
    with pytest.raises(ModelError, match=cause):
        Model(by_item, NOISE, {"mu": 1.0}, **functions).gap(Z, Z[:1])


def test_a_design_and_constants_made_on_the_device():
    with PretendGPU():
        step = STEP.to(GPU)
        model = Model(lambda z, mu: mu + step + z, NOISE, {"mu": 1.0}, design=step)
        inputs = read(model, "set", model(Z, MU).to(GPU), Z.to(GPU))
    assert on_gpu(inputs) and not on_gpu(model.design)
    np.testing.assert_allclose(inputs, torch.stack([MU + STEP + Z, Z, STEP.expand_as(Z)], -1))
