"""A table of hundreds of quantities or groups, cut to fit a screen."""

from deepfid.figures.indexed_names import indexed_sets
from deepfid.report.contents import Contents
from deepfid.report.overview import spread_cells, tally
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
    counts = tally(contents.fits, contents.group_doubts)
    return [
        (f"{heading}\n{counts} The spread of their medians:", spread_cells(contents.summary)),
        (f"{some} All are in summary.csv, or summary() in Python.", first_rows(cells, GROUP_ROWS)),
    ]


def first_rows(cells: Cells, rows: int) -> Cells:
    """The header and so many rows, with a mark if there were more."""
    return cells if len(cells) <= rows + 1 else [*cells[: rows + 1], _gap_row(cells)]


def _gap_row(cells: Cells) -> list[str]:
    return ["..."] + [""] * (len(cells[0]) - 1)
