import re
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest

import deepfid
from deepfid.figures.bands import Scene, Series, band_plot
from deepfid.figures.curves import confidence_curves
from deepfid.figures.intervals import interval_plot
from deepfid.figures.pairs import pair_plot
from deepfid.figures.saving import save_figure, to_svg
from deepfid.figures.scales import use_logarithm
from deepfid.figures.style import new_figure
from deepfid.results.family_fit import fit_family
from tests.fitted import HOSTILE, VALUES, line_fit, line_frame, texts


def normal_draws(names, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(2000, len(names))), columns=names)


def test_hostile_names_are_drawn_as_written():
    assert set(HOSTILE) <= texts(confidence_curves({"one": normal_draws(HOSTILE)}))
    assert set(HOSTILE) <= texts(confidence_curves(dict.fromkeys(HOSTILE, normal_draws(["a"]))))
    assert {"$x$", "a b"} <= texts(interval_plot("$x$", {"a\x00b": np.arange(9.0)}))


def test_saving_gives_the_same_bytes_and_changes_no_setting(tmp_path):
    before = repr(dict.items(matplotlib.rcParams))
    first, second = (save_figure(line_fit().plot_residuals(), tmp_path / f"eps=0.0{n}") for n in (1, 2))
    assert [path.name for path in first] == ["eps=0.01.pdf", "eps=0.01.png"]
    assert [path.read_bytes() for path in first] == [path.read_bytes() for path in second]
    assert repr(dict.items(matplotlib.rcParams)) == before


@pytest.mark.slow
def test_drawing_does_not_import_pyplot():
    code = "import sys, deepfid.report.page; sys.exit('matplotlib.pyplot' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_notebook_shows_a_figure_without_pyplot():
    assert line_fit().plot_pairs()._repr_png_().startswith(b"\x89PNG")


def test_heavy_tails_leave_the_interval_in_view():
    cauchy = np.random.default_rng(0).standard_cauchy(4000)
    samples = pd.DataFrame(
        {"signed": cauchy, "positive": cauchy**2, "infinite": np.where(cauchy > 30, np.inf, cauchy)}
    )
    signed, positive, infinite = confidence_curves({"one": samples}).axes
    for axes in (signed, infinite):
        low, high = axes.get_xlim()
        assert -25 < low < -6.3 and 6.3 < high < 25
    assert positive.get_xscale() == "log"


@pytest.mark.parametrize("ends", [(0.2, 9), (0.4, 40), (1e-3, 1e6)])
def test_a_logarithmic_axis_has_a_few_numbers(ends):
    _, (axes,) = new_figure()
    use_logarithm(axes.xaxis)
    axes.set_xlim(ends)
    assert 3 <= sum(ends[0] <= tick <= ends[1] for tick in axes.get_xticks()) <= 7


def test_a_truth_outside_the_curve_stays_in_view():
    assert confidence_curves({"one": normal_draws(["a"])}, {"a": 40}).axes[0].get_xlim()[1] > 40


def test_of_many_parameters_the_related_ones_are_paired():
    samples = normal_draws([f"p{index}" for index in range(30)])
    figure = pair_plot(samples.assign(p27=samples["p27"] + 3 * samples["p11"]))
    assert len(figure.axes) == 15
    assert ("p11", "p27") in {(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes}


def test_many_rows_do_not_make_a_large_file():
    x, y = np.random.default_rng(0).normal(size=(2, 100_000))
    figure = band_plot(Scene("x", [Series("", x, np.column_stack([y, y]))]), 0.9)
    assert len(to_svg(figure)) < 500_000


def test_the_bands_drawn_are_the_bands_computed_and_are_named():
    figure = line_fit().plot(0.8)
    prediction, confidence = (ribbon.get_paths()[0].vertices for ribbon in figure.axes[0].collections)
    assert confidence[:, 1].max() == pytest.approx(line_fit().confidence_band([7], 0.8)["upper"].item())
    assert prediction[:, 1].max() > confidence[:, 1].max()
    assert [re.split("[ :]", text.get_text())[:2] for text in figure.legends[0].get_texts()] == [
        ["80%", "fiducial"],
        ["80%", "prediction"],
    ]


@pytest.mark.parametrize(
    ("formula", "options", "labels"),
    [
        ("log(w) ~ a*x + b*y", {}, {"fitted log(w)", "log(w)"}),
        ("y ~ a + b*x", {"scale": "w"}, {"x", "y"}),
        ("y ~ a + b*unit*x", {}, {"x", "y"}),
        ("y ~ a", {}, {"row", "y"}),
    ],
)
def test_every_kind_of_formula_is_drawn(formula, options, labels):
    frame = line_frame().assign(unit=2, w=np.exp(np.random.default_rng(0).normal(size=8)))
    start = {name: 1 for name in "ab" if name in formula}
    fit = deepfid.fit_curve(formula, frame, start, draws=500, **options)
    assert labels <= texts(fit.plot())
    assert len(fit.plot_residuals().axes[0].lines[-1].get_xdata()) == 8


def test_exchangeable_data_are_drawn_in_order_within_their_prediction():
    fit = fit_family("normal", VALUES, draws=500)
    (axes,) = fit.plot().axes
    ends = np.array(axes.collections[0].get_segments())[:, :, 1]
    assert list(axes.lines[0].get_ydata()) == sorted(VALUES)
    assert ((ends[:, 0] < np.sort(VALUES)) & (np.sort(VALUES) < ends[:, 1])).all()
    with pytest.raises(deepfid.InputError, match="needs the simulator"):
        replace(fit, model=None).plot()
