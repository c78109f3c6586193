"""Coverage tables quote the paper only where it applies, and keep names as text."""

import numpy as np
import pandas as pd
import pytest

from deepfid.files.coverage_tables import beside_paper, to_latex, to_markdown, to_terminal, write_tables
from deepfid.files.paper_values import paper_values
from deepfid.models.builtin import bod, laplace, nonlinear
from deepfid.results.studies.study import COLUMNS


def table(**changes):
    rows = [(method, "mu", 4.0, 0.9, 200, 0.9, 0.021, 2.634, 4.1, 4.0, 0) for method in ("afc", "exact")]
    return pd.DataFrame([(*row, 0.05, 0.05, 0.0) for row in rows], columns=COLUMNS).assign(**changes)


@pytest.mark.parametrize("render", [to_terminal, to_markdown, to_latex])
def test_the_papers_values_stand_beside_ours_labelled_as_quoted(render):
    lines = render(table(), paper_values(nonlinear())).splitlines()
    assert any("quoted from Li and Hannig's Table 4" in line for line in lines)
    (afc,), (exact,) = ([line for line in lines if method in line] for method in ("afc", "exact"))
    assert "2.63" in afc and "3.30" in afc and "0.900 (0.021)" in afc
    assert "3.30" not in exact and "nan" not in exact


@pytest.mark.parametrize("changes", [{"level": 0.95}, {"truth": 3.5}, {"method": "rto"}])
def test_nothing_is_quoted_for_another_study(changes):
    assert list(beside_paper(table(**changes), paper_values(nonlinear())).columns) == list(COLUMNS)


def test_nothing_is_quoted_for_another_model():
    assert all(
        paper_values(model) is None for model in (bod(), laplace(50), nonlinear(q=2), nonlinear(size=4))
    )
    assert set(paper_values(laplace())["table"]) == {1, 2}
    assert set(paper_values(nonlinear(upper=6, exchangeable=False))["table"]) == {3, 4}


def test_names_stay_text(tmp_path):
    csv, markdown, latex = write_tables(tmp_path / "tables", table(parameter=["=1+1", "a_b%|<i>"]))
    assert "'=1+1" in csv.read_text()
    assert r"a\_b%\|\<i\>" in markdown.read_text()
    assert r"a\_b\%\textbar{}" in latex.read_text()


def test_small_scales_and_missing_lengths_print():
    figures = {"length": [2e-10, np.nan], "mean": [3.01e-9, np.nan], "median": [3e-9, np.nan]}
    *_, small, missing = to_terminal(table(truth=3e-9, **figures)).splitlines()
    assert "3e-09" in small and "3.010e-09" in small
    assert missing.split()[-6:-2] == ["-", "-", "-", "0"]
