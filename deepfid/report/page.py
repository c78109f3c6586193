"""Fill the report's template. Every value is escaped, and the page fetches and runs nothing.

Figures are embedded as images, not as inline SVG, so that no text in one can act on the page.
"""

import base64
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from deepfid.base.atomic import write_text
from deepfid.base.progress import stage, tick
from deepfid.figures.saving import default_look, to_svg
from deepfid.report.contents import Contents, FitRecord, Fits, Reportable, package_versions
from deepfid.report.gathering import gathered_notes
from deepfid.report.sections import appendix_section, estimates, sections, term_tests
from deepfid.report.tables import Appendix

_SPELT_OUT = {
    "ess": "effective draws",
    "rhat": "R-hat (near 1 is good)",
    "pareto_k": "Pareto k of the weights (below 0.7 is good)",
    "acceptance": "share accepted",
    "eps": "threshold",
}


def write_report(
    path: str | Path,
    fits: Fits,
    level: float = 0.9,
    coverage: Any = None,
    figures: Mapping[str, Figure] | None = None,
) -> Path:
    """Write the page for a Fit, a list of them or Groups."""
    write_text(Path(path), render(Contents.of(fits, level, coverage), figures=figures))
    return Path(path)


@default_look()
@stage("report")
def render(
    contents: Contents,
    title: str | None = None,
    figures: Mapping[str, Figure] | None = None,
    appendices: Sequence[Appendix] = (),
) -> str:
    """The page as text. `figures`, by caption, come after the report's own."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["image"] = _image
    records = contents.records.items()
    tests, doubts = ([], []) if any(each.name == "tests" for each in appendices) else term_tests(contents)
    page = environment.get_template("report.html.jinja").render(
        title=title or _title(contents),
        model=_model(contents),
        definitions={name: text for _, record in records for name, text in record.definitions.items()},
        warnings=list(dict.fromkeys([*contents.warnings, *doubts])),
        sections=[
            *estimates(contents),
            *map(appendix_section, [*tests, *appendices]),
            *sections(contents, figures or {}),
        ],
        methods=[(contents.fits[label], _facts(contents.fits[label], record)) for label, record in records],
        notes=_notes_on_groups(contents) if contents.many else [],
        versions=package_versions(),
    )
    # A file name that is not valid Unicode must not cost a run its results.
    return page.encode(errors="replace").decode()


def _title(contents: Contents) -> str:
    names = [record.model_name for record in contents.records.values() if record.model_name is not None]
    return names[0] if names else "Fiducial intervals" if contents.fits else "Coverage study"


def _model(contents: Contents) -> Mapping[str, str]:
    """In words. Of groups, the counts are those of the first that is listed."""
    for label, record in contents.records.items():
        if not contents.grouped:
            return record.model_words
        fits = f"one for each of {len(contents.fits):,} groups, which share nothing. Below is that of {label}"
        return {"Fits": fits, **record.model_words}
    return {}


def _notes_on_groups(contents: Contents) -> list[str]:
    """The notes and methods of all groups, for a page that gives the details of only a few."""
    methods = Counter(fit.method for fit in contents.fits.values())
    used = ", ".join(f"{method} for {count:,} groups" for method, count in methods.most_common())
    rest = "run.json" if contents.in_full else "group_diagnostics.csv"
    details = f"Method: {used}. Below are the details of those listed above; {rest} has the others'."
    return [*gathered_notes(contents.notes()), details]


def _image(figure: Figure) -> str:
    tick()
    return "data:image/svg+xml;base64," + base64.b64encode(to_svg(figure)).decode()


def _facts(fit: Reportable, record: FitRecord) -> list[tuple[str, str]]:
    """What a reader needs in order to repeat a fit: its assumptions, its seed and how well its method ran."""
    facts = [*record.assumptions.items(), ("seed", str(fit.seed))]
    for name, value in fit.diagnostics.items():
        if name == "rhat" and "chains" not in fit.diagnostics:
            continue  # It is near 1 whatever else went wrong, and would only reassure.
        if isinstance(value, str | int) or (isinstance(value, float) and not math.isnan(value)):
            facts.append((_SPELT_OUT.get(name, name.replace("_", " ")), _formatted(value)))
    return facts


def _formatted(value: str | float) -> str:
    if isinstance(value, str | bool):
        return str(value)
    return f"{value:,.0f}" if 1000 <= value < 1e12 else f"{value:.4g}"
