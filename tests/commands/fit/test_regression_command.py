"""`deepfid fit --regression`, and the questions about factors."""

import numpy as np
import pandas as pd
import pytest
from fit_command import fit

import deepfid

RNG = np.random.default_rng(4)
TABLE = pd.DataFrame({"feed": ["<b>", "oats"] * 12, "age": np.repeat(["<25", "25-35", ">35"], 8)})
TABLE["gain"] = RNG.normal(10, 1, 24).round(2)


@pytest.mark.slow
def test_the_command_gives_the_tables_of_python_and_reports_them(tmp_path):
    words = [
        "--regression",
        "gain ~ feed*age",
        "--reference",
        "age=<25",
        "--derive",
        "sum=age[>35] + feed[oats]:age[>35]",
    ]
    words += ["--means", "age|feed", "--contrasts", "age", "--against", ">35", "--calibrate", "false"]
    done = fit(tmp_path, TABLE, *words, draws=200)
    ours = deepfid.fit_regression("gain ~ feed*age", TABLE, reference={"age": "<25"}, draws=200)
    assert done.table("means")["upper"].tolist() == pytest.approx(ours.means("age", "feed")["upper"].tolist())
    assert done.table("contrasts")["p"].tolist() == pytest.approx(
        ours.contrasts("age", against=">35")["p"].tolist()
    )
    page = (done.folder / "report.html").read_text()
    in_order = [
        "The model",
        "sum = age",
        'id="warnings"',
        'id="tests"',
        "The interaction of age and feed",
        "<summary><h2>Confidence",
    ]
    places = [page.index(part) for part in in_order]
    assert places == sorted(places) and f"{ours.anova()['statistic'][2]:.4g}" in page and "<b>" not in page


def test_a_computed_response_and_tests_for_each_group(tmp_path):
    table = TABLE.assign(dead=RNG.binomial(9, 0.4, 24), alive=RNG.binomial(9, 0.6, 24))
    words = ["--regression", "cbind(dead, alive) ~ age", "--by", "feed", "--calibrate", "false"]
    done = fit(
        tmp_path, table, *words, "--anova", "--test", "age[<25] = 0", "age[>35] = 0", out=None, draws=100
    )
    rows = [line.split()[-4:-2] for line in done.out.splitlines() if line.endswith("LR, calibrated")]
    assert len(rows) == 4 and rows[0] == rows[1] != rows[2] == rows[3]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--formula", "gain ~ feed*age"], '--regression "gain ~ feed*age"'),
        (["--regression", "gain ~ top*exp(-k*age)"], "--formula"),
        (["--regression", "gain ~ age", "--ratio"], "--ratio applies only to --contrasts"),
        (["--formula", "gain ~ mu", "--link", "log"], "link does not apply to normal noise"),
        (["--formula", "gain ~ mu", "--linear", "nu=age"], "Choose from: mu"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(tmp_path, words, message):
    done = fit(tmp_path, TABLE, *words)
    assert done.code == 2 and message in done.err
