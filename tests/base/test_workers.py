"""Simulators that cannot be sent to other processes, and clusters."""

import ctypes
import ctypes.util
import warnings

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import deepfid
from deepfid.base import workers

NOISE = Normal(0.0, 1.0).expand([3])


def with_ctypes():
    absolute = ctypes.CDLL(ctypes.util.find_library("m")).fabs
    absolute.restype, absolute.argtypes = ctypes.c_double, [ctypes.c_double]
    return lambda z, mu: mu + absolute(-2.0) * z


def with_a_pointer():
    scale = ctypes.pointer(ctypes.c_double(2.0))
    return lambda z, mu: mu + scale[0] * z


def shifted(z, mu):
    return mu + z


def with_torchscript():
    with warnings.catch_warnings(action="ignore"):
        compiled = torch.jit.script(shifted)
    return lambda z, mu: compiled(z, mu)


def study(simulate, where):
    model = deepfid.Model(simulate, NOISE, {"mu": 0.0})
    return deepfid.coverage(model, [{"mu": 0.0}, {"mu": 1.0}, {"mu": 2.0}], 2, draws=200, workers=where)


@pytest.mark.parametrize("build", [with_ctypes, with_a_pointer, with_torchscript])
def test_compiled_code_that_cannot_be_sent_is_refused_with_a_remedy(build, monkeypatch):
    monkeypatch.setattr(workers, "WORTH_SPREADING_SECONDS", 0)
    with pytest.raises(deepfid.InputError, match=r"cannot be sent.*ctypes.*TorchScript.*workers=1"):
        study(build(), 2)
    assert len(study(build(), 1)) == 3


@pytest.mark.slow
def test_a_cluster_serves_as_its_client_does(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        assert study(lambda z, mu: mu + z, cluster).equals(study(lambda z, mu: mu + z, 1))
        table = {"y": np.arange(8.0) ** 2, "g": [1, 2] * 4}
        assert len(deepfid.fit_curve("y ~ a", table, draws=200, by="g", workers=cluster)) == 2
        for build in (with_ctypes, with_torchscript):
            with pytest.raises(deepfid.InputError, match="cannot be sent"):
                study(build(), cluster)
    with pytest.raises(deepfid.InputError, match="No Dask scheduler"):
        study(shifted, cluster)
