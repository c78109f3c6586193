"""`calibrate` as a list of names: in the command, in run.json and in a saved fit."""

import pandas as pd
import pytest
from fit_command import fit

import deepfid
from deepfid.commands.fit.problems import Problem
from deepfid.intervals import bootstrap
from deepfid.methods.settings import Settings

ROWS = pd.DataFrame({"y": [2.9, 3.4, 2.2, 3.7, 5.1, 4.4, 5.6, 4.9], "lot": [*"AAAA", *["B, new"] * 4]})
MEANS = ("--formula", "y ~ mu[lot]", "--derive", "twice=2*sigma")


@pytest.mark.parametrize(
    ("typed", "recorded"),
    [
        ("mu[B, new], twice", ["mu[B, new]", "twice"]),
        ("No", False),
    ],
)
def test_the_command_records_what_was_asked(tmp_path, typed, recorded):
    ended = fit(tmp_path, ROWS, *MEANS, "--calibrate", typed)
    assert ended.record["fits"][0]["calibrate"] == recorded


def test_each_name_is_simulated_once_and_the_files_say_how(tmp_path, monkeypatch):
    simulated, usual = [], bootstrap.calibrate

    def counted(observed, which, *others):
        simulated.append(which)
        return usual(observed, which, *others)

    monkeypatch.setattr(bootstrap, "calibrate", counted)
    words = "--formula", "y ~ mu", "--derive", "cv=sigma/mu", "--calibrate", "sigma,cv"
    ended = fit(tmp_path, ROWS, *words)
    assert simulated == [1, 2]
    assert ended.record["fits"][0]["calibrated"] == {"sigma": "bootstrap", "cv": "bootstrap"}
    assert "calibration of cv" in (ended.folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((*MEANS, "--calibrate", "sigma,twise"), "Did you mean 'twice'?"),
        ((*MEANS, "--calibrate", "mu[a]"), "'mu[a]' is to be calibrated"),
        ((*MEANS[:2], "--fix", "sigma=1", "--calibrate", "sigma"), "neither a free parameter"),
        (("--family", "normal", "--column", "y", "--by", "lot", "--calibrate", "sigm"), "mean 'sigma'?"),
        ((*MEANS, "--calibrate", ","), "names such as b,ratio"),
    ],
)
def test_an_unknown_name_is_refused_before_any_work(tmp_path, monkeypatch, words, message):
    monkeypatch.delattr(Problem, "solve")
    ended = fit(tmp_path, ROWS, *words)
    assert ended.code == 2 and message in ended.err


def test_names_are_kept_as_a_tuple_and_survive_saving(tmp_path):
    result = deepfid.fit_family("normal", ROWS.y, draws=200, calibrate=["mu", "mu"])
    assert result.calibrate == deepfid.load(result.save(tmp_path / "fit")).calibrate == ("mu",)
    assert Settings(calibrate=[]).calibrate == "auto"


@pytest.mark.parametrize("value", ["mu", ["mu", 1], [""], None, 1])
def test_anything_else_is_refused(value):
    with pytest.raises(deepfid.InputError, match=r"a list of names: calibrate=\["):
        Settings(calibrate=value)
