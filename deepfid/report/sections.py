"""Which figures a report shows. Each panel is a figure of its own, so that the page reflows on a phone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from deepfid.base.digits import percent
from deepfid.figures.calibration import calibration_plot
from deepfid.figures.crowds import crowds, foremost
from deepfid.figures.curves import confidence_curves
from deepfid.figures.intervals import forest_plot, interval_plot
from deepfid.figures.pairs import pair_plot, related_pairs
from deepfid.report import tables
from deepfid.report.contents import Contents, FitRecord

MOST_FITS = 12
MOST_PAIRS = 3
MOST_CALIBRATIONS = 36
_MOST_OVERLAID = 6


@dataclass(frozen=True)
class Section:
    """`pictures` maps each subheading, which may be empty, to figures by their description."""

    anchor: str
    heading: str
    note: str
    pictures: Mapping[str, Mapping[str, Figure]]
    layout: str = "panels"
    cells: tables.Cells | None = None


def sections(contents: Contents, figures: Mapping[str, Figure]) -> Iterator[Section]:
    """The sections that have something to show, in the page's order."""
    first = islice(contents.labelled().items(), MOST_FITS)
    drawn = {label if fit.group is None else f"Group {label}": fit for label, fit in first}
    cut = (
        f" The first {MOST_FITS} of {len(contents.fits):,} fits are drawn."
        if len(drawn) < len(contents.fits)
        else ""
    )
    if len(contents.fits) == 1 and contents.fits[0].group is None:
        drawn = {"": contents.fits[0]}
    if data := {label: fit.data_figures() for label, fit in drawn.items() if fit.data_figures}:
        yield Section("data", "Data and fit", drawn[next(iter(data))].data_note + cut, data, "panels large")
    if effects := {label: fit.effects() for label, fit in drawn.items() if fit.effects}:
        yield _effects(effects, contents.level, cut)
    if contents.fits:
        yield _curves(contents)
    if paired := {label: fit for label, fit in drawn.items() if len(fit.names) > 1}:
        yield _pairs(paired, cut)
    if contents.coverage is not None:
        yield _coverage(contents)
    if figures:
        yield Section(
            "figures", "Further figures", "", {name: {name: x} for name, x in figures.items()}, "whole"
        )


def _effects(effects: Mapping[str, pd.DataFrame], level: float, cut: str) -> Section:
    pictures = {label: {"The random effects": forest_plot(own, level)} for label, own in effects.items()}
    note = (
        "What each group adds to a parameter, pulled toward zero as far as its own data are few. These "
        "intervals come from the fiducial draws and are not calibrated."
    )
    return Section("effects", "Random effects", note + cut, pictures, "whole")


def _curves(contents: Contents) -> Section:
    fits, level, pictures = contents.labelled(), contents.level, {}
    ends = {
        label: fit.summary.set_index("parameter")[["lower", "median", "upper"]] for label, fit in fits.items()
    }
    every = list(dict.fromkeys(name for fit in fits.values() for name in fit.samples))
    sets, alone = crowds(every) if len(fits) == 1 else ({}, every)
    for name in (names := foremost(alone)):
        samples = {label: fit.samples[[name]].dropna() for label, fit in fits.items() if name in fit.samples}
        if len(fits) <= _MOST_OVERLAID:
            pictures[f"The confidence curve of {name}"] = confidence_curves(
                samples, None, level, {label: fit.calibrated for label, fit in fits.items()}
            )
        else:
            columns = {label: frame[name].to_numpy() for label, frame in samples.items()}
            rows = np.array([ends[label].loc[name] for label in samples], dtype=float)
            pictures[f"The intervals of {name}"] = interval_plot(name, columns, level, rows)
    for stem, own in sets.items():
        ((label, fit),) = fits.items()
        columns = {name: fit.samples[name].dropna().to_numpy() for name in own}
        rows = ends[label].loc[own].to_numpy(dtype=float)
        pictures[f"The intervals of {stem}"] = interval_plot(stem, columns, level, rows, "place in the table")
    heading, note = "Intervals compared", f"Medians and {percent(level)} intervals."
    if len(fits) <= _MOST_OVERLAID:
        heading = "Confidence curves"
        note = (
            "A horizontal line cuts a curve at the ends of the interval at that level. The tip is the median."
        ) + f" A long set of parameters is drawn as medians and {percent(level)} intervals." * bool(sets)
    if len(names) < len(alone):
        note += f" {len(alone) - len(names):,} further quantities are only in the table."
    return Section("curves", heading, note, {"": pictures})


def _pairs(fits: Mapping[str, FitRecord], cut: str) -> Section:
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
    if any(len(pictures[label]) < len(fit.names) * (len(fit.names) - 1) // 2 for label, fit in fits.items()):
        note += " Only the most strongly related pairs are shown."
    return Section("pairs", "Parameter pairs", note + cut, pictures)


def _coverage(contents: Contents) -> Section:
    cases = [
        ("" if group is None else f"Group {group}", f"Coverage of {name} at {truth}", rows)
        for group, table in contents.calibrations.items()
        for (name, truth), rows in table.groupby(["parameter", "truth"], sort=False)
    ]
    pictures: dict[str, dict[str, Figure]] = {}
    for group, description, rows in cases[:MOST_CALIBRATIONS]:
        pictures.setdefault(group, {})[description] = calibration_plot(rows)
    note = (
        "How often the intervals held the truth on simulated data, with one standard error. Short data sets "
        "ended with fewer draws than asked. This tests the method under the model, not the model against "
        "the data."
    )
    if len(cases) > MOST_CALIBRATIONS:
        note += f" The first {MOST_CALIBRATIONS} of {len(cases):,} cases are drawn."
    return Section("coverage", "Coverage", note, pictures, cells=tables.coverage_cells(contents.coverage))
