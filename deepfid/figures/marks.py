"""Observations as they were recorded: a dot for a value, an arrow from a limit, a bar for a range."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.path import Path

from deepfid.figures import style

# Its tail is at the origin, so that a marker starts at the limit. The stroke there marks the limit itself.
_ARROW = np.array([(-0.2, 0), (0.2, 0), (0, 0), (0, 1), (-0.22, 0.65), (0, 1), (0.22, 0.65)])
_STROKES = [Path.MOVETO, Path.LINETO] * 2 + [Path.MOVETO, Path.LINETO, Path.LINETO]
_ARROW_POINTS = 5.5  # times the size of a dot


def draw_observations(
    axes: Axes, across: np.ndarray, ends: np.ndarray, colour: str = style.INK, marker: str = "o"
) -> dict[str, Artist]:
    """Draw `ends` (m, 2), and return the legend's entries for what is not a plain value."""
    (lower, upper), look = ends.T, style.point_look(len(across))
    exact, entries = lower == upper, dict[str, Artist]()
    for rows, limit, sign in ((np.isinf(upper), lower, 1), (np.isinf(lower), upper, -1)):
        if rows.any():
            arrow: dict = {"marker": Path(_ARROW * (1, sign), _STROKES), "mfc": "none", "mew": 0.8, "ls": ""}
            enlarged = look | {"ms": _ARROW_POINTS * look["ms"]}
            axes.plot(across[rows], limit[rows], color=colour, **arrow, **enlarged)
            axes.margins(y=0.1)
            name = f"{'above' if sign > 0 else 'below'} a limit"
            entries[name] = Line2D([], [], color=style.INK, ms=14, **arrow)
    if (ranged := ~exact & np.isfinite(ends).all(1)).any():
        width = look.pop("ms") / 3
        axes.vlines(across[ranged], lower[ranged], upper[ranged], color=colour, linewidth=width, **look)
        entries["in a range"] = Line2D([], [], color=style.INK, marker="|", ms=9, mew=1.3, ls="")
    axes.plot(across[exact], lower[exact], marker, color=colour, mew=0, **style.point_look(len(across)))
    return entries
