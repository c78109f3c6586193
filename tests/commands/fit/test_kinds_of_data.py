"""`deepfid fit` on counts, limits and groups, and its warnings when they are left unsaid."""

import numpy as np
import pandas as pd
import pytest

import deepfid
from tests.fit_command import fit

RNG, X = np.random.default_rng(0), np.arange(12.0)
QUICK = ("--calibrate", "false")


def test_limits_with_decimal_commas_are_fitted_as_censored(tmp_path):
    cells = ["≤0,5", "0,8", "1,9", "< 0,5", "1,2", "> 3", "2,1"]
    text = "site;amount\n" + "".join(f"s{row};{cell}\n" for row, cell in enumerate(cells))
    ended = fit(tmp_path, text, "--family", "lognormal", *QUICK)
    same = deepfid.fit_family("lognormal", [c.replace(",", ".") for c in cells], 1000, calibrate=False)
    np.testing.assert_allclose(ended.summary["upper"], same.summary()["upper"])


def test_inspections_with_a_count_of_rows(tmp_path):
    words = ("--family", "exponential", "--upper", "to", "--count", "n", *QUICK)
    ended = fit(tmp_path, "from,to,n\n0,10,30\n10,,70\n", *words)
    assert ended.summary["median"]["scale"] == pytest.approx(-10 / np.log(0.7), rel=0.05)


def test_labels_are_outcomes_and_the_note_says_which(tmp_path):
    table = pd.DataFrame({"x": X, "y": list("NNNYNNYYNYYY")})
    ended = fit(
        tmp_path, table, "--formula", "y ~ logistic(a + b*x)", "--noise", "binomial", *QUICK, out=None
    )
    assert ended.code == 0 and "'Y' counts as 1" in ended.err


@pytest.mark.parametrize("model", ["--family binomial --column y", "--formula y~p --noise binomial"])
def test_a_group_with_one_label_has_the_coding_of_the_whole_table(tmp_path, model):
    table = pd.DataFrame({"x": X, "g": list("aaaaaabbbbbb"), "y": list("ABABABAAAAAA")})
    ended = fit(tmp_path, table, *model.split(), "--by", "g", "--draws", "200", *QUICK)
    assert "'B' counts as 1" in ended.err and "'A' counts as 1" not in ended.err
    assert ended.summary["median"].tolist() == pytest.approx([0.5, 0.1], abs=0.1)


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("y,n\n1,5\n6,5\n", ("--family", "binomial", "--trials", "n"), "line 3, there are more successes"),
        ("y,s\n1,1\n6,2\n4,0\n", ("--family", "weibull", "--event", "s"), "line 3, the status"),
        ("y\n1\n-6\n", ("--family", "poisson"), "line 3, the value is -6"),
        ("x,y\n1,1\n<2,2\n3,4\n", ("--formula", "y ~ b*x"), "would bias"),
        ("g,y\na,1\nb,2\na,4\n", ("--formula", "y ~ m[g]", "--derive", "d=m[a]-m[c]"), "unknown name 'm[c]'"),
    ],
)
def test_an_impossible_line_is_named(tmp_path, text, words, message):
    ended = fit(tmp_path, text, *words)
    assert ended.code == 2 and message in " ".join(ended.err.split())


GROUPED = pd.DataFrame({"x": np.tile(X[:5], 6), "who": np.repeat(list("ABCDEF"), 5)})
GROUPED["y"] = GROUPED["x"] + 3 * RNG.normal(size=6).repeat(5) + RNG.normal(size=30)
COUNTS = pd.DataFrame({"x": np.tile(X, 3), "y": RNG.negative_binomial(2, 0.1, 36)})
FANNING = pd.DataFrame({"x": np.linspace(1, 30, 60)}).assign(
    y=lambda t: t.x * np.random.default_rng(1).normal(1, 0.1, 60)
)


@pytest.mark.parametrize(
    ("table", "words", "told", "remedy"),
    [
        (
            {"x": X, "y": [0, 0, 1, 0, 0, 1, 0, 1, 1, 0, 1, 1]},
            ["y ~ logistic(a+b*x)"],
            "binomial",
            ["--noise", "binomial"],
        ),
        (
            {"x": X, "y": [11, 6, 9, 3, 5, 1, 3, 0, 2, 1, 0, 1]},
            ["y ~ a*exp(-k*x)"],
            "poisson",
            ["--noise", "poisson"],
        ),
        (COUNTS, ["y ~ exp(a+b*x)", "--noise", "poisson"], "negbin", ["--noise", "negbin"]),
        (GROUPED, ["y ~ a+b*x"], '--random "a|who"', ["--random", "a|who"]),
        (FANNING, ["y ~ b*x"], '--scale "s*abs(fitted)^p"', ["--scale", "s*abs(fitted)^p"]),
    ],
)
def test_a_warning_names_the_option_that_ends_it(tmp_path, table, words, told, remedy):
    before = fit(tmp_path, pd.DataFrame(table), "--formula", *words, *QUICK, out=None, draws=500)
    after = fit(tmp_path, None, "--formula", *words, *remedy, *QUICK, out=None, draws=500)
    assert "Warning" in before.err and told in before.err
    assert after.code == 0 and "Warning" not in after.err


def test_a_status_column_that_was_left_out_is_noted(tmp_path):
    table = pd.DataFrame({"hours": 100 * RNG.weibull(2, 12), "status": X % 2})
    words = ("--family", "weibull", "--column", "hours", *QUICK)
    assert "looks like --event status" in fit(tmp_path, table, *words, out=None).err
    assert "--event" not in fit(tmp_path, table, *words, "--event", "status", out=None).err


def test_coverage_is_checked_for_a_derived_quantity(tmp_path):
    words = ("--family", "poisson", "--derive", "none=exp(-mean)", "--check-coverage", "3")
    table = fit(tmp_path, "y\n1\n3\n2\n", *words, draws=200).table("coverage")
    assert table["parameter"].tolist() == ["mean", "none"] and {"above", "below"} <= set(table)
