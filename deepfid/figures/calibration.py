"""Achieved against nominal coverage. A line below the error band means undercoverage.

The difference is drawn, not the coverage itself: about a diagonal, a shortfall of five points is
hardly wider than the line.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from deepfid.figures import style


def calibration_plot(table: pd.DataFrame) -> Figure:
    """A panel per parameter and true value, and a line per method, from `Study.calibration()`."""
    methods = list(table["method"].unique())
    cases = table.groupby(["parameter", "truth"], sort=False)
    figure, panels = style.new_figure(cases.ngroups)
    for axes, ((name, truth), rows) in zip(panels, cases, strict=True):
        _draw(axes, rows, methods)
        style.add_title(axes, f"{style.label(name, 28)} = {truth:.4g}")
    style.add_legend(figure, style.line_legend(methods) | {"95% error band": Patch(color=style.PALE)})
    return figure


def _draw(axes: Axes, rows: pd.DataFrame, methods: list[str]) -> None:
    band = 100 * rows.groupby("nominal")["band"].max()
    axes.fill_between(100 * band.index, -band, band, color=style.PALE, linewidth=0)
    axes.axhline(0, color=style.GREY, linewidth=0.8)
    for method, line in rows.groupby("method", sort=False):
        # Several truths may share one parameter's value; each is a run of rising levels.
        for _, run in line.groupby((line["nominal"].diff() < 0).cumsum()):
            excess = 100 * (run["achieved"] - run["nominal"])
            axes.plot(100 * run["nominal"], excess, linewidth=1.6, **style.line_style(methods.index(method)))
    reach = 1.1 * max(1.5 * band.max(), 100 * np.abs(rows["achieved"] - rows["nominal"]).max())
    axes.set(xlim=(0, 100), ylim=(-reach, reach), xticks=[0, 25, 50, 75, 100])
    axes.set(xlabel="nominal coverage (%)", ylabel="achieved - nominal (points)")
