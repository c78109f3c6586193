"""Which figures a report shows. Each panel is a figure of its own, so that the page reflows on a phone."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from deepfid.base.digits import percent
from deepfid.figures.calibration import calibration_plot
from deepfid.figures.curves import confidence_curves
from deepfid.figures.indexed_names import indexed_sets, names_to_show
from deepfid.figures.intervals import forest_plot, interval_plot, rank_plot
from deepfid.figures.pairs import pair_plot, related_pairs
from deepfid.report import tables
from deepfid.report.abridged import GROUP_ROWS, SCREEN, first_rows
from deepfid.report.contents import Contents, FitRecord
from deepfid.report.overview import MANY, by_quantity, pooled_coverage_cells, spread_cells, tally

MOST_FITS = 12  # that get figures of their own
EXAMPLES = 6  # in place of `MOST_FITS`, on a page that leads with an overview of many groups
MOST_PAIRS = 3  # scatter plots for each fit
MOST_CALIBRATIONS = 36  # figures of achieved against nominal coverage
MOST_FOLDED = 5_000  # rows of a table: about a megabyte
_MOST_OVERLAID = 6  # confidence curves in a panel; more fits are drawn as intervals
_ESTIMATES = (
    "Equal-tailed {level} intervals. A fiducial one is read from the draws. A calibrated one holds the "
    "values that simulations of the fit do not reject. The Monte Carlo (MC) error is how far each end would "
    "typically move with another seed."
)
_CURVES = "A horizontal line cuts a curve at the ends of the interval at that level. The tip is the median."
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


def estimates(contents: Contents) -> Iterator[Section]:
    """The sections that lead the page: the table of estimates and, of many groups, an overview before it."""
    level, note = percent(contents.level), _ESTIMATES.format(level=percent(contents.level))
    if contents.many:
        summary, pictures = contents.summary, {}
        for name, rows in by_quantity(summary).items():
            ends = rows[["lower", "median", "upper"]].to_numpy(dtype=float)
            doubted = rows["group"].isin(contents.group_doubts.keys()).to_numpy()
            pictures[f"The intervals of {name}, by rank"] = rank_plot(name, ends, doubted, contents.level)
        spread = f"{tally(contents.fits, contents.group_doubts)} {_SPREAD.format(level=level)}"
        if left := summary["parameter"].nunique() - len(pictures):
            spread += f" {left:,} further quantities are only in summary.csv."
        yield Section("overview", "All groups", spread, {"": pictures}, cells=spread_cells(summary))
        listed = _selection(contents, contents.listed)
        note += f" {listed} are listed. All are in summary.csv, or summary() in Python."
        whole = contents.cells() if contents.whole and len(summary) <= MOST_FOLDED else None
        yield Section("estimates", "Estimates", note, {}, cells=contents.cells(contents.listed), folded=whole)
    elif contents.fits:
        yield Section("estimates", "Estimates", note, {}, cells=contents.cells())


def appendix_section(appendix: tables.Appendix) -> Section:
    name, heading, note, cells, _ = appendix
    if "group" not in appendix.table or len(cells) - 1 <= SCREEN:
        return Section(name, heading, note, {}, cells=cells)
    note += f" All {len(cells) - 1:,} rows are in {name}.csv."
    whole = cells if len(cells) - 1 <= MOST_FOLDED else None
    return Section(name, heading, note, {}, cells=first_rows(cells, GROUP_ROWS), folded=whole)


def sections(contents: Contents, figures: Mapping[str, Figure]) -> Iterator[Section]:
    """The sections that have something to show, in the page's order."""
    records, count = contents.records, len(contents.fits)
    chosen = contents.chosen(EXAMPLES if contents.many else MOST_FITS)
    titles = {label: _title(contents, label) for label in chosen}
    drawn = {title: records[label] for label, title in titles.items()}
    drawn_note = f" {_selection(contents, chosen)} are drawn." if len(drawn) < count else ""
    # What sets the groups side by side comes before the pages of each one's own figures.
    compared = [_curves(contents)] if contents.fits and not contents.many else []
    if groups_first := contents.grouped and count > 1:
        yield from compared
    if data := {label: fit.data_figures() for label, fit in drawn.items() if fit.data_figures}:
        yield Section(
            "data", "Data and fit", drawn[next(iter(data))].data_note + drawn_note, data, "panels large"
        )
    effects = {title: contents.effects_of(label) for label, title in titles.items()}
    if effects := {title: table for title, table in effects.items() if table is not None}:
        yield _effects(effects, contents.level, drawn_note)
    if not groups_first:
        yield from compared
    if paired := {label: fit for label, fit in drawn.items() if len(fit.names) > 1}:
        yield _pairs(paired, drawn_note)
    if contents.coverage is not None:
        yield _coverage(contents)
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


