"""The results of studies against what varies between them: the key of a sweep, or the size of a plan."""

import math
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from deepfid.figures import scales, style

MOST_ROWS = 12  # of panels; a taller figure is slow to draw and hard to read
MOST_TICKS = 8  # more labels would overlap
LOG_SWEEP = 4  # a sweep that spans this factor probably steps by factors too
STATISTICS = ("coverage", "length", "acceptance", "gap")  # a column of panels each
_GUIDE: dict = {"color": style.GREY, "linewidth": 0.9}
_PLAN_PANEL = (2.9, 2.7)  # inches: three fit across a screen
_MARGIN = 1.15  # the axis of sizes reaches this factor above them, and twice as far below


def sweep_plot(table: pd.DataFrame, key: str, others: Sequence[str] = ()) -> Figure:
    """A row of panels for each parameter and truth; a line for each method and value of the `others`."""
    statistics = [name for name in STATISTICS if name in table and table[name].notna().any()]
    ticks, records = _positions(table[key]), table.to_dict("records")
    labels = [", ".join([row["method"], *(f"{k}={row[k]}" for k in others)]) for row in records]
    table = table.assign(position=table[key].map(ticks), series=labels, case=_cases(table))
    series, cases = list(table["series"].unique()), list(table["case"].unique())[:MOST_ROWS]
    figure, panels = style.new_figure(len(cases) * len(statistics), columns=len(statistics))
    for axes, (case, name) in zip(panels, product(cases, statistics), strict=True):
        _draw(axes, table[table["case"] == case], name, series)
        _label_axis(axes, ticks)
        axes.set(xlabel=style.label(key), ylabel="gap to exact" if name == "gap" else name)
        style.add_title(axes, style.label(case))
    style.add_legend(figure, style.line_legend(series))
    return figure


def plan_plot(
    table: pd.DataFrame, quantity: str, wanted: Mapping[str, float | None], needed: int | None
) -> Figure:
    """A panel for each column in `wanted`, with a line at its wanted value, and one at the `needed` size."""
    names = [name for name in wanted if table[name].notna().any()]
    figure, panels = style.new_figure(len(names), size=_PLAN_PANEL)
    sizes = table["replicates"]
    legend: style.Legend = {
        "bars: 95% Monte Carlo error": Line2D([], [], color=style.PALETTE[0], marker="o", ms=4)
    }
    for axes, name in zip(panels, names, strict=True):
        known = table[np.isfinite(table[name])]
        errors = (
            1.96 * known["length_se"].replace(np.inf, np.nan)
            if name == "length"
            else _share_errors(known, name)
        )
        axes.errorbar(
            known["replicates"], known[name], errors, marker="o", ms=4, elinewidth=0.8, **style.line_style(0)
        )
        for size in sizes.drop(known.index):
            axes.text(
                size,
                0.97,
                "open",
                ha="center",
                va="top",
                size=style.FONT_SIZE - 1,
                transform=axes.get_xaxis_transform(),
            )
        if (value := wanted[name]) is not None:
            legend["wanted"] = axes.axhline(value, linestyle=":", **_GUIDE)
        if needed is not None:
            legend[f"{needed:,} needed"] = axes.axvline(needed, linestyle="--", **_GUIDE)
        if sizes.max() > scales.LOG_RATIO * sizes.min():
            scales.use_logarithm(axes.xaxis)
        else:
            axes.locator_params("x", integer=True, nbins=6)
        axes.set(xlabel="replicates", xlim=(sizes.min() / _MARGIN**2, sizes.max() * _MARGIN))
        axes.set_ylabel(f"median length for {style.label(quantity, 20)}" if name == "length" else name)
        if name != "coverage":
            axes.set_ylim(0, 1.03 if name == "power" else 1.1 * axes.get_ylim()[1])
    style.add_legend(figure, legend)
    return figure


def _cases(table: pd.DataFrame) -> pd.Series:
    """The parameter, with its truth where a job has several. A truth fitted by each job is left out."""
    if "truth" not in table or not table.duplicated(["job", "method", "parameter"]).any():
        return table["parameter"]
    return table["parameter"] + table["truth"].map(" = {:.4g}".format)


def _positions(values: pd.Series) -> dict[str, float]:
    """Numbers stand at their value, and anything else at its place in the sweep."""
    labels = values.drop_duplicates()
    numbers = pd.to_numeric(labels, errors="coerce").to_numpy(dtype=float)
    return dict(zip(labels, numbers if np.isfinite(numbers).all() else range(len(labels)), strict=True))


def _draw(axes: Axes, rows: pd.DataFrame, name: str, series: list[str]) -> None:
    for label, line in rows.dropna(subset=name).sort_values("position").groupby("series", sort=False):
        errors = _share_errors(line, name) if name == "coverage" else None
        look = style.line_style(series.index(label))
        axes.errorbar(line["position"], line[name], errors, marker="o", markersize=4, elinewidth=0.8, **look)
    if name == "coverage":
        for level in rows["level"].unique():
            axes.axhline(level, color=style.GREY, linewidth=0.8, linestyle=":")
    elif name in ("length", "gap"):
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    elif rows[name].min() > 0 and rows[name].max() > scales.LOG_RATIO * rows[name].min():
        scales.use_logarithm(axes.yaxis)


def _share_errors(rows: pd.DataFrame, name: str) -> list[pd.Series]:
    """95% Monte Carlo error below and above, within 0 and 1."""
    reach = 1.96 * rows[f"{name}_se"]
    return [reach.clip(upper=rows[name]), reach.clip(upper=1 - rows[name])]


def _label_axis(axes: Axes, ticks: dict[str, float]) -> None:
    low, high = min(ticks.values()), max(ticks.values())
    if low > 0 and high >= LOG_SWEEP * low:
        scales.use_logarithm(axes.xaxis)
    shown = sorted(ticks, key=ticks.__getitem__)[:: math.ceil(len(ticks) / MOST_TICKS)]
    axes.set_xticks([ticks[text] for text in shown], [style.label(text, 16) for text in shown])
