"""Fill the report's template. Every value is escaped, and the page fetches and runs nothing.

Figures are embedded as images, not as inline SVG, so that no text in one can act on the page.
"""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from deepfid.base.atomic import write_text
from deepfid.base.digits import percent
from deepfid.figures.style import default_look, to_svg
from deepfid.report.contents import Outcome, package_versions
from deepfid.report.sections import sections
from deepfid.results.assumptions import account


def write_report(path: str | Path, fits: Any, level: float = 0.9, coverage: Any = None) -> Path:
    """Write the page for a Fit, a list of them or Groups."""
    write_text(Path(path), render(Outcome.of(fits, level, coverage)))
    return Path(path)


@default_look()
def render(outcome: Outcome, title: str | None = None, figures: Mapping[str, Figure] | None = None) -> str:
    """The page as text. `figures`, by caption, come after the report's own."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["image"] = _image
    page = environment.get_template("report.html.jinja").render(
        title=title or _title(outcome),
        warnings=outcome.warnings,
        level=percent(outcome.level),
        estimates=outcome.cells(),
        sections=sections(outcome, figures or {}),
        methods=[account(fit) for fit in outcome.fits],
        versions=package_versions(),
    )
    # A file name that is not valid Unicode must not cost a run its results.
    return page.encode(errors="replace").decode()


def _title(outcome: Outcome) -> str:
    names = [fit.model.name for fit in outcome.fits if fit.model is not None]
    return names[0] if names else "Fiducial intervals" if outcome.fits else "Coverage study"


def _image(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(to_svg(figure)).decode()
