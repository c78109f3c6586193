"""A user's network class: its seed, its checks, its fingerprint, and loading its weights."""

import json
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from pretend_gpu import GPU
from torch import nn

from deepfid import InputError, ModelError
from deepfid.fae.networks.fingerprint import fingerprint
from deepfid.fae.networks.user import Interface, UserNetwork, check_class

INTERFACE = Interface("network", {"observations": 5, "features": 3}, {"x": 5}, 3)
X = torch.from_numpy(np.random.default_rng(0).standard_normal((16, 5))).float()


class Net(nn.Module):
    def __init__(self, observations, features, width=8, last=None):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(observations, width), nn.BatchNorm1d(width), nn.Dropout(0.5), nn.LazyLinear(features)
        )
        self.last = last or (lambda outputs: outputs)

    def forward(self, x):
        return self.last(self.layers(x))


def built(network_class=Net, seed=0):
    return UserNetwork(network_class, INTERFACE, np.random.default_rng(seed))


def test_the_seed_alone_decides_the_first_weights_and_a_check_changes_nothing():
    state = torch.get_rng_state()
    first, again, other = built(), built(), built(seed=1)
    first.check(X)
    assert torch.equal(first(X), again(X)) and not torch.equal(first(X), other(X))
    assert torch.equal(state, torch.get_rng_state())


def test_a_network_is_checked_and_recorded_on_the_gpu(any_gpu):
    network = built()
    with any_gpu:
        network.to(GPU).check(X.to(GPU))
        record = network.record()
    assert record == built().record()


@pytest.mark.parametrize(
    ("last", "message"),
    [
        (lambda y: y[:, 0], r"returned shape \(7,\) for N = 7; expected shape \(7, 3\)"),
        (lambda y: (y, y), "returned a tuple"),
        (lambda y: y @ y, r"raised RuntimeError at line \d+ of test_user.py.*takes x \(N, 5\)"),
        (torch.log, "NaN or infinity before any training"),
        (lambda y: (0 * y).sqrt(), "gradient that is NaN"),
        (torch.Tensor.detach, "no weights that its output depends on"),
        (lambda y: y - y.mean(0), "depends on the others"),
        (nn.functional.dropout, "random in eval mode"),
    ],
)
def test_a_fault_is_named_before_training(last, message):
    with pytest.raises(ModelError, match=message):
        built(partial(Net, last=last)).check(X)


def test_what_is_not_a_network_class_is_refused():
    with pytest.raises(InputError, match="instance of Net"):
        check_class("network", Net(5, 3))
    with pytest.raises(ModelError, match=r"unexpected keyword.*built with observations=5, features=3"):
        built(nn.Linear)
    with pytest.raises(ModelError, match="gives a dict"):
        built(dict)


def test_loading_takes_the_class_alone_and_refuses_none_or_another():
    network = built(partial(Net, width=4))
    stored = json.loads(json.dumps(network.record())), network.state_dict()
    assert torch.equal(UserNetwork.restored(Net, *stored)(X), network(X))
    for other, message in [
        (None, r"no code.*network=Net"),
        (partial(Net, width=5), "do not fit"),
        (partial(Net, last=torch.relu), "does not give what Net gave"),
    ]:
        with pytest.raises(InputError, match=message):
            UserNetwork.restored(other, *stored)


SOURCE = """
import torch
from torch import nn
SLOPE, KINDS, ACT = 0.1, {"a", "b", "c"}, nn.LeakyReLU(0.3)
def bend(x, power=2):
    return x**power
class Base(nn.Module):
    gain = 1.5
class Net(Base):
    @torch.enable_grad()
    def forward(self, x):
        return [ACT(torch.tanh(bend(v))) * SLOPE for v in x if v not in KINDS]
"""


def fingerprint_of(source):
    exec(source, defined := {"__name__": "notebook"})
    return fingerprint(defined["Net"])


@pytest.mark.parametrize(
    "edit",
    [
        ("tanh", "relu"),
        ("0.1", "0.2"),
        ("=2", "=3"),
        ("x**", "x*"),
        ("1.5", "2.5"),
        ("0.3", "0.4"),
        ('"c"', '"d"'),
    ],
)
def test_an_edit_to_anything_that_the_class_uses_changes_its_fingerprint(edit):
    assert fingerprint_of(SOURCE.replace(*edit)) != fingerprint_of(SOURCE)


def test_comments_do_not_change_a_fingerprint_but_arguments_do():
    assert fingerprint_of(f"# A note.\n\n{SOURCE}\nUNUSED = 1") == fingerprint_of(SOURCE)
    assert (
        len({fingerprint(Net), fingerprint(partial(Net, width=4)), fingerprint(partial(Net, width=5))}) == 3
    )


@pytest.mark.slow
def test_another_process_finds_the_same_fingerprint():
    script = f"{SOURCE}\nfrom deepfid.fae.networks.fingerprint import fingerprint\nprint(fingerprint(Net))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert done.stdout.strip() == fingerprint_of(SOURCE), done.stderr
