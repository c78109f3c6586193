"""A user's own summary network, in place of ours."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import torch
from blackboxes import SMALL, ends, shift
from pretend_gpu import PretendGPU, on_gpu
from summaries import FirstOnly, Logged, Narrow, Pooled

import deepfid
from deepfid import Estimator, InputError, Learning, ModelError
from deepfid.base import workers

X = [0.1, 1.9, 0.6, 1.4]
EXACT = np.array([1 - 0.822, 1 + 0.822])
TOLERANCE = 0.15  # three standard errors of an end, from a calibration that is worth 500 simulations
OWN = replace(SMALL, network=partial(Pooled, width=12))


@cache
def small_fit():
    return deepfid.infer(shift(), X, draws=200, learning=OWN)


@pytest.mark.slow
def test_the_interval_is_as_short_as_the_summary_allows():
    whole, first = (
        deepfid.infer(shift(), X, draws=200, learning=Learning(8000, network=network, epochs=8))
        for network in (Pooled, FirstOnly)
    )
    assert whole.diagnostics["network"] == "Pooled" and whole.warnings == []
    assert np.abs(ends(whole) - EXACT).max() < TOLERANCE < np.abs(ends(first) - EXACT).max()
    assert np.abs(ends(first) - X[0] - np.array([-1.645, 1.645])).max() < 2 * TOLERANCE


@pytest.mark.slow
def test_the_seed_alone_decides_the_training_and_a_store_resumes_it(tmp_path):
    torch.manual_seed(1)
    state, model = torch.get_rng_state(), shift()
    first = deepfid.learn(shift(), replace(OWN, store=tmp_path))
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(2)
    again = deepfid.learn(model, replace(OWN, store=tmp_path))
    assert repr(again) == repr(first) and again.record["reused"] == 2000
    assert repr(deepfid.learn(model, replace(OWN, store=tmp_path, network=Pooled))) != repr(first)


def test_an_answer_depends_on_neither_chance_nor_the_other_data_sets():
    estimator, data = small_fit().estimator, torch.tensor([X, [3, 4, 5, 6], X], dtype=torch.float64)
    together, alone = (estimator.estimate(shift(), x)[0].first.centre for x in (data, data[:1]))
    assert torch.allclose(together[[0, 2]], alone, atol=1e-5) and together[1] > alone + 1


@pytest.mark.parametrize(
    ("network", "message"), [(Narrow, r"Narrow returned shape \(7, 3\).*\(7, 32\)"), (Logged, "NaN")]
)
def test_a_faulty_network_is_refused_before_any_training(network, message):
    epochs = []
    with pytest.raises(ModelError, match=message):
        deepfid.learn(shift(), replace(SMALL, network=network), monitor=epochs.append)
    assert not epochs


def test_a_wrong_shape_costs_no_simulations_and_a_built_network_is_refused():
    model = shift()
    with pytest.raises(ModelError, match="observations=4"):
        deepfid.learn(model, replace(SMALL, network=Narrow))
    assert model.calls < 100
    with pytest.raises(InputError, match="network=Net"):
        Learning(network=Pooled(4, 32))


def test_an_estimator_loads_with_its_class_and_no_other(tmp_path):
    path = small_fit().estimator.save(tmp_path / "estimator.safetensors")
    loaded = Estimator.load(path, network=Pooled)
    assert np.array_equal(ends(deepfid.infer(shift(), X, draws=200, estimator=loaded)), ends(small_fit()))
    for wrong in (None, FirstOnly):
        with pytest.raises(InputError, match="network=Pooled"):
            Estimator.load(path, network=wrong)


def test_a_fit_opens_without_the_class_and_can_be_saved_again(tmp_path):
    fit = small_fit()
    bare = deepfid.load(fit.save(tmp_path / "fit.safetensors"), shift())
    assert bare.summary(0.8).equals(fit.summary(0.8))
    for needs_network in (lambda: bare.derive(twice="2*mu"), lambda: bare.check_coverage(5)):
        with pytest.raises(InputError, match=r"deepfid.load\(path, model, network=Pooled\)"):
            needs_network()
    whole = deepfid.load(bare.save(tmp_path / "again.safetensors"), shift(), network=Pooled)
    assert np.allclose(ends(whole.derive(twice="2*mu"))[1], 2 * ends(fit)[0], atol=0.05)


def test_a_fit_of_the_third_format_still_opens():
    path = Path(__file__).parents[2] / "samples" / "fit-3-estimator.safetensors"
    fit = deepfid.load(path, shift(), network=Pooled)
    again = deepfid.infer(shift(), X, draws=200, estimator=fit.estimator)
    assert np.allclose(ends(again), ends(deepfid.load(path)), atol=1e-3)


@pytest.mark.slow
def test_workers_change_no_study(monkeypatch):
    monkeypatch.setattr(workers, "WORTH_SPREADING_SECONDS", 0)
    alone, spread = (small_fit().check_coverage(300, draws=100, workers=count).table() for count in (1, 2))
    assert alone.equals(spread) and 0.84 < alone["coverage"].item() < 0.96


@pytest.mark.slow
def test_it_trains_on_the_device_and_ends_on_the_cpu():
    with PretendGPU() as gpu:
        there = deepfid.learn(shift(), OWN, device="cuda")
    assert gpu.calls["batch_norm"] > 100 and not any(map(on_gpu, there.network.state_dict().values()))
