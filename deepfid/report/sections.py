"""Which figures a report shows. Each panel is a figure of its own, so that the page reflows on a phone."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import pandas as pd
from matplotlib.figure import Figure

from deepfid.base.digits import percent
from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError
from deepfid.figures.calibration import calibration_plot
from deepfid.figures.curves import confidence_curves
from deepfid.figures.indexed_names import indexed_sets, names_to_show
from deepfid.figures.intervals import forest_plot, interval_plot, rank_plot
from deepfid.figures.pairs import pair_plot, related_pairs
from deepfid.report import overview, tables
from deepfid.report.comparisons import tests_appendix
from deepfid.report.contents import MOST_GROUPS_NAMED, Contents, CoverageStudy, Reportable

MOST_FITS = 12  # that get figures of their own
EXAMPLES = 6  # in place of `MOST_FITS`, on a page that leads with an overview of many groups
MOST_PAIRS = 3  # scatter plots for each fit
MOST_CALIBRATIONS = 36  # figures of achieved against nominal coverage
MOST_FOLDED = 5_000  # rows of a table: about a megabyte
_MOST_OVERLAID = 6  # confidence curves in a panel; more fits are drawn as intervals
_ENDS = ["lower", "median", "upper"]
_ESTIMATES = (
    "Equal-tailed {level} intervals. A fiducial one is read from the draws. A calibrated one holds the "
    "values that a test does not reject: by r*, which corrects the likelihood ratio for a small sample, or "
    "by simulation. The last section says which. The Monte Carlo (MC) error is how far each end "
    "would typically move with another seed."
)
_CURVES = "A horizontal line cuts a curve at the ends of the interval at that level. The tip is the median."
_EFFECTS = (
    "What each group adds to a parameter, pulled toward zero as far as its own data are few. These "
    "intervals are {kind}."
)
_MEANS = (
    "Other factors are averaged over with equal weights. Judge a difference by its contrast, and not by "
    "whether two intervals overlap. Lines that are not parallel show an interaction on this scale."
)
_SPREAD = (
    "The table gives the spread of the groups' medians, which includes their noise, and the length of their "
    "{level} intervals. An open interval has an infinite end. The figures draw all medians as a line, and "
    "the intervals at up to 200 evenly spaced ranks. A far value stops at the edge."
)


@dataclass(frozen=True)
class Section:
    """`pictures` maps each subheading, which may be empty, to figures by their description."""

    anchor: str
    heading: str
    note: str
    pictures: Mapping[str, Mapping[str, Figure]]
    layout: str = "panels"
    cells: tables.Cells | None = None
    folded: tables.Cells | None = None  # a long table, which opens on a click
    closed: bool = False  # whether the whole section opens on a click


def estimates(contents: Contents) -> Iterator[Section]:
    """The sections that lead the page: the table of estimates and, of many groups, an overview before it."""
    note = _ESTIMATES.format(level=percent(contents.level))
    if contents.many:
        yield _overview(contents)
        listed = _selection(contents, contents.listed)
        note += f" {listed} are listed. All are in summary.csv, or summary() in Python."
        folded = contents.cells() if contents.in_full and len(contents.summary) <= MOST_FOLDED else None
        yield Section(
            "estimates", "Estimates", note, {}, cells=contents.cells(contents.listed), folded=folded
        )
    elif contents.fits:
        yield Section("estimates", "Estimates", note, {}, cells=contents.cells())


def term_tests(contents: Contents) -> tuple[list[tables.Appendix], list[Doubt]]:
    """The table of tests for the fits that are drawn, if they have terms, and any doubts that it raises."""
    parts, doubts = [], list[Doubt]()
    for label in _drawn(contents):
        if (tests := contents.records[label].tests) is None:
            continue
        try:
            table, raised = tests()
        except DeepfidError as error:
            doubts.append(Doubt("unanswered", f"The terms were not tested. {error.cause}", error.remedy))
            continue
        parts.append(table.assign(group=label)[["group", *table]] if len(contents.fits) > 1 else table)
        doubts += raised
    return [tests_appendix(pd.concat(parts))] if parts else [], doubts


def _drawn(contents: Contents) -> list[str]:
    return contents.chosen(EXAMPLES if contents.many else MOST_FITS)


def appendix_section(appendix: tables.Appendix) -> Section:
    name, heading, note, cells, table = appendix
    if "group" not in table or len(table) <= overview.SCREEN:
        return Section(name, heading, note, {}, cells=cells)
    note += f" All {len(table):,} rows are in {name}.csv."
    folded = cells if len(table) <= MOST_FOLDED else None
    return Section(name, heading, note, {}, cells=overview.first_rows(cells), folded=folded)


def sections(contents: Contents, figures: Mapping[str, Figure]) -> Iterator[Section]:
    """The sections that have something to show, in the page's order."""
    chosen = _drawn(contents)
    drawn = {_title(contents, label): label for label in chosen}
    drawn_note = f" {_selection(contents, chosen)} are drawn." if len(drawn) < len(contents.fits) else ""
    # What sets the groups side by side comes before the pages of each one's own figures.
    compared = [_curves(contents)] if contents.fits and not contents.many else []
    if groups_first := contents.grouped and len(contents.fits) > 1:
        yield from compared
    records = {title: contents.records[label] for title, label in drawn.items()}
    means = {title: record.mean_figures() for title, record in records.items() if record.mean_figures}
    if means := {title: pictures for title, pictures in means.items() if pictures}:
        yield Section("mean-plots", "Marginal means", _MEANS + drawn_note, means, "panels large")
    if data := {title: record.data_figures() for title, record in records.items() if record.data_figures}:
        note = records[next(iter(data))].data_note + drawn_note
        yield Section("data", "Data and fit", note, data, "panels large")
    effects = {
        title: table for title, label in drawn.items() if (table := contents.effects_of(label)) is not None
    }
    if effects:
        forests = {
            title: {"The random effects": forest_plot(table, contents.level)}
            for title, table in effects.items()
        }
        kind = " or ".join(pd.concat(effects.values())["interval"].unique())
        yield Section("effects", "Random effects", _EFFECTS.format(kind=kind) + drawn_note, forests, "whole")
    if not groups_first:
        yield from (replace(section, closed=True) for section in compared)
    fits = {title: contents.fits[label] for title, label in drawn.items()}
    if paired := {title: fit for title, fit in fits.items() if len(fit.names) > 1}:
        yield _pairs(paired, drawn_note)
    if contents.coverage is not None:
        yield _coverage(contents.coverage, contents.studies)
    if figures:
        pictures = {caption: {caption: figure} for caption, figure in figures.items()}
        yield Section("figures", "Further figures", "", pictures, "whole")


