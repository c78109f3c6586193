"""Observations as they were recorded: a dot for a value, an arrow from a limit, a bar for a range."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.path import Path

from deepfid.figures import style

# Its tail is at the origin, so that a marker starts at the limit. The stroke there marks the limit itself.
_ARROW = np.array([(-0.2, 0), (0.2, 0), (0, 0), (0, 1), (-0.22, 0.65), (0, 1), (0.22, 0.65)])
_STROKES = [Path.MOVETO, Path.LINETO] * 2 + [Path.MOVETO, Path.LINETO, Path.LINETO]
_ARROW_POINTS = 5.5  # times the size of a dot


def draw_observations(axes: Axes, x: np.ndarray, ends: np.ndarray, colour: str, marker: str) -> style.Legend:
    """Draw `ends` (m, 2), and return the legend's entries for what is not a plain value."""
    (lower, upper), look, legend = ends.T, style.point_look(len(x)), style.Legend()
    dot_size = look.pop("ms")
    for side, sign, rows, limit in (
        ("above", 1, np.isinf(upper), lower),
        ("below", -1, np.isinf(lower), upper),
    ):
        if rows.any():
            arrow: dict = {"marker": Path(_ARROW * (1, sign), _STROKES), "mfc": "none", "mew": 0.8, "ls": ""}
            axes.plot(x[rows], limit[rows], color=colour, ms=_ARROW_POINTS * dot_size, **arrow, **look)
            axes.margins(y=0.1)
            legend[f"{side} a limit"] = Line2D([], [], color=style.INK, ms=14, **arrow)
    exact = lower == upper
    if (ranged := ~exact & np.isfinite(ends).all(1)).any():
        axes.vlines(x[ranged], lower[ranged], upper[ranged], color=colour, linewidth=dot_size / 3, **look)
        legend["in a range"] = Line2D([], [], color=style.INK, marker="|", ms=9, mew=1.3, ls="")
    axes.plot(x[exact], lower[exact], marker, color=colour, mew=0, ms=dot_size, **look)
    return legend
