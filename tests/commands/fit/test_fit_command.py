"""Each option of `deepfid fit`, against a closed form where there is one."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from fit_command import DECAY, DECAY_MODEL, fit
from scipy import stats
from support import PROBABILITIES, mismatch

VALUES = pd.DataFrame({"y": [2.9, 3.4, 2.2, 3.7, 3.1, 4.4], "s": [0.2, 0.2, 0.5, 0.5, 1.0, 2.0]})
LEVEL = ("--formula", "y ~ m", "--start", "m=3")
OWN_MODEL = """
import torch, deepfid

def build(data):
    t = torch.tensor(data["t"].to_numpy())
    noise = torch.distributions.Normal(0.0, 1.0).expand([len(t)])
    return deepfid.Model(lambda z, b: b * t + 0.5 * z, noise, {"b": 1.0})
"""


def student(values):
    return stats.t(len(values) - 1, np.mean(values), stats.sem(values))


def miss(samples, name, law):
    return mismatch(samples, {name: law.ppf(PROBABILITIES)})


def test_a_formula_gives_students_interval_and_a_whole_folder(tmp_path):
    ended = fit(tmp_path, VALUES, *LEVEL, "--level", "0.8", "--derive", "twice=2*m", draws=4000)
    samples, summary = ended.table("samples"), ended.summary
    assert miss(samples, "m", student(VALUES.y)) <= 1
    assert miss(samples, "m", stats.norm(VALUES.y.mean(), stats.sem(VALUES.y) / 1.2)) > 1
    assert list(samples) == ["method", "m", "sigma", "twice"]
    assert summary.loc["twice", "upper"] == pytest.approx(2 * samples.m.quantile(0.9), rel=1e-3)
    assert ended.codes == set()
    assert "twice" in ended.out
    assert {path.name for path in ended.folder.iterdir()} == {
        "summary.csv",
        "samples.csv",
        "run.json",
        "report.html",
    }


@pytest.mark.parametrize(
    ("options", "scales"),
    [(("--scale", "0.7"), [0.7] * 6), (("--fix", "sigma=0.7"), [0.7] * 6), (("--scale", "s"), VALUES.s)],
)
def test_a_known_scale_gives_the_weighted_mean(tmp_path, options, scales):
    weights = np.asarray(scales) ** -2.0
    law = stats.norm(np.average(VALUES.y, weights=weights), weights.sum() ** -0.5)
    assert miss(fit(tmp_path, VALUES, *LEVEL, *options, draws=4000).table("samples"), "m", law) <= 1


@pytest.mark.parametrize(
    ("options", "noise"), [(("laplace",), stats.laplace), (("student", "--df", "2"), stats.t(2))]
)
def test_other_noise_matches_quadrature(tmp_path, options, noise):
    grid = np.linspace(0, 7, 7001)
    mass = noise.pdf((VALUES.y.to_numpy() - grid[:, None]) / 0.3).prod(axis=1).cumsum()
    quantiles = {"m": np.interp(PROBABILITIES, mass / mass[-1], grid)}
    ended = fit(tmp_path, VALUES, *LEVEL, "--scale", "0.3", "--noise", *options, draws=4000)
    assert mismatch(ended.table("samples"), quantiles) <= 1


def test_a_family_finds_the_only_column_of_numbers(tmp_path):
    ended = fit(tmp_path, VALUES[["y"]].to_csv(), "--family", "lognormal", draws=4000)
    assert miss(ended.table("samples"), "mu", student(np.log(VALUES.y))) <= 1


def test_each_group_gets_its_own_fit_and_a_failed_one_is_named(tmp_path):
    parts = [VALUES.assign(g="007"), VALUES.assign(g="NA", y=10 * VALUES.y), VALUES[:1].assign(g="lone")]
    ended = fit(tmp_path, pd.concat(parts), "--family", "normal", "--column", "y", "--by", "g", draws=4000)
    samples = ended.table("samples")
    for group, factor in (("007", 1), ("NA", 10)):
        assert miss(samples[samples.group == group], "mu", student(factor * VALUES.y)) <= 1
    assert ended.codes == {"group-failed"}
    assert "Group lone has no result" in ended.err


def test_a_users_model_is_built_from_the_rows(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_MODEL)
    t = np.arange(1.0, 7)
    ended = fit(tmp_path, VALUES.assign(t=t, y=t + VALUES.y - 3), "--model", "mine.py:build", draws=4000)
    law = stats.norm(1 + t @ (VALUES.y - 3) / (t @ t), 0.5 / np.sqrt(t @ t))
    assert miss(ended.table("samples"), "b", law) <= 1


def test_afc_takes_a_threshold(tmp_path):
    ended = fit(tmp_path, VALUES[:2], *LEVEL, "--scale", "1", "--method", "afc", "--eps", "0.5", draws=4000)
    assert set(ended.summary.method) == {"afc"}
    assert miss(ended.table("samples"), "m", stats.norm(VALUES.y[:2].mean(), 0.5**0.5)) <= 1


def test_coverage_is_checked_at_the_estimate(tmp_path):
    ended = fit(tmp_path, VALUES, *LEVEL, "--check-coverage", "100", "--level", "0.5", draws=300)
    table = ended.table("coverage").set_index("parameter")
    assert table.truth.to_dict() == pytest.approx(ended.summary["median"].to_dict())
    assert table.coverage.tolist() == pytest.approx([0.5, 0.5], abs=3.5 * 0.05)


def test_the_seed_and_nothing_else_sets_the_draws(tmp_path):
    first = fit(tmp_path, DECAY, *DECAY_MODEL, out=None)
    foreign = "Essai 3\n" + DECAY.to_csv(index=False, sep=";", decimal=",")
    again = fit(tmp_path, foreign, *DECAY_MODEL, "--seed", "0", out=None)
    assert first.out == again.out != fit(tmp_path, DECAY, *DECAY_MODEL, "--seed", "1", out=None).out
    assert "Note: The header is on line 2" in again.err
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


def test_the_readers_options_reach_it(tmp_path):
    (tmp_path / "raw.txt").write_bytes("опыт:7\n1:1.250\n2:2.500\n3:1.125\n".encode("cp1251"))
    options = "--encoding cp1251 --delimiter : --decimal , --skip 1 --names t y --column y --family normal"
    clean = fit(tmp_path, "y\n1250\n2500\n1125\n", "--family", "normal", out=None)
    assert "sigma" in clean.out
    assert fit(tmp_path, None, *options.split(), file="raw.txt", out=None).out == clean.out
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        VALUES.to_excel(book, sheet_name="old")
        pd.DataFrame({"y": [1250, 2500, 1125]}).to_excel(book, sheet_name="new")
    chosen = fit(tmp_path, None, "--family", "normal", "--sheet", "new", file="book.xlsx", out=None)
    assert chosen.out == clean.out


def test_help_needs_no_heavy_library():
    words = [sys.executable, "-X", "importtime", "-m", "deepfid", "fit", "--help"]
    ended = subprocess.run(words, capture_output=True, text=True, check=True)
    assert "--formula" in ended.stdout
    assert "torch" not in ended.stderr
    assert "pandas" not in ended.stderr


@pytest.mark.slow
def test_accents_survive_an_ascii_locale(tmp_path):
    (tmp_path / "data.csv").write_text("durée\n1.5\n2.5\n2.1\n", encoding="utf-8")
    words = [sys.executable, "-m", "deepfid", "fit", "data.csv", "--formula", "durée ~ é", "--start", "é=2"]
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    ended = subprocess.run(words, cwd=tmp_path, env=ascii_only, capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr
    assert "dur\\xe9e" in ended.stdout
