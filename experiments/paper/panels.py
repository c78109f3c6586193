"""Parts that the paper's figures share."""

from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from deepfid.base.quantiles import confidence_curve
from deepfid.figures import scales, style

EXACT = {"color": "#C4C9D0", "linewidth": 4.0, "zorder": 1}


def curves(
    axes: Axes,
    series: Mapping[str, np.ndarray],
    exact: tuple[np.ndarray, np.ndarray],
    truth: float,
    level: float,
) -> dict[str, Artist]:
    """Confidence curves of draws, over the exact one by quadrature. Returns the legend's entries."""
    entries: dict[str, Artist] = {}
    for index, (label, draws) in enumerate(series.items()):
        (entries[label],) = axes.plot(*confidence_curve(draws), linewidth=1.3, **style.line_style(index))
    grid, cdf = exact
    (entries["exact, by quadrature"],) = axes.plot(grid, np.abs(2 * cdf - 1), **EXACT)
    entries["truth"] = axes.axvline(truth, color=style.INK, linewidth=1)
    axes.axhline(level, color=style.GREY, linewidth=0.8, linestyle=":")
    axes.set_yticks([0, 0.5, level], ["0%", "50%", f"{level:.0%}"])
    axes.set(ylim=(0, 1.02), ylabel="confidence")
    return entries


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=style.FONT_SIZE, color=style.INK, loc="left")


def logarithmic(axes: Axes, name: str, ticks: list[float]) -> None:
    """Make the x or y axis logarithmic, with plain numbers at these ticks."""
    axis = getattr(axes, f"{name}axis")
    scales.use_logarithm(axis)
    axis.set_ticks(ticks)
