"""The rows below a table's header: which are data, and which are comments or a section that follows."""

from collections.abc import Iterator

from deepfid.files.table.layout import Layout, filled_width
from deepfid.files.table.numbers import is_gap, is_number
from deepfid.files.table.rows import Row, opens_comment, rows
from deepfid.frames.cells import SAMPLE_ROWS
from deepfid.frames.columns import listing
from deepfid.frames.dates import is_date
from deepfid.frames.elapsed import is_elapsed

_LONGEST_SECTION = 5_000  # rows of another section below the table; more are taken for damaged data
# A plate reader that is stopped early writes this for each read that it did not take.
_NOT_TAKEN = ("0:00:00", "00:00:00")
_COMMENTS = "Skipped as comments: {}."
_EMPTY = "Skipped as empty: {}."
_JOINED = "A quoted cell runs on to the next line: {}."
_HASHED = "Read as data with a label that starts with #: {}. In a comment, put a space after the #."
_UNREAD = "Skipped as reads that were not taken, with a time of 0 and nothing else: {}."
_SECTION = "Skipped as another section, below the table: {}."


class Body:
    """Iterates over rows of the header's width.

    Attributes:
        lines: on which each row so far starts.
        ragged: for the line of each row of the wrong width, its number of cells. Such a row comes empty.
    """

    def __init__(self, text: bytes, layout: Layout) -> None:
        self.lines: list[int] = []
        self.ragged: dict[int, int] = {}
        self._text, self._layout = text, layout
        self._width, self._named_width = len(layout.names), filled_width(layout.names)
        columns = zip(*(row.cells for row in layout.sample[:SAMPLE_ROWS]), strict=False)
        self._value_columns = [i for i, cells in enumerate(columns) if _holds_values(cells)]
        self._first_cells = {row.cells[0].strip() for row in layout.sample}
        self._remarks: dict[str, list[int]] = {
            remark: [] for remark in (_COMMENTS, _EMPTY, _JOINED, _HASHED, _UNREAD, _SECTION)
        }

    @property
    def notes(self) -> list[str]:
        """On what was skipped or assumed, once the rows have been read."""
        return [remark.format(listing("line", lines)) for remark, lines in self._remarks.items() if lines]

    def __iter__(self) -> Iterator[list[str]]:
        for row in self._before_any_section():
            if row.last_line > row.line:
                self._remarks[_JOINED].append(row.line)
            if "#" in row.text and opens_comment(row.text):
                self._remarks[_HASHED].append(row.line)
            cells = row.cells
            if len(cells) != self._width:
                if not self._has_right_width(cells):
                    self.ragged[row.line], cells = len(cells), []
                cells = (cells + [""] * self._width)[: self._width]
            self.lines.append(row.line)
            yield cells

    def _before_any_section(self) -> Iterator[Row]:
        """A title after an empty line ends the table, unless a row of data follows it anywhere."""
        held: list[Row] = []
        previous, started = self._layout.header_end, False
        for row in rows(self._text, self._layout.delimiter, previous, self._is_labelled_row):
            after_gap = row.line > previous + 1
            if after_gap:
                self._remarks[_EMPTY].extend(range(previous + 1, row.line))
            previous = row.last_line
            opens_section = started and after_gap and self._is_title(row.cells)
            continues_section = 0 < len(held) < _LONGEST_SECTION and not self._looks_like_data(row.cells)
            if row.comment:
                self._remarks[_COMMENTS].append(row.line)
            elif started and row.cells[0] in _NOT_TAKEN and filled_width(row.cells) == 1 < self._named_width:
                self._remarks[_UNREAD].append(row.line)
            elif opens_section or continues_section:
                held.append(row)
            else:
                if held:
                    yield from held
                    held = []
                started = True
                yield row
        self._remarks[_SECTION] = [row.line for row in held]

    def _has_right_width(self, cells: list[str]) -> bool:
        """Empty cells at the end of the row or of the header do not count."""
        return len(cells) == self._width or len(cells) >= self._named_width >= filled_width(cells)

    def _looks_like_data(self, cells: list[str]) -> bool:
        """Whether most columns of numbers hold one in this row, whatever its width."""
        filled = sum(_is_value(cells[i]) for i in self._value_columns if i < len(cells))
        return 2 * filled > len(self._value_columns)

    def _is_title(self, cells: list[str]) -> bool:
        """Whether a row is one text in its first cell, which is neither a value nor the label of a row."""
        alone = filled_width(cells) == 1 < self._named_width
        no_label = 0 in self._value_columns or not self._has_right_width(cells)
        opening = cells[0].strip()
        return alone and no_label and opening[:1].isalpha() and not _is_value_or_gap(opening)

    def _is_labelled_row(self, cells: list[str]) -> bool:
        """Whether a line that opens with # has the table's shape, and is no row that was commented out."""
        commented_out = 0 in self._value_columns or cells[0].strip().lstrip("# ") in self._first_cells
        if commented_out or not self._has_right_width(cells):
            return False
        return any(
            cells[i].strip() and _is_value_or_gap(cells[i]) for i in self._value_columns if i < len(cells)
        )


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or is_elapsed(cell)


def _is_value_or_gap(cell: str) -> bool:
    return _is_value(cell) or is_gap(cell)


def _holds_values(cells: tuple[str, ...]) -> bool:
    """Whether most of the cells that are not missing hold a value."""
    return 2 * sum(map(_is_value, cells)) > sum(not is_gap(cell) for cell in cells)