def _title(contents: Contents, label: str) -> str:
    if not contents.grouped:
        return label if len(contents.fits) > 1 else ""
    return f"Group {label} (warning: {codes})" if (codes := contents.codes(label)) else f"Group {label}"


def _selection(contents: Contents, labels: Sequence[str]) -> str:
    if any(label in contents.group_doubts for label in labels):
        return f"{len(labels)} of {len(contents.fits):,} fits, those with warnings first,"
    return f"The first {len(labels)} of {len(contents.fits):,} fits"


def _overview(contents: Contents) -> Section:
    summary, pictures = contents.summary, {}
    for name, rows in overview.by_quantity(summary).items():
        doubted = rows["group"].isin(contents.group_doubts.keys()).to_numpy()
        ends = rows[_ENDS].to_numpy(dtype=float)
        pictures[f"The intervals of {name}, by rank"] = rank_plot(name, ends, doubted, contents.level)
    note = f"{overview.tally(contents)} {_SPREAD.format(level=percent(contents.level))}"
    if left := summary["parameter"].nunique() - len(pictures):
        note += f" {left:,} further quantities are only in summary.csv."
    return Section("overview", "All groups", note, {"": pictures}, cells=overview.spread_cells(summary))


def _curves(contents: Contents) -> Section:
    """A figure for each quantity, with the confidence curves of a few fits or the intervals of more."""
    fits, level, pictures = contents.fits, contents.level, {}
    curves = {label: record.curves for label, record in contents.records.items()}
    overlaid = len(fits) <= _MOST_OVERLAID
    quantities = list(contents.summary["parameter"].unique())
    sets, alone = indexed_sets(quantities) if len(fits) == 1 else ({}, quantities)

    def intervals(title: str, names: Sequence[str], by_name: bool) -> Figure:
        draws = {
            name if by_name else label: fit.samples[name].dropna().to_numpy()
            for label, fit in fits.items()
            for name in names
            if name in fit.samples
        }
        ends = contents.summary.loc[contents.summary["parameter"].isin(names), _ENDS].to_numpy(dtype=float)
        return interval_plot(title, draws, level, ends, "place in the table" if by_name else "group number")

    for name in (shown := names_to_show(alone)):
        if overlaid:
            samples = {label: fit.samples[[name]] for label, fit in fits.items() if name in fit.samples}
            pictures[f"The confidence curve of {name}"] = confidence_curves(samples, None, level, curves)
        else:
            pictures[f"The intervals of {name}"] = intervals(name, [name], by_name=False)
    for stem, members in sets.items():
        pictures[f"The intervals of {stem}"] = intervals(stem, members, by_name=True)
    note = _CURVES if overlaid else f"Medians and {percent(level)} intervals."
    if sets:
        note += f" A long set of parameters is drawn as medians and {percent(level)} intervals."
    if len(shown) < len(alone):
        note += f" {len(alone) - len(shown):,} further quantities are only in the table."
    return Section("curves", "Confidence curves" if overlaid else "Intervals compared", note, {"": pictures})


