"""A fit as people read it: one table of formatted cells for the terminal, the notebook and the report."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from deepfid.base import digits
from deepfid.base.doubts import Doubt, without_repeats
from deepfid.base.text import one_line, printable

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


def cells_of(rows: Sequence[Mapping[str, str]]) -> Cells:
    """A header and the rows, from each row's texts by their column. A row may lack some."""
    header = list(max(rows, key=len, default=()))
    return [header, *([row.get(column, "") for column in header] for row in rows)]


def labels_of(row: Mapping[Any, Any], *columns: str) -> dict[str, str]:
    """The texts of those columns that the row has."""
    return {column: str(row[column]) for column in columns if column in row}


def interval_columns(level: float, lower: float, median: float, upper: float) -> dict[str, str]:
    """An interval with the digits that its length supports. A median of NaN is left blank."""
    if math.isnan(median):
        # An end of a long or open interval still gets three digits.
        low, high = (digits.number(x, min(upper - lower, abs(x) / 10)) for x in (lower, upper))
        middle = ""
    else:
        low, middle, high = digits.interval(lower, median, upper)
    return {"median": middle, f"{digits.percent(level)} lower": low, f"{digits.percent(level)} upper": high}


def estimates(
    summary: Sequence[Row],
    errors: Sequence[tuple[float, float]],
    least_squares: Mapping[str, float],
    pieces: Mapping[str, int],
) -> Cells:
    """A header and a row per quantity, from a summary, the errors of its ends and its number of pieces."""
    rows = []
    for (_, name, level, _, median, lower, upper, kind), error in zip(summary, errors, strict=True):
        row = {"parameter": name, **interval_columns(level, lower, median, upper)}
        if name in least_squares:
            uncertainty = digits.interval_uncertainty(lower, median, upper)
            row["least squares"] = digits.number(least_squares[name], uncertainty)
        count = pieces.get(name, 1)
        kind += {0: ", empty", 1: ""}.get(count, f", {count} pieces")
        rows.append(row | {"MC error of ends": digits.errors(error), "interval": kind})
    return cells_of(rows)


def coverage_cells(table: pd.DataFrame) -> Cells:
    """A header and the rows of a table with the columns of coverage.csv."""
    return cells_of([_coverage_row(row) for row in table.to_dict("records")])


def _coverage_row(row: Mapping[Any, Any]) -> dict[str, str]:
    # A table of format 1 has none of these.
    shares = {
        name: f"{100 * row[name]:.1f}%" if name in row else "" for name in ("above", "below", "calibrated")
    }
    texts = labels_of(row, "group", "method", "parameter") | {
        "truth": digits.number(row["truth"], row["length"] / 4),
        "nominal": digits.percent(row["level"]),
        "achieved": f"{100 * row['coverage']:.1f}% +- {100 * row['coverage_se']:.1f}",
        "above": shares["above"],
        "below": shares["below"],
        "mean length": f"{row['length']:.3g}",
        "data sets": str(row["datasets"]),
        "short": str(row["short"]),
        "calibrated": shares["calibrated"],
    }
    if pd.notna(row.get("null")):
        texts["null"] = digits.number(row["null"], 0)
        texts["rejection"] = f"{100 * row['rejection']:.1f}% +- {100 * row['rejection_se']:.1f}"
    return texts


def as_text(
    heading: str, cells: Cells, doubts: Sequence[Doubt] = (), repeat: bool = True, left: int = 1
) -> str:
    """Warnings, then a heading, then the cells in columns. So many of those are aligned `left`."""
    doubts, reminder = (doubts, []) if repeat else without_repeats(doubts)
    warnings = [f"Warning [{doubt.code}]: {doubt.message} {doubt.remedy}" for doubt in doubts]
    blocks = [textwrap.fill(warning, _WIDTH, subsequent_indent="  ") for warning in warnings]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    formats = [f"{'<' if index < left else '>'}{width}" for index, width in enumerate(widths)]
    lines = [one_line("  ".join(map(format, row, formats))).rstrip() for row in cells]
    return printable("\n".join([*blocks, *reminder, heading, *lines]))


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
