"""Large batches of the exact method and of calibration, on a pretend GPU and on any real one."""

import logging

import numpy as np
import pytest
import torch
from pretend_gpu import PretendGPU, on_gpu
from torch.distributions import Normal

import deepfid
from deepfid.models import offload
from deepfid.models.builtin import BOD_OBSERVED, bod
from deepfid.models.offload import large_batches_on, offloaded

RNG = np.random.default_rng(0)
X = np.linspace(0.2, 5, 12)
ROWS = {
    "x": X,
    "y": 10 * X / (1 + X) + RNG.normal(0, 0.3, 12),
    "n": RNG.poisson(np.exp(1 + 0.3 * X)),
    "g": list("abcd") * 3,
}


def in_numpy(**options):
    model = deepfid.Model(
        lambda z, k: np.exp(-k * X) + 0.1 * np.asarray(z), Normal(0.0, 1.0).expand([12]), {"k": 1.0}
    )
    return deepfid.infer(model, np.exp(-X) + 0.1 * np.sin(9 * X), **options)


FITS = {
    "regression": lambda **own: deepfid.fit_curve("y ~ a*x/(k + x)", ROWS, {"a": 9, "k": 1}, **own),
    "counts": lambda **own: deepfid.fit_curve(
        "n ~ exp(a + b*x)", ROWS, {"a": 1, "b": 0.2}, noise="poisson", **own
    ),
    "simulator": lambda **own: deepfid.infer(bod(), BOD_OBSERVED, **own),
    "numpy": in_numpy,
}


@pytest.fixture(autouse=True)
def small_batches_count_as_large(monkeypatch, caplog):
    monkeypatch.setattr(offload, "LARGE", 1000)
    caplog.set_level(logging.INFO, offload.__name__)


@pytest.mark.parametrize("calibrate", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", FITS)
def test_a_seed_gives_the_same_intervals_on_both_devices(any_gpu, case, calibrate, caplog):
    options = {"draws": 300, "calibrate": calibrate}
    here = FITS[case](device="cpu", **options)
    with any_gpu:
        there = FITS[case](device="cuda", **options)
        ends = there.summary()[["lower", "upper"]].to_numpy()
    assert "This work runs on the CPU" not in caplog.text
    assert not isinstance(any_gpu, PretendGPU) or any_gpu.calls.total() > 50
    # The draws are the same, but for one that rounding may put in another's place.
    gaps = np.abs(ends - here.summary()[["lower", "upper"]].to_numpy())
    assert (gaps < 0.02 * np.diff(ends)).all() and list(there.calibrated) == list(here.calibrated)


@pytest.mark.slow
def test_calibration_takes_back_only_the_roots_of_its_refits():
    with PretendGPU() as gpu:
        FITS["regression"](draws=300, calibrate=False, device="cuda")
        sampling = sum(gpu.downloads)
        gpu.reset()
        fit = FITS["regression"](draws=300, calibrate=True, device="cuda")
    refits = sum(curve.refits for curve in fit.calibrated.values())
    assert 2 * refits <= sum(gpu.downloads) - sampling < len(X) * refits


def test_a_study_follows_the_device():
    with PretendGPU() as gpu:
        there = deepfid.coverage(bod(), {"t1": 0.9, "t2": 0.1}, 5, draws=200, calibrate=False, device="cuda")
        assert gpu.calls
        gpu.reset()
        here = deepfid.coverage(bod(), {"t1": 0.9, "t2": 0.1}, 5, draws=200, calibrate=False, device="cpu")
    assert not gpu.calls and there["coverage"].equals(here["coverage"])


def test_a_small_batch_stays_on_the_cpu():
    with PretendGPU() as gpu, large_batches_on("cuda"):
        offloaded(lambda part: [torch.ones(9)[part]], 999, 0.0)
    assert not gpu.calls


@pytest.mark.parametrize("fault", ["differs", "fails"])
def test_work_that_goes_wrong_on_the_device_is_done_on_the_cpu(fault, caplog):
    values, tries = torch.arange(9.0), []

    def work(part):
        found = values[part] * 2
        if on_gpu(found):
            tries.append(part)
            if fault == "fails":
                raise RuntimeError("out of memory")
            found += 1
        return [found]

    with PretendGPU(), large_batches_on("cuda"):
        results = [offloaded(work, 1e6, 0.01)[0] for _ in range(2)]
    assert all(torch.equal(own, 2 * values) for own in results) and len(tries) == 1
    assert caplog.text.count("This work runs on the CPU") == 1
