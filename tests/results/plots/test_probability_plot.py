"""The probability plot of lifetimes: its points, its paper and its lines."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deepfid
from deepfid.figures.empirical import plotting_positions

INF, QUICK = np.inf, {"draws": 400, "calibrate": False}
LIVES = 100 * np.random.default_rng(1).weibull(2, 24)


def lines_and_points(figure):
    lines = figure.axes[0].lines
    return [line.get_xydata() for line in lines[::2]], [line.get_xydata() for line in lines[1::2]]


@pytest.mark.parametrize(
    ("ends", "times", "shares"),
    [
        ([[3, 3], [1, 1], [2, 2], [4, 4]], [1, 2, 3, 4], [1 / 8, 3 / 8, 5 / 8, 7 / 8]),
        ([[1, 1], [2, INF], [3, 3], [4, INF]], [1, 3], [1 / 8, (1 / 4 + 5 / 8) / 2]),
        ([[-INF, 1], [-INF, 1], [2, 2], [3, 3]], [1, 2, 3], [1 / 2, 5 / 8, 7 / 8]),
        ([[0, 1], [1, 2], [1, 2], [2, INF]], [1, 2], [1 / 4, 3 / 4]),
        ([[1, INF], [2, INF]], [], []),
    ],
)
def test_the_plotting_positions(ends, times, shares):
    assert np.allclose(plotting_positions(np.array(ends, dtype=float)), [times, shares])


@pytest.mark.parametrize("name", ["weibull", "lognormal"])
def test_the_paper_is_the_familys_own_and_the_fit_is_straight_on_it(name):
    fit = deepfid.fit_family(name, LIVES, **QUICK)
    figures = fit._plots(0.9).for_report()
    (line,), (points,) = lines_and_points(figures["The probability plot"])
    shares = (np.arange(24) + 0.5) / 24
    papers = {"weibull": np.log(-np.log1p(-shares)), "lognormal": stats.norm.ppf(shares)}
    fits = {key: np.corrcoef(points[:, 1], paper)[0, 1] > 0.999 for key, paper in papers.items()}
    assert fits == {key: key == name for key in papers} and np.array_equal(points[:, 0], np.sort(LIVES))
    assert np.allclose(np.log(line[:, 0]), line[:, 1])
    axes = figures["The probability plot"].axes[0]
    ticks = {label.get_text(): label.get_position()[1] for label in axes.get_yticklabels()}
    assert np.exp(ticks["50"]) == pytest.approx(np.median(LIVES), rel=0.15)


def test_a_few_groups_have_a_line_each_and_other_rows_are_pooled():
    frame = pd.DataFrame({"x": np.linspace(0, 1, 24), "hot": [0, 1] * 12})
    frame["t"] = (LIVES * np.exp(-frame["hot"])).clip(upper=120)
    grouped = deepfid.fit_regression("t ~ hot", frame, noise="weibull", limit=120, **QUICK)
    (cool, hot), points = lines_and_points(grouped._plots(0.9).for_report()["The probability plot"])
    assert np.median(np.log(hot[:, 0] / cool[:, 0])) == pytest.approx(
        grouped.samples["hot"].median(), abs=0.05
    )
    assert [len(each) for each in points] == [(frame["t"][::2] < 120).sum(), 12]
    pooled = deepfid.fit_regression("t ~ hot + x", frame, noise="weibull", limit=120, **QUICK)
    _, (points,) = lines_and_points(pooled.plot_probability())
    assert np.allclose(points[:, 0], np.sort((frame["t"] / pooled.residuals["fitted"])[frame["t"] < 120]))


def test_other_data_have_none():
    with pytest.raises(deepfid.InputError, match="Weibull, exponential"):
        deepfid.fit_family("normal", LIVES, **QUICK).plot_probability()
    plots = deepfid.fit_family("exponential", [5, 6, 7], event=[0, 0, 0], **QUICK)._plots(0.9)
    assert "The probability plot" not in plots.for_report()
    with pytest.raises(deepfid.InputError, match="no failure"):
        plots.probability()
