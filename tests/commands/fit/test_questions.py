"""--read and --compare."""

import numpy as np
import pandas as pd
import pytest

import deepfid
from tests.fit_command import fit

X = np.tile([1.0, 2, 4, 8], 4)
ROWS = pd.DataFrame(
    {"x": X, "y": 1 + 2 * X + np.random.default_rng(0).normal(0, 0.2, 16), "lab": np.repeat(list("AB"), 8)}
)
LINE = ("--formula", "y ~ a + b*x", "--calibrate", "false")


@pytest.mark.slow
def test_the_command_gives_what_python_does_and_writes_it(tmp_path):
    rivals = ("y ~ power(x)", "lognormal", "student: y ~ b*x")
    ended = fit(
        tmp_path, ROWS, *LINE, "--start", "a=1", "--read", "9", "9", "<=3", "A=5,5.2", "--compare", *rivals
    )
    line = deepfid.fit_curve("y ~ a + b*x", ROWS, {"a": 1}, draws=1000, calibrate=False)
    read, compared = ended.table("read_off"), ended.table("compared")
    assert read["unknown"].tolist() == ["9 (1)", "9 (2)", "<=3", "A"]
    expected = line.read_off([9, 9, "<3", [5, 5.2]])[["lower", "upper"]].to_numpy()
    assert read[["lower", "upper"]].to_numpy() == pytest.approx(expected, rel=0.01)
    assert compared["model"].tolist() == [
        "y ~ a + b*x",
        "y ~ power(x)",
        "y ~ a + b*x; lognormal",
        "y ~ b*x; student",
    ]
    assert compared["aicc"][0] == pytest.approx(deepfid.compare(line)["aicc"].item(), abs=1e-3)
    assert "leads to" not in ended.err  # A start for one linear parameter is no failure.
    for text in (ended.out, (ended.folder / "report.html").read_text()):
        assert "Models compared" in text and "x, read off the curve" in text


def test_each_group_reads_its_own_rows_of_a_file(tmp_path):
    (tmp_path / "new.csv").write_text("lab;sample;Y\nA;p;5,0\nA;p;5,1\nB;q;13,0\n")
    ended = fit(
        tmp_path,
        ROWS,
        *LINE,
        "--by",
        "lab",
        "--read-file",
        "new.csv",
        "--read-by",
        "sample",
        "--compare",
        out=None,
    )
    cells = [line.split() for line in ended.out.splitlines()[-2:]]
    assert [row[:3] for row in cells] == [["A", "p", "2"], ["B", "q", "1"]]
    assert [float(row[3]) for row in cells] == pytest.approx([2, 6], abs=0.15)


def test_a_question_that_fails_after_the_fit_is_a_warning(tmp_path):
    ended = fit(tmp_path, ROWS.round(), *LINE, "--compare", "poisson", out=None)
    assert ended.code == 0 and "[unanswered] --compare has no result" in ended.err and "sigma" in ended.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--read", "0,5"), "not a number"),
        (("--read-by", "lab"), "--read-by applies only to --read-file"),
        (("--compare", "lognorml"), "lognormal"),
        (("--compare", "y ~ a +"), "--compare 'y ~ a +'"),
        (("--read-file", "absent.csv"), "absent.csv"),
    ],
)
def test_mistakes_are_refused_before_the_fit(tmp_path, words, message):
    ended = fit(tmp_path, ROWS, *LINE, *words)
    assert (ended.code, ended.out) == (2, "") and message in ended.err


@pytest.mark.slow
def test_limits_go_to_the_screen_the_folder_and_the_report(tmp_path):
    rows = ROWS.assign(failed=(ROWS["y"] < 12) * 1, y=ROWS["y"].clip(upper=12))
    model = (*LINE, "--event", "failed", "--by", "lab", "--at", "x=2,10", "--side", "upper")
    bands = ("--confidence-band", "--simultaneous", "--prediction-band", "--future", "3", "--tolerance-band")
    ended = fit(tmp_path, rows, *model, *bands, "--content", "0.8", "--failures-by", "17")
    lab = deepfid.fit_curve("y ~ a + b*x", rows, draws=1000, calibrate=False, event="failed", by="lab")["B"]
    expected = {
        "confidence_band": lab.confidence_band([2, 10], simultaneous=True),
        "prediction_band": lab.prediction_band([2, 10], future=3, side="upper"),
        "tolerance_band": lab.tolerance_band([2, 10], 0.8, 0.9, "upper"),
        "failures_by": lab.failures_by(17, side="upper"),
    }
    for name, table in expected.items():
        written = ended.table(name).query("group == 'B'")
        assert written["upper"].tolist() == pytest.approx(table["upper"].tolist())
        assert set(written["interval"]) == {"fiducial"}
    page = (tmp_path / "out" / "report.html").read_text()
    heading = "Upper tolerance limit for 80% of all values"
    assert heading in ended.out and heading in page and "Group B, drawn out" in page
