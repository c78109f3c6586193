"""A fit as people read it: one table of formatted cells for the terminal, the notebook and the report."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

import pandas as pd

from deepfid.base import digits
from deepfid.base.doubts import Doubt, without_repeats

Cells = list[list[str]]
Row = tuple[str, str, float, float, float, float, float, str]  # of summary.csv
_WIDTH = 100  # characters, at which warnings are wrapped


class Appendix(NamedTuple):
    """A further table of a run: `table` goes to the file `name`.csv, and the rest to the report."""

    name: str
    heading: str
    note: str
    cells: Cells
    table: pd.DataFrame


def estimates(
    summary: Sequence[Row],
    errors: Sequence[tuple[float, float]],
    least_squares: Mapping[str, float],
    pieces: Mapping[str, int],
) -> Cells:
    """A header and a row per quantity, from a summary, the errors of its ends and its number of pieces."""
    level = digits.percent(summary[0][2])
    extra = ["least squares"] if least_squares else []
    cells = [
        ["parameter", "median", f"{level} lower", f"{level} upper", *extra, "MC error of ends", "interval"]
    ]
    for (_, name, _, _, middle, low, high, kind), error in zip(summary, errors, strict=True):
        lower, median, upper = digits.interval(low, middle, high)
        point, uncertainty = least_squares.get(name), digits.interval_uncertainty(low, middle, high)
        shown = ["" if point is None else digits.number(point, uncertainty)] if extra else []
        count = pieces.get(name, 1)
        kind += {0: ", empty", 1: ""}.get(count, f", {count} pieces")
        cells.append([name, median, lower, upper, *shown, digits.errors(error), kind])
    return cells


def coverage_cells(table: pd.DataFrame) -> Cells:
    """A header and the rows of a table with the columns of coverage.csv."""
    names = [name for name in ("group", "method", "parameter") if name in table]
    header = [*names, "truth", "nominal", "achieved", "above", "below"]
    cells = [[*header, "mean length", "data sets", "short", "calibrated"]]
    for row in table.to_dict("records"):
        achieved = f"{100 * row['coverage']:.1f}% +- {100 * row['coverage_se']:.1f}"
        # A table of format 1 has none of these.
        shares = {
            name: f"{100 * row[name]:.1f}%" if name in row else ""
            for name in ("above", "below", "calibrated")
        }
        truth = digits.number(row["truth"], row["length"] / 4)
        numbers = [truth, digits.percent(row["level"]), achieved, shares["above"], shares["below"]]
        counts = [f"{row['length']:.3g}", str(row["datasets"]), str(row["short"]), shares["calibrated"]]
        cells.append([*(str(row[name]) for name in names), *numbers, *counts])
    return cells


def as_text(heading: str, cells: Cells, doubts: Sequence[Doubt] = (), repeat: bool = True) -> str:
    """Warnings, then a heading, then the cells in aligned columns."""
    doubts, reminder = (doubts, []) if repeat else without_repeats(doubts)
    blocks = [
        textwrap.fill(
            f"Warning [{doubt.code}]: {doubt.message} {doubt.remedy}", _WIDTH, subsequent_indent="  "
        )
        for doubt in doubts
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells
    ]
    # A name must not be able to send control sequences to the terminal.
    text = "\n".join([*blocks, *reminder, heading, *lines])
    return "".join(sign if sign.isprintable() or sign == "\n" else " " for sign in text)


def as_html(heading: str, cells: Cells, doubts: Sequence[Doubt] = ()) -> str:
    """The same for a notebook. The classes keep MathJax from typesetting names such as `$x$`."""
    doubts, reminder = without_repeats(doubts)
    notes = "".join(
        '<p style="border-left: 4px solid #D55E00; padding-left: 0.6em">'
        f"<b>Warning [{escape(doubt.code)}]:</b> {escape(doubt.message)} {escape(doubt.remedy)}</p>"
        for doubt in doubts
    )
    notes += "".join(f"<p><b>{escape(line)}</b></p>" for line in reminder)
    head = "".join(f"<th>{escape(cell)}</th>" for cell in cells[0])
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in cells[1:]
    )
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{notes}<p>{escape(heading)}</p>'
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )
