"""`deepfid plan`, as a user would type it."""

import shlex

import pandas as pd
import pytest
from fit_command import DECAY, DECAY_MODEL, fit

from deepfid.commands.main import main
from deepfid.results.planning.sizes import plan

LINE = "--formula 'y ~ a + b*x' --truth a=0 b=0.5 sigma=1 --quantity b --datasets 10 --draws 200"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_file_and_a_crossed_design_give_pythons_table(tmp_path, capsys):
    rows = pd.DataFrame({"arm": list("AABB"), "x": [0, 1, 0, 1]})
    rows.to_csv("design.csv", index=False)
    truth = {"Intercept": 0, "arm[B]": 1, "x": 0, "sigma": 1}
    expected = plan("y ~ arm + x", rows, truth, "arm[B]", 0.2, [2, 3], 0.8, datasets=10)
    words = "plan --regression 'y ~ arm + x' --quantity arm[B] --null 0.2 --level 0.8 --datasets 10 "
    words += "--truth Intercept=0 arm[B]=1 x=0 sigma=1 --out out"
    main(shlex.split(f"{words} design.csv --replicates 2 3"))
    pd.testing.assert_frame_equal(pd.read_csv("out/plan.csv"), pd.DataFrame(expected))
    assert capsys.readouterr().out == (tmp_path / "out" / "plan.txt").read_text() == f"{expected!r}\n"
    assert all((tmp_path / "out" / f"plan.{kind}").stat().st_size > 5000 for kind in ("png", "pdf"))
    main(shlex.split(f"{words.removesuffix('--out out')} --design arm=A,B x=0,1 --replicates 2,3"))
    assert capsys.readouterr().out == f"{expected!r}\n"


def test_a_design_may_hold_labels_alone(tmp_path, capsys):
    (tmp_path / "arms.csv").write_text("arm\nA\nB\n")
    words = "plan arms.csv --formula y~m[arm] --truth m=0 sigma=1 --quantity m[B]-m[A] --replicates 3"
    main([*words.split(), "--datasets", "5", "--calibrate", "false"])
    assert capsys.readouterr().out.splitlines()[-1].split()[:2] == ["3", "6"]


@pytest.mark.slow
def test_a_fits_coverage_study_tests_a_null(tmp_path):
    ended = fit(tmp_path, DECAY, *DECAY_MODEL, "--check-coverage", "5", "--null", "k=3", draws=400)
    assert ended.table("coverage").set_index("parameter")["rejection"].tolist() == ["", "1.0", ""]
    assert "rejection" in ended.out and "rejection" in (ended.folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (LINE, "A formula needs a design"),
        (f"d.csv {LINE} --design x=0,1", "both give the design"),
        (f"{LINE} --design x=0,1 --start a=1", "--start applies only to a fit"),
        (f"{LINE} --design x=0,1 --fix a=1", "'a' is given 2 times"),
        (f"{LINE} --design x=0,1 --replicates 2.5", "not a whole number"),
        (f"{LINE} --design x=0,1 --censored above", "Give that with --limit"),
        (f"{LINE} --design x=0,1 --out .", "already holds a plan"),
        (f"{LINE} --design x=0,1 --out plan.csv/sub", "Cannot write to the folder"),
        (f"plan.csv {LINE} --out . --overwrite", "would replace the design"),
        ("--family weibull --truth shape=2 --quantity shape", "no value for scale"),
    ],
)
def test_bad_input_ends_with_one_message(words, message, tmp_path, capsys):
    (tmp_path / "plan.csv").write_text("x\n0\n1\n")
    with pytest.raises(SystemExit) as ended:
        main(["plan", *shlex.split(words)])
    told = capsys.readouterr().err
    assert ended.value.code and message in told and "Unexpected" not in told
