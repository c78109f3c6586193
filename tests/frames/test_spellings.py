"""One label in two spellings gets a warning, and labels that really differ get none."""

import numpy as np
import pandas as pd
import pytest

from deepfid import DeepfidError, fit_curve, fit_family
from tests.fit_command import fit as run_fit

QUICK = {"draws": 200, "calibrate": False}
FULL_WIDTH = "".join(chr(ord(letter) + 0xFEE0) for letter in "old")


def table(cells):
    noise = np.random.default_rng(0).normal(size=len(cells))
    return pd.DataFrame({"age": cells, "x": np.arange(len(cells)) % 4, "y": 10 + noise})


def slipped(stray="OLD"):
    return table(["young"] * 6 + ["old"] * 5 + [stray])


def doubts(result):
    return [doubt.message for doubt in result.warnings if doubt.code == "label-spelling"]


def by_label(frame):
    return fit_curve("y ~ m[age]", frame, {"m": 10}, **QUICK)


@pytest.mark.parametrize(
    ("usual", "stray", "rows"),
    [
        ("old", "OLD", 1),
        ("old", "old.", 1),
        ("old", FULL_WIDTH, 1),
        ("old", "old\N{ZERO WIDTH SPACE}", 1),
        ("old", "old\ufffd", 1),
        ("old", "\x1b[32mold\x1b[0m", 1),
        ("Control", "control", 6),
        ("Site 1", "site_1", 2),
        ("M", "m", 1),
        ("été", "ete", 1),
        ("2", "2.0", 1),
    ],
)
def test_both_spellings_and_the_row_are_named(usual, stray, rows):
    (message,) = doubts(by_label(table(["other"] * 3 + [usual] * 6 + [stray] * rows)))
    assert f"{stray!r} in row{'s' * (rows > 1)} 9" in message and f"{usual!r} in 6" in message


def test_labels_that_really_differ_get_no_warning():
    common = ["A1", "a", "A", "ER+", "1.1", "1.10", "1-12", "AA", "<5", "B", "0.5", "-1"]
    rare = ["A2", "ER-", "ER", "11-2", "Aa", ">5", "B'", "5", ".5x", "1"]
    assert doubts(by_label(table(common * 4 + rare))) == []


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ m", {"random": "m|age"}),
        ("y ~ m", {"by": "age"}),
        ("y ~ m", {"where": "age == 'old'"}),
        ("y ~ m + d*(age == 'old')", {}),
    ],
)
def test_every_use_of_labels_is_checked(formula, options):
    (message,) = doubts(fit_curve(formula, slipped(), {"m": 10}, **options, **QUICK))
    assert "'OLD' in row 11" in message


@pytest.mark.parametrize("where", ["age == 'young'", "age != 'OLD'", "age == 'old' | age == 'OLD'"])
def test_a_spelling_that_changes_nothing_gets_no_warning(where):
    assert doubts(fit_curve("y ~ m", slipped(), {"m": 10}, where=where, **QUICK)) == []


def test_spaces_around_a_label_make_no_group():
    groups = fit_curve("y ~ m", slipped("old "), {"m": 10}, by="age", **QUICK)
    assert list(groups) == ["young", "old"] and len(groups["old "].observed) == 6


@pytest.mark.parametrize(
    "words", [("y ~ m[age]",), ("y ~ m", "--by", "age"), ("y ~ m", "--where", "age=='old'")]
)
def test_the_command_names_the_line(tmp_path, words):
    ended = run_fit(tmp_path, slipped("old."), "--formula", *words, out=None, draws=200)
    assert ended.code == 0 and "'old.' in line 13, and 'old' in 5" in ended.err


def test_an_outcome_in_two_spellings_is_one_outcome():
    fit = fit_family("binomial", ["alive", "alive", "Alive.", "dead"], **QUICK)
    assert fit.observed.tolist() == [0, 0, 0, 1]
    assert "In column 'values', 'Alive.' in row 2 was taken to be 'alive'." in fit.notes


def test_a_fit_that_fails_names_the_spelling():
    with pytest.raises(DeepfidError, match="'OLD' in row 11"):
        fit_curve("y ~ a[age] + b[age]*x", slipped(), **QUICK)
