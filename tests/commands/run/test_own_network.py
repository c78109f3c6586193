"""`deepfid run` with a user's own encoder and loss, and the gap to the exact distribution that it logs."""

import pandas as pd
import pytest
from hydra_runs import ROOT, TINY, deepfid
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from deepfid import InputError, ModelError, read_run
from deepfid.commands.run.config import compose_config
from deepfid.commands.run.inputs import read_inputs
from deepfid.commands.run.steps import find_encoder, run_key

CODE = """
import torch
from torch import nn

class Net(nn.Module):
    def __init__(self, observations, noise, parameters, depth=1):
        super().__init__()
        hidden = [nn.Sequential(nn.LazyLinear(8), nn.Tanh()) for _ in range(depth)]
        self.layers = nn.Sequential(*hidden, nn.Linear(8, parameters))

    def forward(self, x, z):
        return self.layers(torch.cat([x, z], 1))

class Summary(nn.Linear):
    def __init__(self, observations, features, bias=True):
        super().__init__(observations, features, bias)

def terms(x, x_hat, theta, theta_hat, power=2):
    return {"misfit": (x - x_hat).abs().pow(power).mean()}
"""
BRIEF = ("training.simulations=200", "training.epochs=1", "training.focus_steps=10")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "my_nets.py").write_text(CODE)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def trained(*words):
    config = compose_config([*words, *BRIEF])
    return find_encoder(config, read_inputs(config))


@pytest.mark.parametrize(
    "words",
    [
        ("encoder=file", "encoder.file=my_nets.py:Net", "loss=file", "loss.file=my_nets.py:terms"),
        ("encoder=file", "+encoder._target_=my_nets.Net", "loss=file", "+loss._target_=my_nets.terms"),
        ("+encoder._target_=my_nets.Net", "+loss._target_=my_nets.terms"),
    ],
)
def test_a_file_or_a_target_names_the_code_and_further_keys_are_its_arguments(folder, words):
    fae = trained(*words, "+encoder.depth=3", "+loss.power=1")
    assert len(fae.encoder.network.module.layers) == 4 and "misfit/training" in fae.history[0]
    assert fae.history != trained(*words, "+encoder.depth=3").history


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["encoder=file"], "Give encoder.file=net.py:Net"),
        (["encoder=file", "encoder.file=absent.py:Net"], "There is no encoder file"),
        (["encoder=file", "encoder.file=my_nets.py:Nett"], "Did you mean 'Net'"),
        (["encoder=file", "encoder.file=my_nets.py:Net", "+encoder.dept=2"], "Did you mean 'depth'"),
        (["loss=file", "+loss._target_=my_nets.absent"], "Importing loss._target_ my_nets.absent raised"),
        (["training.focus=sometimes"], "auto, true or false"),
    ],
)
def test_a_mistake_is_named(folder, words, message):
    with pytest.raises((InputError, ModelError), match=message):
        compose_config(words)


def test_a_summary_network_is_named_in_the_same_way(folder):
    words = ["+learning.network.file=my_nets.py:Summary", "+learning.network.bias=false"]
    network = compose_config(words).learning.network(observations=3, features=2)
    assert network.bias is None and network.weight.shape == (2, 3)


def test_an_edit_makes_another_run(folder):
    def key():
        config = compose_config(["encoder=file", "encoder.file=my_nets.py:Net"])
        return run_key(config, read_inputs(config))

    before = key()
    assert key() == before
    (folder / "my_nets.py").write_text(CODE.replace("Tanh", "SiLU"))
    assert key() != before


@pytest.mark.slow
def test_a_run_logs_its_terms_and_its_gap_and_its_encoder_loads_with_the_class(folder, capsys):
    own = ("encoder=file", "encoder.file=my_nets.py:Net", "loss=file", "loss.file=my_nets.py:terms")
    words = (*own, "afc.refine=0", "methods=[no_afc,exact]", *TINY, *BRIEF)
    assert deepfid(folder, "run", *words, "out=first") == 0
    log = EventAccumulator(str(folder / "first" / "tensorboard")).Reload()
    assert log.Scalars("loss_misfit/validation") and log.Scalars("loss_focus/validation")
    samples = pd.read_csv(folder / "first" / "samples.csv").groupby("method")["t1"]
    gap = stats.ks_2samp(samples.get_group("no_afc"), samples.get_group("exact")).statistic
    assert log.Scalars("gap_to_exact/no_afc/t1")[0].value == pytest.approx(gap, rel=1e-5)
    load = "training.load=first/encoder.safetensors"
    assert deepfid(folder, "run", *words, load, "cache=null", "out=second") == 0
    assert read_run(folder / "second").summary.equals(read_run(folder / "first").summary)
    assert deepfid(folder, "run", load, "out=third") == 2 and "encoder.file=" in capsys.readouterr().err


@pytest.mark.slow
def test_the_attention_example_sweeps_against_ours_and_collect_plots_the_gaps(tmp_path):
    words = ("-m", "encoder=attention,dense,set", "afc.refine=0", "methods=[no_afc]", "cache=null")
    assert deepfid(ROOT, "run", *words, *TINY, *BRIEF, f"out={tmp_path}") == 0
    assert deepfid(tmp_path, "collect", ".") == 0
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert set(table["encoder"]) == {"attention", "dense", "set"} and table["gap"].between(0.01, 1).all()
