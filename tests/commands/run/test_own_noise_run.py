"""A simulator that draws its own noise, through both commands."""

import pytest
from hydra_runs import ROOT, deepfid

from deepfid import read_run
from deepfid.commands.run.config import compose_config
from deepfid.commands.run.inputs import read_inputs
from experiments.blackboxes import EXAMPLES

MODEL = "import deepfid\nshift = deepfid.Model(lambda rng, mu: rng.normal(mu, 1, 4), None, {'mu': 0.0})\n"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "own.py").write_text(MODEL)
    (tmp_path / "x.csv").write_text("y\n0.1\n1.9\n0.6\n1.4\n")
    return tmp_path


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_has_its_config(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    inputs = read_inputs(compose_config([f"experiment={name}"]))
    assert inputs.model.fingerprint() == EXAMPLES[name].fingerprint() and len(inputs.truths) == 3


@pytest.mark.slow
def test_a_run_logs_its_training_and_leaves_an_estimator_to_load(folder):
    words = ["run", "model=file", "model.file=own.py:shift", "data.file=x.csv", "learning.simulations=3000"]
    words += ["learning.epochs=3", "study.datasets=20", "+derive.twice=2*mu", "progress=false"]
    assert deepfid(folder, *words, "out=first") == deepfid(folder, *words, "out=second") == 0
    assert (
        deepfid(folder, *words, "out=third", "learning.load=first/estimator.safetensors", "cache=null") == 0
    )
    first, second, third = (read_run(folder / name) for name in ("first", "second", "third"))
    assert first.summary.equals(second.summary) and first.summary.equals(third.summary)
    assert set(first.summary["interval"]) == {"calibrated"} and set(first.coverage["calibrated"]) == {1}
    assert [run.record["estimator"]["reused"] for run in (first, second)] == [0, 3000]
    assert b"loss_estimate/validation" in next((folder / "first" / "tensorboard").iterdir()).read_bytes()


@pytest.mark.slow
def test_the_fit_command_takes_a_budget_and_a_store(folder):
    words = [
        "fit",
        "x.csv",
        "--model",
        "own.py:shift",
        "--simulations",
        "3000",
        "--store",
        "kept",
        "--out",
        "out",
    ]
    assert deepfid(folder, *words) == 0
    run = read_run(folder / "out")
    assert run.record["diagnostics"]["learned"]["simulations"] == 3000 and any((folder / "kept").iterdir())
    assert run.summary[["lower", "upper"]].round().abs().to_numpy().tolist() == [[0, 2]]
