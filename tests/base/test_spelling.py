"""A warning is shown once, and names options as its caller gives them."""

import logging
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from fit_command import fit as fit_file

import deepfid
from deepfid.base.spelling import respell, spelt_as

X = np.arange(1.0, 31)
OUTLIER = pd.DataFrame({"x": X, "y": X + np.random.default_rng(0).normal(0, 0.1, 30) + 5 * (X == 15)})


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("Group them with --random.", "Group them with `random=`."),
        ('As with --random "a|site", or a[site].', 'As with random="a|site", or a[site].'),
        ("--noise student allows for it.", 'noise="student" allows for it.'),
        ('The noise\'s --scale "s*x^p" helps.', 'The noise\'s scale="s*x^p" helps.'),
        ("Give --skip or, if not, --skip 3.", "Give `skip=` or, if not, skip=3."),
        ("Leave them out with --drop-invalid and retry.", "Leave them out with drop_invalid=True and retry."),
        ("Use --where 'count != -999' (--calibrate true).", "Use where='count != -999' (calibrate=True)."),
    ],
)
def test_either_spelling_gives_the_callers(flags, keywords):
    assert respell(flags) == respell(keywords) == keywords
    with spelt_as("flags"):
        assert respell(flags) == respell(keywords) == flags


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("Give --start a=1.5 scale=-2.", 'Give start={"a": 1.5, "scale": -2}.'),
        ("Give --bounds k=0: c=-1:1, or not.", 'Give bounds={"k": (0, None), "c": (-1, 1)}, or not.'),
        ("Give --fix s=0.", 'Give start={"s": Parameter(0, fixed=True)}.'),
        ("Give --stack 'y=y1,y2'.", 'Give stack={"y": ["y1", "y2"]}.'),
    ],
)
def test_pairs_become_a_dictionary(flags, keywords):
    assert respell(flags) == respell(keywords) == keywords
    with spelt_as("flags"):
        assert respell(flags) == flags


@pytest.mark.parametrize("spelling", ["keywords", "flags", "keys"])
def test_what_is_no_option_stays(spelling):
    text = "Is 'a --skip 2' or 'seed=1' in y ~ a--scale? See Parameter(1, scale=2), afc.eps=0.1 and --other."
    with spelt_as(spelling):
        assert respell(text) == text


def test_a_list_of_one_is_a_flags_argument():
    assert respell('As in random=["a|site"].') == 'As in random=["a|site"].'
    with spelt_as("flags"):
        assert respell('As in random=["a|site"].') == 'As in --random "a|site".'


@pytest.mark.parametrize(
    ("names", "flag", "key"),
    [('"b", "ratio"', "b,ratio", "b,ratio"), ("'mu[A]', 'b'", '"mu[A],b"', '"mu[A]","b"')],
)
def test_names_to_calibrate_can_be_pasted_into_a_shell(names, flag, key):
    text = f"Give calibrate=[{names}], and wait."
    assert respell(text) == text
    with spelt_as("flags"):
        assert respell(text) == f"Give --calibrate {flag}, and wait."
    with spelt_as("keys"):
        assert respell(respell(text)) == f"Give 'calibrate=[{key}]', and wait."


def test_a_config_gets_its_keys():
    with spelt_as("keys"):
        told = respell("Give --skip 2, --drop-invalid or --sheet, or method='exact'.")
    assert told == "Give data.skip=2, data.drop_invalid=true or data.sheet, or methods=[exact]."


def test_a_workers_warning_and_error_arrive_in_the_callers_spelling():
    sent = pickle.dumps(
        [deepfid.Doubt("a", "B.", "Use --noise gamma."), deepfid.InputError("B.", "Use --skip.")]
    )
    with spelt_as("flags"):
        assert [item.remedy for item in pickle.loads(sent)] == ["Use --noise gamma.", "Use --skip."]


def test_python_gets_keywords_and_the_command_flags(tmp_path):
    coded = OUTLIER.assign(y=OUTLIER.y.where(X != 15, -999))
    told = " ".join(deepfid.fit_curve("y ~ a + b*x", coded, draws=500, calibrate=False).warnings)
    assert "where='y != -999'" in told and "--" not in told
    ended = fit_file(tmp_path, coded, "--formula", "y ~ a + b*x", "--calibrate", "false", out=None)
    assert "--where 'y != -999'" in ended.err and "where=" not in ended.err
    (tmp_path / "bare.csv").write_text("0,5.1\n1,3.2\n")
    with pytest.raises(deepfid.InputError, match="names="):
        deepfid.read_table(tmp_path / "bare.csv")
    assert "--names" in fit_file(tmp_path, None, "--formula", "y ~ a", file="bare.csv", out=None).err


def test_printing_repeats_only_what_the_console_has_not_shown(capsys, monkeypatch):
    def fitted():
        return deepfid.fit_family("normal", [2.9, 3.1, 3.4, 3.0, 3.3, 2.8, 3.2, 3.1, 29.0], draws=500)

    with monkeypatch.context() as unconfigured:
        unconfigured.setattr(logging.root, "handlers", [])
        fit = fitted()
    assert capsys.readouterr().err.count("[misfit]") == 1
    for text in (str(fit), fit._repr_html_()):
        assert "[misfit]" not in text and "1 warning" in text
    assert "[misfit]" in fit.describe()
    assert "[misfit]" in str(fitted()), "the log now goes elsewhere"


@pytest.mark.slow
def test_a_script_that_prints_its_fits_sees_each_warning_once():
    script = """
import deepfid
y = [2.9, 3.1, 3.4, 3.0, 3.3, 2.8, 3.2, 3.1, 3.0, 3.1, 2.9, -999]
print(deepfid.fit_curve("y ~ a", {"y": y}))
print(deepfid.fit_curve("y ~ a", {"y": y + y[:-1], "g": [1] * 12 + [2] * 11}, by="g"))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and (done.stdout + done.stderr).count("[misfit]") == 2
