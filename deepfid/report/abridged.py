"""A table of hundreds of quantities, cut to fit a screen."""

from deepfid.figures.crowds import crowds
from deepfid.report.tables import Cells

SCREEN = 60  # rows that are printed whole
FIRST, LAST = 5, 2  # rows kept of a large set of quantities


def abridged(heading: str, cells: Cells) -> tuple[str, Cells]:
    """Each large set keeps its first and last rows, and any that are not plain fiducial intervals."""
    large = crowds(row[0] for row in cells[1:])[0] if len(cells) - 1 > SCREEN else {}
    middle = {name for names in large.values() for name in names[FIRST:-LAST]}
    gap, kept, hidden = ["...", *[""] * (len(cells[0]) - 1)], cells[:1], 0
    for row in cells[1:]:
        if row[0] not in middle or row[-1] != "fiducial":
            kept.append(row)
            continue
        hidden += 1
        if kept[-1] is not gap:
            kept.append(gap)
    note = f"\n{hidden:,} rows are not shown. They are in summary(), summary.csv and the report."
    return (heading + note, kept) if hidden else (heading, cells)
