"""What the figures of counted, censored and grouped fits hold, read back from their artists."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import deepfid
from deepfid.files.run_folder import read_run, write_fits
from deepfid.report import sections
from deepfid.report.contents import Contents
from tests.fitted import HOSTILE, texts

QUICK = {"draws": 300, "calibrate": False}
ASSAY = pd.DataFrame({"x": [0, 1, 2, 3, 4.0], "n": [10, 20, 25, 20, 10], "y": [1, 5, 12, 16, 10]})


def grouped(groups, rows=4):
    rng, t = np.random.default_rng(0), np.tile(np.arange(float(rows)), groups)
    g = np.repeat(np.arange(groups), rows)
    y = 3 * rng.normal(size=groups)[g] + t + 0.2 * rng.normal(size=len(t))
    return pd.DataFrame({"g": g, "t": t, "y": y})


@cache
def mixed(groups=6):
    return deepfid.fit_curve("y ~ a + b*t", grouped(groups), random="a|g", **QUICK)


@cache
def assay():
    return deepfid.fit_curve("y ~ logistic(a + b*x)", ASSAY, noise="binomial", trials="n", **QUICK)


def dots(axes):
    return np.concatenate([line.get_xydata() for line in axes.lines if line.get_marker() in ("o", "s")])


def test_successes_are_drawn_as_shares():
    assert dots(assay().plot().axes[0])[:, 1] == pytest.approx(ASSAY["y"] / ASSAY["n"])


def test_the_quantile_residual_of_a_count_lies_in_its_cell():
    law = stats.binom(ASSAY["n"], assay().residuals["fitted"])
    shares = stats.norm.cdf(assay().quantile_residuals)
    assert ((law.cdf(ASSAY["y"] - 1) < shares) & (shares < law.cdf(ASSAY["y"]))).all()
    assert dots(assay().plot_residuals().axes[0])[:, 1] == pytest.approx(assay().quantile_residuals)


def test_yes_and_no_are_pooled_by_dose():
    rows = {"x": np.repeat([0, 1, 2.0], 10), "y": np.arange(30) % 10 < np.repeat([2, 5, 9], 10)}
    (axes,) = deepfid.fit_curve("y ~ logistic(a + b*x)", rows, noise="binomial", **QUICK).plot().axes
    (pooled,) = (line for line in axes.lines if line.get_marker() == "s")
    assert pooled.get_xydata().tolist() == [[0, 0.2], [1, 0.5], [2, 0.9]]


def test_limits_are_arrows_from_the_limit_and_ranges_are_bars():
    rows = {"t": range(6), "y": [np.nan, 1.2, 1.9, 2.5, 4.1, 4.5], "top": [0.5, 1.2, 1.9, 3.5, 4.1, np.nan]}
    (axes,) = deepfid.fit_curve("y ~ b*t", rows, upper="top", scale=0.3, **QUICK).plot().axes
    arrows = {
        tuple(line.get_xydata()[0]): np.sign(line.get_marker().vertices[:, 1].sum())
        for line in axes.lines
        if not isinstance(line.get_marker(), str)
    }
    assert arrows == {(0, 0.5): -1, (5, 4.5): 1}
    assert axes.collections[-1].get_segments()[0].tolist() == [[3, 2.5], [3, 3.5]]
    assert dots(axes)[:, 0].tolist() == [1, 2, 4]


def test_lifetimes_are_drawn_with_the_fitted_survival_and_its_band():
    fit = deepfid.fit_family(
        "weibull", pd.Series([2, 3, 5, 7, 9.0], name="$h$"), event=[1, 0, 1, 1, 0], **QUICK
    )
    figure = fit.plot(0.8)
    (curve, steps, limits), (band,) = figure.axes[0].lines, figure.axes[0].collections
    each = np.exp(-((curve.get_xdata()[-1] / fit.samples["scale"]) ** fit.samples["shape"]))
    assert curve.get_ydata()[-1] == pytest.approx(each.median())
    assert band.get_paths()[0].vertices[:, 1].min() == pytest.approx(each.quantile(0.1))
    assert limits.get_xydata() == pytest.approx(np.array([[3, 0.8], [9, 0.8 / 3]]))
    assert steps.get_xdata().max() == 9
    assert {"$h$", "data: Kaplan-Meier"} <= texts(figure)
    # A longer life has a higher residual, though the Weibull's noise runs the other way.
    assert (np.diff(dots(fit.plot_residuals().axes[0])[2:, 1]) > 0).all()


def test_arviz_gets_both_ends():
    pytest.importorskip("arviz_base")
    fit = deepfid.fit_family("exponential", [2, 3, 5, 7, 9.0], event=[1, 0, 1, 1, 0], **QUICK)
    assert fit.to_arviz()["observed_data"]["upper"].values.tolist() == [2, np.inf, 5, 7, np.inf]


def test_each_treatment_has_its_own_survival_curve_in_the_report():
    rows = {"arm": list("aaaabbbb"), "t": [1, 2, 3, 4, 10, 20, 30, 40.0], "seen": [1, 1, 1, 0] * 2}
    fit = deepfid.fit_curve("t ~ life[arm]", rows, noise="lognormal", event="seen", **QUICK)
    first, _, _, second, *_ = fit.record(0.9).data_figures()["The distribution in each group"].axes[0].lines
    for curve, name in ((first, "life[a]"), (second, "life[b]")):
        assert np.interp(fit.samples[name].median(), *curve.get_data()) == pytest.approx(0.5, abs=0.05)


def test_counts_are_drawn_as_frequencies_and_a_single_one_on_its_chances():
    (axes,) = deepfid.fit_family("poisson", [0, 1, 1, 2, 4, 1], **QUICK).plot().axes
    assert dots(axes)[:5].tolist() == [[0, 1], [1, 3], [2, 1], [3, 0], [4, 1]]
    fit = deepfid.fit_family("binomial", [0], trials=20, **QUICK)
    none = ((1 - fit.samples["p"]) ** 20).mean()
    assert fit.plot().axes[0].patches[0].get_height() == pytest.approx(none, abs=0.06)


def test_unequal_trials_are_not_exchangeable():
    fit = deepfid.fit_family("binomial", [9, 1, 2], trials=[30, 2, 10], **QUICK)
    assert not fit.model.structure.exchangeable
    assert dots(fit.plot().axes[0])[:, 1].tolist() == [0.3, 0.5, 0.2]


def test_two_labels_share_a_panel_and_stay_text():
    frame = grouped(2).replace({"g": {0: HOSTILE[3], 1: HOSTILE[5]}})
    fit = deepfid.fit_curve("y ~ a[g] + b*t", frame, **QUICK)
    (axes,) = (figure := fit.plot()).axes
    starts = [line.get_ydata()[0] for line in axes.lines if line.get_marker() == "None"]
    assert starts == pytest.approx([fit.least_squares[name] for name in fit.names[:2]])
    assert {f"g {HOSTILE[3]}", f"g {HOSTILE[5]}"} <= texts(figure)


def test_each_random_group_has_a_panel_with_its_own_curve():
    frame = grouped(6)
    for axes, (name, rows) in zip(mixed().plot().axes, frame.groupby("g"), strict=True):
        assert axes.get_title() == f"g {name}"
        assert dots(axes)[:, 1] == pytest.approx(rows["y"])
        assert np.interp(rows["t"], *axes.lines[0].get_data()) == pytest.approx(rows["y"], abs=0.7)


def test_many_groups_become_thin_lines_and_the_figure_counts_them():
    figure = mixed(250).plot()
    (threads,) = (own for own in figure.axes[0].collections if hasattr(own, "get_segments"))
    assert len(threads.get_segments()) == 200
    assert np.std([line[0, 1] for line in threads.get_segments()]) == pytest.approx(3, rel=0.2)
    assert "The curves of 200 of 250 groups." in texts(figure)


def test_groups_with_no_predictor_stand_side_by_side():
    (axes,) = deepfid.fit_curve("y ~ mu", grouped(5), random="mu|g", **QUICK).plot().axes
    assert [tick.get_text() for tick in axes.get_xticklabels()] == list("01234")
    assert dots(axes)[:, 0].round().tolist() == list(grouped(5)["g"] + 1)


def test_an_effect_for_each_row_leaves_one_curve_over_the_predictor():
    fit = deepfid.fit_curve("y ~ a + b*x", ASSAY, scale=1, random="a|x", **QUICK)
    assert {"x", "90% fiducial: the population"} <= texts(fit.plot())


def test_the_forest_plot_and_the_run_folder_hold_the_effects(tmp_path, monkeypatch):
    effects = mixed().effects(0.8)
    (axes,), ordered = mixed().plot_effects(0.8).axes, effects.sort_values("median")
    assert [tick.get_text() for tick in axes.get_yticklabels()] == list(ordered["group"])
    assert np.array(axes.collections[0].get_segments())[:, :, 0] == pytest.approx(ordered[["lower", "upper"]])
    assert "effects" in [section.anchor for section in sections.sections(Contents.of(mixed(), 0.8), {})]
    monkeypatch.setattr("deepfid.report.page.sections", lambda *_: [])
    saved = read_run(write_fits(tmp_path, mixed(), 0.8)).effects
    pd.testing.assert_frame_equal(saved.drop(columns="level"), effects, check_dtype=False)
    both = [replace(mixed(), group=name) for name in ("=1", "007")]
    assert set(read_run(write_fits(tmp_path, both, overwrite=True)).effects["fit"]) == {"=1", "007"}
    assert read_run(write_fits(tmp_path, assay(), overwrite=True)).effects is None


def test_an_open_end_is_stored_as_infinite_and_drawn_with_an_arrowhead(tmp_path):
    fit = deepfid.fit_family("exponential", [1, 2, 3.0], event=[0, 0, 0], draws=300)
    assert read_run(write_fits(tmp_path, fit)).summary["upper"].item() == np.inf
    assert [line.get_marker() for line in fit.plot_curves().axes[0].lines if line.get_marker() != "None"] == [
        ">"
    ]
    assert any("unbounded" in text for text in texts(fit.plot()))


def test_the_confidence_curve_leaves_open_what_the_table_does():
    fit = deepfid.fit_family("weibull", [300] * 4, event=[0] * 4, **QUICK).derive(lost="-scale")
    ends = fit.summary(0.8).set_index("parameter")
    assert ends.upper["scale"] == -ends.lower["lost"] == np.inf
    for name, row in ends.iterrows():
        curve = fit.confidence_curve(name)
        cut = curve["value"][np.isclose(curve["level"], 0.8)]
        assert cut.tolist() == pytest.approx([row["lower"], row["upper"]])
    figure = fit.plot_curves(0.8)
    for axes, marker in zip(figure.axes[1:], "><", strict=True):
        (arrowhead,) = (line for line in axes.lines if line.get_marker() == marker)
        assert arrowhead.get_ydata()[0] < 0.01
    assert "left open" in texts(figure) and "left open" not in texts(assay().plot_curves())
    assert "scale" in fit.record(0.8).curves


@pytest.mark.parametrize(("slope", "shown"), [(0.0, "data: Kaplan-Meier"), (1.0, "above a limit")])
def test_a_simulator_with_limits_is_drawn(slope, shown):
    noise, rise = torch.distributions.Normal(0.0, 1.0).expand([4]), slope * torch.arange(4.0)
    model = deepfid.Model(lambda z, mu: mu + rise + z, noise, {"mu": 1.0})
    fit = deepfid.infer(model, deepfid.Censored([1, 2, 3, 4], [1, 2, 3, np.inf]), **QUICK)
    assert shown in texts(fit.plot())
    assert "drawn beyond a limit" in texts(fit.plot_residuals())


def test_a_long_set_of_parameters_takes_one_figure_in_the_report():
    fit = deepfid.fit_curve("y ~ mu[g]", grouped(30), **QUICK)
    _means, _data, curves, _pairs = sections.sections(Contents.of(fit, 0.9), {})
    assert list(curves.pictures[""]) == ["The confidence curve of sigma", "The intervals of mu"]
