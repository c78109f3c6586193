"""The cells of a table as text, with the line of each row, and the changes that are made to whole rows."""

import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np

from deepfid.base.errors import InputError
from deepfid.files.table.body import Body
from deepfid.files.table.decoding import check_shape
from deepfid.files.table.layout import Layout

_SUMMARY = re.compile(
    r"((grand )?totale?s?|summ?e?|somme|gesamt|mean|average|avg|median|sd|std(ev)?):?", re.I
)
_SUMMARY_ROWS = 5  # at the end of a table, which are searched for a total or a mean
_REPLICATE = "replicate"
_BLOCK_CELLS = 100_000  # held as separate strings at one time, while the file is read


class Grid:
    """`lines` and `ragged` are as `Body` gives them. A column with no heading and no cells has no name."""

    def __init__(self, text: bytes, layout: Layout) -> None:
        body, width = Body(text, layout), len(layout.names)
        rows, blocks = iter(body), []
        while block := list(itertools.islice(rows, _BLOCK_CELLS // width)):
            check_shape(len(body.lines), len(body.lines) * width)
            blocks.append(["\0".join(cells) for cells in zip(*block, strict=True)])
        if not blocks:
            raise InputError("The table has no rows below its header.", "Check the file and --skip.")
        self.lines, self.ragged, self.notes = body.lines, body.ragged, body.notes
        # A column is one string of cells joined by NUL: ten million short ones would take a GB.
        self._columns = ["\0".join(parts) for parts in zip(*blocks, strict=True)]
        self.names = [
            normalised(name) or (f"column {place + 1}" if self._columns[place].strip("\0 ") else "")
            for place, name in enumerate(layout.names)
        ]

    def column(self, name: str) -> list[str]:
        return self._columns[self.names.index(name)].split("\0")

    def heads(self, rows: int) -> list[list[str]]:
        """The first cells of each column."""
        return [column.split("\0", rows)[:rows] for column in self._columns]

    def is_ragged(self) -> np.ndarray:
        """For each row, whether it has the wrong number of cells."""
        return np.isin(self.lines, list(self.ragged))

    def keep(self, rows: np.ndarray) -> None:
        places = rows.tolist()
        self.lines = [self.lines[row] for row in places]
        for place, column in enumerate(self._columns):
            cells = column.split("\0")
            self._columns[place] = "\0".join([cells[row] for row in places])

    def stack(self, sources: Mapping[str, Sequence[str]]) -> list[int]:
        """Make each row one for each replicate that it has, and return the lines with an empty replicate."""
        used, replicates = [name for old in sources.values() for name in old], next(iter(sources.values()))
        for name in [*used, *sources, _REPLICATE]:
            if used.count(name) > 1 or (name and name in self.names and name not in used):
                remedy = "Rename it, or give it once."
                raise InputError(f"Stacking would use the column {name!r} twice.", remedy)
        check_shape(rows=len(self.lines) * len(replicates))
        stacked = [[cell for name in old for cell in self.column(name)] for old in sources.values()]
        origins = [name for name in replicates for _ in self.lines]
        rest = [place for place, name in enumerate(self.names) if name not in used]
        repeated = ([self._columns[place]] * len(replicates) for place in rest)
        self._columns = ["\0".join(cells) for cells in (*repeated, *stacked, origins)]
        self.names = [*(self.names[place] for place in rest), *sources, _REPLICATE]
        self.lines = self.lines * len(replicates)
        lines = np.array(self.lines)
        empty = np.array([not "".join(cells).strip() for cells in zip(*stacked, strict=True)])
        empty &= ~self.is_ragged()
        if empty.all():
            raise InputError("The columns to stack are empty.", "Check their names.")
        self.keep(np.flatnonzero(~empty)[np.argsort(lines[~empty], kind="stable")])
        return np.unique(lines[empty]).tolist()

    def summary_rows(self) -> dict[int, str]:
        """Last rows with a label such as "Total" that no other row has, by position."""
        labels: dict[int, str] = {}
        for column in self._columns:
            for cell in column.rsplit("\0", _SUMMARY_ROWS)[-_SUMMARY_ROWS:]:
                if _SUMMARY.fullmatch(cell.strip()):
                    rows = [row for row, other in enumerate(column.split("\0")) if other == cell]
                    if self.lines[rows[0]] == self.lines[rows[-1]]:  # Stacking gives one line several rows.
                        labels |= dict.fromkeys(rows, cell.strip())
        return labels


def normalised(text: str) -> str:
    """A name or a label, in which a run of spaces counts as one."""
    return unicodedata.normalize("NFC", " ".join(text.split()))
