"""The figure of an ordinal fit: each grade's share, as seen and as fitted, in bins of like rows."""

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from deepfid.base.digits import percent
from deepfid.figures import scales, style
from deepfid.figures.bands import Band
from deepfid.frames.columns import labels
from deepfid.results import bands
from deepfid.results.plots.layout import Layout

MOST_PANELS, MOST_LABELS = 6, 12
_BIN_ROWS, _MOST_BINS = 8, 10  # fewer rows in a bin give no shares to speak of
_AVERAGED = 200  # rows that stand for a larger bin
_SPREAD = 0.5  # of the room for one label, over which the grades are set side by side


def share_plot(
    layout: Layout, draws_for: bands.DrawsFor, fitted: np.ndarray, level: float, note: str
) -> Figure:
    """Over the one predictor, with a panel for each group; or over a few labels; or else over the fit."""
    curve, keys = layout.curve, [key for key in layout.keys if key not in layout.random]
    family, groups = curve.noise_spec.family, layout.groups(keys)
    is_labelled = not layout.along and len(groups) <= MOST_LABELS
    if is_labelled:
        x, x_label, panels = np.empty(len(fitted)), ", ".join(keys), {"": list(groups.values())}
        for position, rows in enumerate(groups.values(), start=1):
            x[rows] = position
    elif len(layout.along) == 1 and len(groups) <= MOST_PANELS:
        x, x_label = layout.x, layout.along[0]
        panels = {name: _bins(rows, x) for name, rows in groups.items()}
    else:
        x, x_label, panels = fitted, "fitted mean grade, from 0", {"": _bins(np.arange(len(fitted)), fitted)}
    grades = torch.arange(len(family.grades), dtype=torch.float64)

    def fitted_shares(rows: np.ndarray) -> np.ndarray:
        """(grades, N), with each row's own random effects."""
        chosen = rows[fitted[rows].argsort()][:: -(-len(rows) // _AVERAGED)]
        theta, u, points = draws_for(layout.frame.iloc[chosen], None, "population")
        size = _AVERAGED * len(grades)
        values = curve.values(
            bands.thinned(theta, size), points, None if u is None else bands.thinned(u, size)
        )
        return family.log_density(grades[:, None, None], *family.link(*values)).exp().mean(2).numpy()

    is_one = len(panels) == 1
    figure, _ = style.new_figure(
        len(panels), size=style.LARGE_PANEL if is_one else style.PANEL, shared=not is_one
    )
    colours, legend = colormaps["plasma"](np.linspace(0, 0.85, len(grades))), style.Legend()
    for axes, (name, bins) in zip(figure.axes, panels.items(), strict=True):
        centres, draws = (
            np.array([x[rows].mean() for rows in bins]),
            np.stack(list(map(fitted_shares, bins)), 2),
        )
        for grade, colour in enumerate(colours):
            band = Band.of(
                centres + is_labelled * _SPREAD * ((grade + 0.5) / len(grades) - 0.5), draws[grade], level
            )
            if is_labelled or len(bins) == 1:
                axes.vlines(band.x, band.lower, band.upper, color=colour, alpha=0.3, linewidth=5)
                axes.plot(band.x, band.median, "_", color=colour, ms=8)
            else:
                axes.fill_between(band.x, band.lower, band.upper, color=colour, alpha=0.18, linewidth=0)
                axes.plot(band.x, band.median, color=colour, linewidth=1.3)
            seen = [np.mean(curve.data.shown.numpy()[rows] == grade) for rows in bins]
            axes.plot(band.x, seen, "o", color=colour, mew=0, **style.point_look(len(bins)))
            legend[family.grades[grade]] = Line2D([], [], color=colour, linewidth=3)
        axes.set_ylim(-0.03, 1.03)
        style.add_title(axes, style.label(name))
        if x is not fitted and not is_labelled and layout.log_x and x.min() > 0:
            scales.use_logarithm(axes.xaxis)
    if is_labelled:
        firsts = layout.frame.iloc[[rows[0] for rows in groups.values()]]
        cells = zip(*(labels(firsts, key) for key in keys), strict=True)
        style.label_ticks(figure, [style.label(", ".join(each)) for each in cells] or [""])
    style.name_axes(figure, style.label(x_label), style.label(f"{curve.response}, share"))
    legend["share seen"] = Line2D([], [], color=style.INK, marker="o", ms=4, mew=0, ls="")
    style.add_legend(figure, legend | {f"{percent(level)} fiducial": Patch(color=style.PALE)})
    style.add_note(figure, note)
    return figure


def _bins(rows: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
    """Of about equally many rows, in the order of x. Ties stay together."""
    values, places, counts = np.unique(x[rows], return_inverse=True, return_counts=True)
    count = int(np.clip(len(rows) // _BIN_ROWS, 2, _MOST_BINS))
    if len(values) > count:
        places = (counts.cumsum() - counts / 2)[places] * count // len(rows)
    return [rows[places == place] for place in np.unique(places)]