def _effects(effects: Mapping[str, pd.DataFrame], level: float, drawn_note: str) -> Section:
    pictures = {label: {"The random effects": forest_plot(table, level)} for label, table in effects.items()}
    note = (
        "What each group adds to a parameter, pulled toward zero as far as its own data are few. These "
        "intervals come from the fiducial draws and are not calibrated."
    )
    return Section("effects", "Random effects", note + drawn_note, pictures, "whole")


def _curves(contents: Contents) -> Section:
    fits, level, pictures = contents.records, contents.level, {}
    ends = {
        label: fit.summary.set_index("parameter")[["lower", "median", "upper"]] for label, fit in fits.items()
    }
    every = list(dict.fromkeys(name for fit in fits.values() for name in fit.samples))
    sets, alone = indexed_sets(every) if len(fits) == 1 else ({}, every)
    for name in (names := names_to_show(alone)):
        samples = {label: fit.samples[[name]].dropna() for label, fit in fits.items() if name in fit.samples}
        if len(fits) <= _MOST_OVERLAID:
            pictures[f"The confidence curve of {name}"] = confidence_curves(
                samples, None, level, {label: fit.calibrated for label, fit in fits.items()}
            )
        else:
            columns = {label: frame[name].to_numpy() for label, frame in samples.items()}
            rows = np.array([ends[label].loc[name] for label in samples], dtype=float)
            pictures[f"The intervals of {name}"] = interval_plot(name, columns, level, rows)
    for stem, members in sets.items():
        ((label, fit),) = fits.items()
        columns = {name: fit.samples[name].dropna().to_numpy() for name in members}
        rows = ends[label].loc[members].to_numpy(dtype=float)
        pictures[f"The intervals of {stem}"] = interval_plot(stem, columns, level, rows, "place in the table")
    heading, note = "Intervals compared", f"Medians and {percent(level)} intervals."
    if len(fits) <= _MOST_OVERLAID:
        heading = "Confidence curves"
        note = _CURVES
        if sets:
            note += f" A long set of parameters is drawn as medians and {percent(level)} intervals."
    if len(names) < len(alone):
        note += f" {len(alone) - len(names):,} further quantities are only in the table."
    return Section("curves", heading, note, {"": pictures})


def _pairs(fits: Mapping[str, FitRecord], drawn_note: str) -> Section:
    most = MOST_PAIRS if len(fits) <= _MOST_OVERLAID else 1
    note = (
        "Each point is a fiducial draw, which calibration does not move. Along a narrow ridge the data fix a "
        "combination better than either parameter."
    )
    pictures = {}
    for label, fit in fits.items():
        pairs = related_pairs(fit.samples[list(fit.names)])
        pictures[label] = {
            f"{up} against {across}": pair_plot(fit.samples[[across, up]]) for across, up in pairs[:most]
        }
    if any(len(pictures[label]) < math.comb(len(fit.names), 2) for label, fit in fits.items()):
        note += " Only the most strongly related pairs are shown."
    return Section("pairs", "Parameter pairs", note + drawn_note, pictures)


def _coverage(contents: Contents) -> Section:
    assert contents.coverage is not None
    many = "group" in contents.coverage and contents.coverage["group"].nunique() > MANY
    cases = [
        ("" if group is None else f"Group {group}", f"Coverage of {name} at {truth}", rows)
        for group, study in islice(contents.studies.items(), EXAMPLES if many else None)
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
        whole = tables.coverage_cells(contents.coverage) if len(contents.coverage) <= MOST_FOLDED else None
        pooled = pooled_coverage_cells(contents.coverage)
        return Section("coverage", "Coverage", note, pictures, cells=pooled, folded=whole)
    if len(cases) > MOST_CALIBRATIONS:
        note += f" The first {MOST_CALIBRATIONS} of {len(cases):,} cases are drawn."
    return Section("coverage", "Coverage", note, pictures, cells=tables.coverage_cells(contents.coverage))
