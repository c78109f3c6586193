"""Too many groups or quantities to read one by one: tables of them all together, and tables cut short."""

import numpy as np
import pandas as pd

from deepfid.base import digits
from deepfid.base.quantiles import quantiles
from deepfid.figures.indexed_names import indexed_sets, names_to_show
from deepfid.report.contents import Contents
from deepfid.report.tables import Cells

SCREEN = 60  # rows that are printed whole
FIRST, LAST = 5, 2  # rows kept of a large set of quantities
GROUP_ROWS = 18  # of single groups, below the warnings and the overview


def abridged(heading: str, cells: Cells) -> tuple[str, Cells]:
    """Each large set keeps its first and last rows, and any that are not plain fiducial intervals."""
    large = indexed_sets(row[0] for row in cells[1:])[0] if len(cells) - 1 > SCREEN else {}
    middle = {name for names in large.values() for name in names[FIRST:-LAST]}
    gap, kept, hidden = _gap_row(cells), cells[:1], 0
    for row in cells[1:]:
        if row[0] not in middle or row[-1] != "fiducial":
            kept.append(row)
            continue
        hidden += 1
        if kept[-1] is not gap:
            kept.append(gap)
    note = f"\n{hidden:,} rows are not shown. They are in summary(), summary.csv and the report."
    return (heading + note, kept) if hidden else (heading, cells)


def group_tables(heading: str, contents: Contents) -> list[tuple[str, Cells]]:
    """Tables by their headings: one of all groups if it fits, or else an overview and a few groups."""
    rows, count = len(contents.summary), len(contents.fits)
    if rows <= SCREEN:
        return [(heading, contents.cells())]
    chosen = contents.chosen(max(1, GROUP_ROWS * count // rows))
    cells, doubted = contents.cells(chosen), any(group in contents.group_doubts for group in chosen)
    some = f"{len(chosen)} of {count:,} groups{', those with warnings first' if doubted else ''}."
    return [
        (f"{heading}\n{tally(contents)} The spread of their medians:", spread_cells(contents.summary)),
        (f"{some} All are in summary.csv, or summary() in Python.", first_rows(cells)),
    ]


def first_rows(cells: Cells) -> Cells:
    """The header and the first few rows, with a mark if there were more."""
    return cells if len(cells) <= GROUP_ROWS + 1 else [*cells[: GROUP_ROWS + 1], _gap_row(cells)]


def _gap_row(cells: Cells) -> list[str]:
    return ["..."] + [""] * (len(cells[0]) - 1)


def by_quantity(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The rows of each quantity. Of very many, only some."""
    places = table.groupby("parameter", sort=False).indices
    return {name: table.iloc[places[name]] for name in names_to_show(table["parameter"].unique())}


def tally(contents: Contents) -> str:
    """A sentence that counts the groups by outcome. One with doubts and no fit has failed."""
    groups, doubts = contents.fits, contents.group_doubts
    doubted = sum(group in doubts for group in groups)
    counts = {"no warning": len(groups) - doubted, "a warning": doubted, "no result": len(doubts) - doubted}
    return ", ".join(f"{count:,} with {what}" for what, count in counts.items() if count) + "."


def spread_cells(summary: pd.DataFrame) -> Cells:
    """For each quantity, how its medians are spread over the groups, and how long its intervals are."""
    spread = ["lowest", "25%", "middle", "75%", "highest"]
    cells = [["parameter", "groups", *spread, "median length", "open", "calibrated"]]
    for name, rows in by_quantity(summary).items():
        least, low, middle, high, most = quantiles(rows["median"].dropna().to_numpy(), np.linspace(0, 1, 5))
        lengths = (rows["upper"] - rows["lower"]).fillna(np.inf).to_numpy()
        length = float(quantiles(lengths, [0.5])[0])
        # Digits follow the smaller of the quartiles' spread and the intervals' length. Outliers get fewer.
        scale = min((x for x in (high - low, length) if 0 < x < np.inf), default=np.inf) / 2
        ends = [digits.number(x, max(scale, abs(x - middle) / 20)) for x in (least, low, middle, high, most)]
        counts = np.isinf(lengths).sum(), (rows["interval"] == "calibrated").sum()
        cells.append([name, f"{len(rows):,}", *ends, digits.number(length), *(f"{x:,}" for x in counts)])
    return cells


def pooled_coverage_cells(coverage: pd.DataFrame) -> Cells:
    """For each quantity, the mean coverage of the groups' studies, which are independent, and its range."""
    sides = [side for side in ("above", "below") if side in coverage]
    cells = [["parameter", "groups", "nominal", "achieved", *sides, "lowest", "highest", "short"]]
    for name, rows in by_quantity(coverage).items():
        shares, error = rows["coverage"], np.linalg.norm(rows["coverage_se"]) / len(rows)
        others = [f"{x:.1%}" for x in (*rows[sides].mean(), shares.min(), shares.max())]
        level, achieved = digits.percent(rows["level"].iloc[0]), f"{shares.mean():.1%} +- {100 * error:.1f}"
        cells.append([name, f"{len(rows):,}", level, achieved, *others, f"{rows['short'].sum():,}"])
    return cells
