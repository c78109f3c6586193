"""The budget of simulations: kept to, kept on disk, and the same from any worker."""

import shutil
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from blackboxes import SMALL, shift
from pretend_gpu import PretendGPU, on_gpu

import deepfid
from deepfid import Learning, Model, ModelError
from deepfid.base import workers
from deepfid.fae.estimator import training
from deepfid.fae.estimator.bank import Bank

THETA = torch.linspace(-1, 1, 200, dtype=torch.float64)[:, None]
TRIALS = 40  # the probe's and the fingerprint's calls, which come on top of the budget


def simulated(model, seed=0, **settings):
    bank = Bank(model, Learning(**settings), seed, False)
    return bank.simulate(1, THETA), bank.reused


def test_only_the_same_simulator_and_seed_reuse_the_store(tmp_path):
    first, _ = simulated(shift(), store=tmp_path)
    next(tmp_path.rglob("*.safetensors")).write_bytes(b"cut short")
    again, reused = simulated(shift(), store=tmp_path)
    assert torch.equal(first, again) and reused == 150
    edited = Model(lambda rng, mu: rng.normal(mu, 2, 4), None, {"mu": 0.0})
    assert simulated(edited, store=tmp_path)[1] == simulated(shift(), 1, store=tmp_path)[1] == 0


def test_a_store_of_the_first_format_is_still_read(tmp_path):
    store = shutil.copytree(Path(__file__).parents[2] / "samples" / "simulations-1", tmp_path / "store")
    assert simulated(shift(), store=store)[1] == 50


def test_the_budget_is_kept_and_a_second_training_simulates_nothing(tmp_path):
    models, learning = (shift(), shift()), replace(SMALL, store=tmp_path)
    first, second = (deepfid.learn(model, learning) for model in models)
    assert 2000 <= models[0].calls <= 2000 + TRIALS and models[1].calls <= TRIALS
    assert repr(first) == repr(second) and second.record["reused"] == 2000


def test_a_simulation_calibrates_only_through_a_network_that_did_not_train_on_it(monkeypatch):
    seen, terms = defaultdict(set), training._LogDensity.terms

    def recording(self, batch):
        if self.network.training:
            for member, rows in enumerate(batch):
                seen[member].update(self.free[rows, 0].tolist())
        return terms(self, batch)

    monkeypatch.setattr(training._LogDensity, "terms", recording)
    # The data give mu away, so the test can tell which member read each simulation.
    model = Model(lambda rng, mu: mu + 0 * rng.random(1), None, {"mu": 0.0})
    estimator = deepfid.learn(model, replace(SMALL, epochs=1))
    readers = (estimator.network.read(estimator.free)[0] - estimator.outputs).norm(dim=2).argmin(0)
    pairs = zip(estimator.free[:, 0].tolist(), readers.tolist(), strict=True)
    assert not any(mu in seen[reader] for mu, reader in pairs)
    assert len(estimator.free) > 1990 and len(set().union(*seen.values())) > 1590


@pytest.mark.slow
def test_processes_and_a_cluster_make_the_same_simulations(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "WORTH_SPREADING_SECONDS", 0)
    alone, model = simulated(shift())[0], shift()
    assert torch.equal(simulated(model, workers=2)[0], alone) and model.calls < len(THETA)
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert torch.equal(simulated(shift(), workers=client)[0], alone)


@pytest.mark.slow
def test_training_follows_the_device_and_its_result_lives_on_the_cpu():
    with PretendGPU() as gpu:
        there = deepfid.learn(shift(), SMALL, device="cuda")
    assert gpu.calls["linear"] > 100 and not any(map(on_gpu, there.network.parameters()))
    assert torch.allclose(there.outputs, deepfid.learn(shift(), SMALL, device="cpu").outputs, atol=1e-3)


def test_failed_simulations_are_counted_and_too_many_are_an_error():
    def failing_below(least):
        return Model(
            lambda rng, mu: rng.normal(mu, 1, 4) if mu >= least else np.full(4, np.nan), None, {"mu": 0.0}
        )

    assert [doubt.code for doubt in deepfid.learn(failing_below(-2), SMALL).doubts] == ["invalid-proposals"]
    with pytest.raises(ModelError, match="1,600 of 1,600"):
        deepfid.learn(failing_below(0), replace(SMALL, ranges={"mu": (-2, -1)}))
