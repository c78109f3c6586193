"""Scale and precision in what people read: no table prints 0.000 for 3e-9, or one number for both ends."""

import re

import numpy as np
import pytest
from scipy import stats

import deepfid
from deepfid.report import page
from tests.fitted import tolerance


def printed_rows(fit, folder):
    """Median, lower and upper by name, as the terminal, a notebook and the report each show them."""
    pages = [fit._repr_html_(), fit.report(folder / "report.html").read_text(encoding="utf-8")]
    for text in [str(fit), *(re.sub("<[^>]*>", " ", html.replace("<tr>", "\n")) for html in pages)]:
        rows = [line.split() for line in text.splitlines()]
        yield {row[0]: np.array(row[1:4], float) for row in rows if row and row[0] in fit.names}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(page, "sections", lambda *_: [])


def test_scale_of_2e6_and_3e_9_is_printed_to_a_small_part_of_each_interval(tmp_path):
    t = np.arange(10) * 1e-9
    y = 2e6 * np.exp(-t / 3e-9) + 4e4 * np.random.default_rng(0).normal(size=10)
    fit = deepfid.fit_curve("y ~ A*exp(-t/tau)", {"t": t, "y": y}, {"A": 1e6, "tau": 2e-9}, draws=1000)
    for rows in printed_rows(fit, tmp_path):
        assert rows["tau"][0] == pytest.approx(3e-9, rel=0.1, abs=0)
        for row in fit.summary().itertuples():
            missed = np.abs(rows[row.parameter] - [row.median, row.lower, row.upper])
            assert missed.max() < 0.03 * (row.upper - row.lower)


def test_precision_of_one_part_in_1e9_is_printed_as_the_t_interval(tmp_path):
    values = np.array([100000000.1, 100000000.3, 99999999.8, 100000000.2])
    exact = stats.t(3, values.mean(), stats.sem(values))
    for rows in printed_rows(deepfid.fit_family("normal", values), tmp_path):
        assert exact.cdf(rows["mu"][1:]) == pytest.approx([0.05, 0.95], abs=tolerance(0.05))