def _pairs(fits: Mapping[str, Reportable], drawn_note: str) -> Section:
    most = MOST_PAIRS if len(fits) <= _MOST_OVERLAID else 1
    note = (
        "Each point is a fiducial draw, which calibration does not move. Along a narrow ridge the data fix a "
        "combination better than either parameter."
    )
    pictures = {}
    for label, fit in fits.items():
        pairs = related_pairs(fit.samples[list(fit.names)])
        pictures[label] = {f"{y} against {x}": pair_plot(fit.samples[[x, y]]) for x, y in pairs[:most]}
    if any(len(pictures[label]) < math.comb(len(fit.names), 2) for label, fit in fits.items()):
        note += " Only the most strongly related pairs are shown."
    return Section("pairs", "Parameter pairs", note + drawn_note, pictures, closed=True)


def _coverage(table: pd.DataFrame, studies: Mapping[str | None, CoverageStudy]) -> Section:
    many = "group" in table and table["group"].nunique() > MOST_GROUPS_NAMED
    cases = [
        ("" if group is None else f"Group {group}", f"Coverage of {name} at {truth}", rows)
        for group, study in islice(studies.items(), EXAMPLES if many else None)
        for (name, truth), rows in study.calibration().groupby(["parameter", "truth"], sort=False)
    ]
    pictures: dict[str, dict[str, Figure]] = {}
    for group, description, rows in cases[:MOST_CALIBRATIONS]:
        pictures.setdefault(group, {})[description] = calibration_plot(rows)
    note = (
        "How often the intervals held the truth on simulated data, with one standard error. Short data sets "
        "ended with fewer draws than asked. This tests the method under the model, not the model against "
        "the data."
    )
    if many:
        note += f" The table pools the groups, of which {len(pictures)} are drawn. Each is in coverage.csv."
        folded = tables.coverage_cells(table) if len(table) <= MOST_FOLDED else None
        pooled = overview.pooled_coverage_cells(table)
        return Section("coverage", "Coverage", note, pictures, cells=pooled, folded=folded)
    if len(cases) > MOST_CALIBRATIONS:
        note += f" The first {MOST_CALIBRATIONS} of {len(cases):,} cases are drawn."
    return Section("coverage", "Coverage", note, pictures, cells=tables.coverage_cells(table))
