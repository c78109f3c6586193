"""Figures as files: the same bytes on every run, whatever the caller's matplotlib settings."""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from deepfid.base.atomic import replacing

# Two threads that each set and restore matplotlib's settings could leave the other's in place.
_SETTINGS = threading.RLock()


class Canvas(Figure):
    """A figure that a notebook shows even though pyplot has never set up its display."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with _rendering():
            self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def save_figure(figure: Figure, stem: str | Path) -> list[Path]:
    """Write `stem.pdf` and `stem.png` atomically, and return their paths."""
    paths = [Path(f"{stem}.pdf"), Path(f"{stem}.png")]
    with _rendering():  # Measured once, since bbox_inches="tight" lays the figure out again for each file.
        shown_dpi, figure.dpi = figure.dpi, 150
        box = figure.get_tightbbox().padded(0.1)
        figure.dpi = shown_dpi
    for path, metadata in zip(paths, ({"CreationDate": None}, {}), strict=True):
        with replacing(path) as temporary, _rendering():
            figure.savefig(temporary, format=path.suffix[1:], dpi=150, bbox_inches=box, metadata=metadata)
    return paths


def to_svg(figure: Figure) -> bytes:
    """The figure as SVG whose text is text, the same bytes on every run."""
    buffer = io.BytesIO()
    with _rendering():
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


@contextmanager
def default_look() -> Iterator[None]:
    """Set aside the caller's matplotlib settings, such as a dark style or text set by LaTeX."""
    with _SETTINGS, matplotlib.rc_context():
        matplotlib.rcdefaults()
        yield


@contextmanager
def _rendering() -> Iterator[None]:
    # matplotlib takes these only through its global settings, so they are set for one call and restored.
    settings: dict = {
        "svg.fonttype": "none",
        "svg.hashsalt": "deepfid",
        "pdf.fonttype": 42,
        "savefig.bbox": None,
    }
    with _SETTINGS, matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield
