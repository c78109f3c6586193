"""A study that is spread out, interrupted, or meets a data set that it cannot answer."""

import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from support import codes
from torch.distributions import Normal

from deepfid.base import workers
from deepfid.base.errors import InputError, SamplingError
from deepfid.models.model import Model
from deepfid.models.parameter import Parameter
from deepfid.results.studies import blocks
from deepfid.results.studies.coverage import coverage, run_study

TRUTH = {"mu": 0.0, "sigma": 1.0}
STUDY = {"truth": TRUTH, "datasets": 210, "method": "exact", "draws": 100}


def sample_model(on_call=lambda: None):
    """A normal sample whose simulator, a lambda, first calls `on_call`."""
    parameters = {"mu": Parameter(0.0), "sigma": Parameter(1.0, lower=0)}
    return Model(lambda z, mu, sigma: on_call() or mu + sigma * z, Normal(0.0, 1.0).expand([4]), parameters)


def stored(folder):
    return list(Path(folder).rglob("*.safetensors"))


def assert_same_bits(study, other):
    assert study.table().equals(other.table())
    assert study.warnings == other.warnings
    assert np.array_equal(study.records["exact"][0].grid, other.records["exact"][0].grid)


@pytest.fixture(scope="module")
def uninterrupted():
    return run_study(sample_model(), **STUDY)


@pytest.mark.slow
def test_seeds_one_and_two_workers_give_the_same_study(uninterrupted, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "WORTH_SPREADING_SECONDS", 0)
    model = sample_model(lambda: (tmp_path / str(os.getpid())).touch())
    assert_same_bits(run_study(model, **STUDY, workers=2), uninterrupted)
    assert len(list(tmp_path.iterdir())) > 1


def test_a_short_study_starts_no_processes(monkeypatch):
    monkeypatch.setattr(workers, "_in_processes", None)
    assert list(workers.spread(abs, [-1, -2, -3], 2)) == [1, 2, 3]


def test_a_simulator_that_cannot_be_sent_is_named(monkeypatch):
    monkeypatch.setattr(workers, "WORTH_SPREADING_SECONDS", 0)
    lock = threading.Lock()
    with pytest.raises(InputError, match="workers=1"):
        coverage(sample_model(lambda: lock.locked()), **STUDY, workers=2)


def run_until_killed(cache):
    def die_after_two_blocks():
        if len(stored(cache)) >= 2:
            os.kill(os.getpid(), signal.SIGKILL)

    run_study(sample_model(die_after_two_blocks), **STUDY, cache=cache)


@pytest.mark.slow
def test_saved_state_a_killed_study_resumes_to_the_same_output(uninterrupted, tmp_path):
    script = f"import sys, {__spec__.name} as test; test.run_until_killed(sys.argv[1])"
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    killed = subprocess.run([sys.executable, "-c", script, tmp_path], env=environment, timeout=300)
    assert killed.returncode == -signal.SIGKILL
    survivors = {path: path.stat().st_ino for path in stored(tmp_path)}
    assert_same_bits(run_study(sample_model(), **STUDY, cache=tmp_path), uninterrupted)
    assert (len(survivors), len(stored(tmp_path))) == (2, 5)
    assert all(path.stat().st_ino == inode for path, inode in survivors.items())


@pytest.mark.slow
def test_seeds_a_dask_cluster_that_loses_a_worker_gives_the_same_study(uninterrupted, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, client_process = tmp_path / "killed", os.getpid()

    def die_once():
        if os.getpid() != client_process and any(tmp_path.rglob("*.safetensors")) and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        study = run_study(sample_model(die_once), **STUDY, workers=cluster.scheduler_address, cache=tmp_path)
        assert marker.exists()
        assert_same_bits(study, uninterrupted)
        with distributed.Client(cluster, set_as_default=False) as client:
            assert_same_bits(run_study(sample_model(lambda: None), **STUDY, workers=client), uninterrupted)
            assert client.status == "running"


def test_an_address_with_no_scheduler_is_an_error(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler"):
            list(workers.spread(abs, [1], f"tcp://127.0.0.1:{reserved.getsockname()[1]}"))


def test_unreachable_threshold_for_one_data_set_among_twenty(monkeypatch):
    simulate = blocks.simulate

    def with_a_hard_one(*arguments):
        data = simulate(*arguments)
        data[7] *= 1e7
        return data

    monkeypatch.setattr(blocks, "simulate", with_a_hard_one)
    study = run_study(sample_model(), TRUTH, datasets=20, method="afc", eps=0.5, draws=100)
    assert list(study.records["afc"][0].draws) == [100] * 7 + [0] + [100] * 12
    assert list(study.table()[["datasets", "short"]].iloc[0]) == [20, 1]
    assert "study-failed" in codes(study.warnings)


def test_unreachable_threshold_for_every_data_set_is_an_error():
    with pytest.raises(SamplingError, match="No data set"):
        coverage(sample_model(), TRUTH, datasets=3, method="afc", eps=1e-12, draws=100)
