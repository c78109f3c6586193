"""Bad input to `deepfid run`, and runs that are interrupted."""

import json
import time

import pytest
import torch
from hydra_runs import DECAY_DATA, DECAY_MODEL, TINY, TINY_TRAINING, deepfid, started
from support import codes

from deepfid import read_run

OWN = ("model=file", "model.file=decay.py:decay", "data.file=../données (1).csv")
BROKEN_MODELS = """
import torch
from torch.distributions import Normal
from deepfid import Model, Parameter

t, noise = torch.arange(10.0), Normal(0.0, 1.0).expand([10])
noisy = Model(lambda z, a: a + z + torch.randn_like(z), noise, {"a": 1.0})
padded = Model(lambda z, a: (a + z)[..., None], noise, {"a": 1.0})
invalid = Model(lambda z, a: (-a).sqrt() * t + z, noise, {"a": Parameter(1.0, lower=0)})
product = Model(lambda z, a, b: a * b * t + z, noise, {"a": 1.0, "b": 2.0})
shorter = Model(lambda z, a: a + z, Normal(0.0, 1.0).expand([9]), {"a": 1.0})

def reversed_bounds():
    return Model(lambda z, a: a + z, noise, {"a": Parameter(2, lower=3, upper=1)})

def raising():
    return 1 / 0
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "données (1).csv").write_text(DECAY_DATA)
    (tmp_path / "gap.csv").write_text(DECAY_DATA.replace("2.04", "<0.05"))
    (work := tmp_path / "work").mkdir()
    (work / "decay.py").write_text(DECAY_MODEL)
    (work / "broken.py").write_text(BROKEN_MODELS)
    return work


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["model=bood"], 2, "Did you mean 'bod'?"),
        (["afc.esp=0.1"], 2, "Did you mean afc.eps?"),
        (["+afc.esp=0.1"], 2, "Did you mean 'eps'?"),
        (["training.ranges.t1=[0,1]"], 2, "+training.ranges.t1="),
        (["afc.eps=0.1,0.2"], 2, "Add -m"),
        (["afc.eps = 1"], 2, "key=value with no spaces"),
        (["afc.eps=-1"], 2, "eps is -1"),
        (["afc.draws=1000000000"], 2, "from 1 to 1,000,000"),
        (["methods=[afk]"], 2, "Did you mean 'afc'?"),
        (["calibrate=t1"], 2, "'calibrate=[t1]'"),
        (["calibrate=[t1,ratoi]", "+derive.ratio=t1/t2"], 2, "Did you mean 'ratio'?"),
        (["study.level=90"], 2, "0.9 for 90%"),
        (["study.truths=[{t1:1}]"], 2, "No value is given for 't2'"),
        (["device=cuda"], 2, "0 CUDA devices"),
        (["model=laplace", "data.values=[1,2,3]"], 2, "Give model.size=3"),
        (["model=nonlinear_q3", "model.q=abc"], 2, "model.q is 'abc'"),
        (["training.load=decay.py"], 5, "not a deepfid encoder"),
        (["model=file"], 2, "model.file has no value"),
        ([*OWN, "data.file=null"], 2, "rows of the data file"),
        ([*OWN, "data.file=../gap.csv"], 2, "Line 5, column 'y'"),
        ([*OWN, "+model.sigm=1"], 2, "Did you mean 'sigma'?"),
        ([*OWN, "model.file=decay.py:decai"], 2, "Did you mean 'decay'?"),
        ([*OWN, "model.file=broken.py:noisy"], 3, "hidden randomness"),
        ([*OWN, "model.file=broken.py:padded"], 3, "expected (batch, m)"),
        ([*OWN, "model.file=broken.py:invalid"], 3, "invalid returns NaN"),
        ([*OWN, "model.file=broken.py:product"], 3, "a, b"),
        ([*OWN, "model.file=broken.py:shorter"], 2, "10 values, but the model shorter makes 9"),
        ([*OWN, "model.file=broken.py:reversed_bounds"], 2, "not below the upper bound"),
        ([*OWN, "model.file=broken.py:raising"], 3, "Line 17 of broken.py raised ZeroDivisionError"),
    ],
)
def test_a_mistake_is_named_before_any_training(folder, capsys, monkeypatch, words, code, message):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    assert deepfid(folder, "run", *words) == code
    error = capsys.readouterr().err
    assert message in error and "Traceback" not in error
    assert not list(folder.rglob("*.safetensors")) and not list(folder.rglob("run.json"))


@pytest.mark.slow
def test_an_unreachable_threshold_names_one_that_works(folder, capsys):
    words = ("run", "model=bod", "methods=afc", "afc.sequential=false", *TINY, *TINY_TRAINING, "out=here")
    assert deepfid(folder, *words, "afc.eps=1e-12") == 4
    error = capsys.readouterr().err
    assert "proposals" in error and "best distance" in error and not (folder / "here/summary.csv").exists()
    assert json.loads((folder / "here/job.json").read_text())["state"] == "failed"
    workable = error.rpartition("would work is eps = ")[2].partition(";")[0]
    assert deepfid(folder, *words, f"afc.eps={workable}") == 0


def test_doubts_reach_standard_error_the_record_and_the_report(folder, capsys):
    words = (*OWN, *TINY, "data.file=../gap.csv", "data.drop_invalid=true", "+model.sigma=0.005", "out=here")
    assert deepfid(folder, "run", *words) == 0
    error, report = capsys.readouterr().err, (folder / "here/report.html").read_text()
    for code in ("dropped-rows", "misfit"):
        assert code in codes(read_run(folder / "here").warnings) and code in error and code in report


@pytest.mark.slow
def test_an_earlier_run_is_replaced_only_on_request_and_seed_0_repeats(folder, capsys):
    def files():
        return {path: path.read_bytes() for path in (folder / "here").rglob("*") if path.is_file()}

    words = ("run", *OWN, *TINY, "seed=0", "out=here")
    assert deepfid(folder, *words, "study.datasets=2") == 0
    before = files()
    assert deepfid(folder, *words, "seed=1") == 5 and "overwrite=true" in capsys.readouterr().err
    assert files() == before
    assert deepfid(folder, *words, "overwrite=true") == 0
    assert files()[folder / "here/samples.csv"] == before[folder / "here/samples.csv"]
    assert not list(folder.glob("here/**/coverage.*")) and len(list(folder.glob("here/tensorboard/*"))) == 1


def test_a_key_without_effect_is_pointed_out(folder, capsys):
    words = ("model=laplace", "afc.keep=0.1", "encoder=set", "data.values=[1]")
    deepfid(folder, "run", *words)
    error = capsys.readouterr().err
    assert "afc.keep is not used" in error and "encoder is not used" in error


@pytest.mark.slow
def test_a_run_killed_in_its_study_resumes_to_the_same_files(folder):
    words = ("model=bod", "methods=afc", "afc.draws=300", "study.datasets=300", *TINY_TRAINING)
    process, deadline = started(folder, *words, "out=killed"), time.monotonic() + 300
    try:
        while not list(folder.glob("outputs/cache/studies/*/*/*.safetensors")):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
    finally:
        process.kill()
        process.communicate()
    assert not (folder / "killed/run.json").exists()
    assert deepfid(folder, "run", *words, "out=killed") == 0
    assert deepfid(folder, "run", *words, "out=whole", "cache=null") == 0
    for name in ("summary.csv", "samples.csv", "coverage.csv", "encoder.safetensors"):
        assert (folder / "killed" / name).read_bytes() == (folder / "whole" / name).read_bytes()
