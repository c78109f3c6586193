from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deepfid
from deepfid import Doubt, Groups, InputError, Parameter
from deepfid.base.budget import Budget
from deepfid.results.limits import knots
from tests.fitted import line_fit, line_frame, line_t, tolerance
from tests.support import codes

POINTS = [-3.0, 3.5, 7.0]


def worst_miss(band, new_observation):
    """In units of the tolerance, how far the band's ends are from the classical ones."""
    shares = [line_t([1, x], new_observation).cdf([row["lower"], row["upper"]]) for x, row in band.iterrows()]
    return np.abs(np.array(shares) - [0.05, 0.95]).max() / tolerance(0.05)


def test_each_band_is_its_own_t_interval_and_not_the_other():
    confidence, prediction = line_fit().confidence_band(POINTS), line_fit().prediction_band({"x": POINTS})
    assert list(confidence.index) == POINTS
    assert worst_miss(confidence, new_observation=False) <= 1 < worst_miss(confidence, new_observation=True)
    assert worst_miss(prediction, new_observation=True) <= 1 < worst_miss(prediction, new_observation=False)


def test_a_band_computed_in_pieces_is_the_same(monkeypatch):
    fit = deepfid.fit_curve("y ~ a + b*x", line_frame(), noise="laplace", draws=500, calibrate=False)
    confidence, prediction = fit.confidence_band(), fit.prediction_band(future=2)
    monkeypatch.setattr(knots, "VALUES", Budget(1500))
    pd.testing.assert_frame_equal(fit.confidence_band(), confidence)
    pd.testing.assert_frame_equal(fit.prediction_band(future=2), prediction)


def test_a_prediction_does_not_depend_on_the_other_points_asked_for():
    assert line_fit().prediction_band({"x": 3.5}).equals(line_fit().prediction_band(POINTS).iloc[[1]])


@pytest.mark.parametrize(
    ("options", "sigma", "noise"),
    [
        ({"noise": "laplace", "scale": 2}, {}, stats.laplace(0, 2)),
        ({"noise": "student", "df": 3}, {"sigma": Parameter(2, fixed=True)}, stats.t(3, 0, 2)),
        ({"noise": "proportional", "scale": 0.5}, {}, stats.norm(0, 1.5)),
    ],
)
def test_a_prediction_where_the_curve_is_known_is_the_noise(options, sigma, noise):
    fit = deepfid.fit_curve("y ~ 3 + b*x", line_frame(), {"b": 0.1, **sigma}, draws=500, **options)
    band = fit.prediction_band([0.0]).iloc[0]
    assert noise.cdf(band[["lower", "upper"]] - 3) == pytest.approx([0.05, 0.95], abs=1e-3)


def test_a_column_of_known_scales_sets_the_prediction_band():
    frame = line_frame().assign(s=np.linspace(0.5, 2, 8))
    fit = deepfid.fit_curve("y ~ b*x", frame, {"b": 1}, scale="s")
    information = ((frame["x"] / frame["s"]) ** 2).sum()
    slope = (frame["x"] * frame["y"] / frame["s"] ** 2).sum() / information
    exact = stats.norm(10 * slope, np.sqrt(100 / information + 9))
    upper = fit.prediction_band({"x": [10], "s": [3]})["upper"].item()
    assert exact.cdf(upper) == pytest.approx(0.95, abs=tolerance(0.05))
    with pytest.raises(InputError, match=r"columns \['x', 's'\]"):
        fit.prediction_band([10])
    with pytest.raises(InputError, match="row 0, the scale in column 's'"):
        fit.prediction_band({"x": [10], "s": [-3]})


def test_a_band_outside_the_domain_is_nan_and_says_so(caplog):
    fit = deepfid.fit_curve("y ~ a + b*sqrt(x)", line_frame(), {"a": 1, "b": 1}, draws=1000)
    assert list(fit.confidence_band([-1, 1])["lower"].isna()) == [True, False]
    assert "At 1 of 2 points" in caplog.text


def test_residuals_are_those_of_least_squares():
    frame = line_frame()
    exact = frame["y"] - np.polyval(np.polyfit(frame["x"], frame["y"], 1), frame["x"])
    # 3.8 standard errors of a median of 4,000 draws, at the row where the curve is least certain.
    assert np.abs(line_fit().residuals["residual"] - exact).max() < 0.075 * line_t([1, 0]).std()


def test_groups_have_independent_draws_and_survive_a_failure(caplog):
    line = line_frame()
    frame = pd.concat([line.assign(g=1.0), line.assign(g=2.0), line[:1].assign(g=3.0)])
    groups = deepfid.fit_curve("y ~ a + b*x", frame, {"a": 1, "b": 1}, draws=1000, by="g")
    assert list(groups) == ["1", "2"]
    with pytest.raises(KeyError, match="no fit for g = 3"):
        groups[3]
    assert codes(groups.warnings) == {"group-failed"}
    assert caplog.text.count("Group 3 has no result") == 1
    assert list(groups.summary()["group"]) == ["1"] * 3 + ["2"] * 3
    assert abs(stats.spearmanr(groups[1].samples["b"][:1000], groups["2"].samples["b"][:1000])[0]) < 0.12
    alone = deepfid.fit_curve("y ~ a + b*x", line.assign(g=2), {"a": 1, "b": 1}, draws=1000, by="g")
    pd.testing.assert_frame_equal(alone[2].samples, groups[2].samples)


def test_a_doubt_of_many_groups_is_quoted_once_and_does_not_bury_a_rare_one():
    fits = {
        name: replace(line_fit(), group=name, warnings=[Doubt("common", f"About {name}.", "Look.")])
        for name in "pqrst"
    }
    fits["s"] = fits["s"].with_warnings([Doubt("rare", "Odd.", "Look.")])
    assert [doubt.message for doubt in Groups("site", fits, [], 0).warnings] == [
        "Groups p, q, r, s, t each have such a warning. In group p: About p.",
        "Group s: Odd.",
    ]


@pytest.mark.parametrize(
    ("labels", "by", "message"),
    [
        ("one", "gruop", "Did you mean 'group'"),
        (["one"] * 7 + [None], "group", "row 7, the column 'group' names no group"),
        (list("abcdefgh"), "group", "No group could be fitted"),
    ],
)
def test_bad_groups_are_refused(labels, by, message):
    with pytest.raises(deepfid.DeepfidError, match=message):
        deepfid.fit_curve("y ~ a + b*x", line_frame().assign(group=labels), {"a": 1, "b": 1}, by=by)
