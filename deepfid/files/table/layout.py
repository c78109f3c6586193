"""Finding a table in its file: the delimiter, the header, and the lines above it.

The head of the file is cut by each delimiter in turn. The commonest width among rows that hold a
number is the table's width, and the header is the row of text above the first row of numbers that
names most of those columns. Whatever follows the header is left to the reader, so a damaged first
row is reported as a bad value and never skipped.
"""

import itertools
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from deepfid.base import limits
from deepfid.base.errors import InputError
from deepfid.files.table.decoding import too_large
from deepfid.files.table.numbers import is_gap, is_number
from deepfid.files.table.rows import WHITESPACE, Row, rows
from deepfid.files.table.units import is_dashes

HEAD_LINES = 1_000  # enough to get past any preamble, and cheap to cut with every delimiter
_HEAD_CELLS = 20_000  # the same bound for a wide table
# No text holds a NUL by now, so this delimiter leaves each line whole.
ONE_COLUMN = "\0"
_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE, ONE_COLUMN)
_NAME_THE_LAYOUT = (
    "Give the number of lines above the header with --skip or, if there is no header, the names with --names."
)


@dataclass(frozen=True)
class Layout:
    """Data follow line `header_end`, and `sample` holds their first rows.

    `header_line` is None when the user gave the names.
    """

    delimiter: str
    names: list[str]
    header_line: int | None
    header_end: int
    sample: list[Row]


@dataclass(frozen=True)
class _Split:
    """The head of the file as one delimiter cuts it. `body` is its rows of numbers of the commonest width."""

    delimiter: str
    head: list[Row]
    body: list[Row]

    @property
    def width(self) -> int:
        return len(self.body[0].cells)

    @property
    def has_row_names(self) -> bool:
        """R's write.table opens each row with its number in quotes, and gives that column no heading."""
        return all(re.match(r'"\d+"', row.text) and row.text.count('"') < 2 * self.width for row in self.body)


def find_layout(text: bytes, delimiter: str | None, skip: int | None, names: list[str] | None) -> Layout:
    """Work out whatever the user left open."""
    if declared := re.match(rb'"?sep=([\t -~])"?\n', text):  # Excel's convention.
        delimiter, start = delimiter or declared[1].decode(), skip or 1
    else:
        start = skip or 0
    if text.startswith(b"NIST/ITL StRD") and skip is None and names is None:
        return _nist_layout(text)
    try:
        return _layout_of(_splits(text, delimiter, start, hashed_labels=False), delimiter, skip, start, names)
    except InputError:
        if b"#" in text:  # Every row may open with a label such as #1.
            with suppress(InputError):
                return _layout_of(
                    _splits(text, delimiter, start, hashed_labels=True), delimiter, skip, start, names
                )
        if names is None and (layout := _labels_layout(text, delimiter, start)):
            return layout
        raise


def _labels_layout(text: bytes, delimiter: str | None, start: int) -> Layout | None:
    """A table with no number in it, as a design may be: the first line names the columns."""
    for candidate in [delimiter] if delimiter else ("\t", ";", ",", ONE_COLUMN):
        head = [row for row in _head(text, candidate, start) if not row.comment]
        widths, cells = {len(row.cells) for row in head}, [cell for row in head for cell in row.cells]
        if len(head) < 2 or len(widths) > 1 or any(map(is_number, cells)):
            continue
        if widths != {1} or (candidate == ONE_COLUMN and cells[0].strip('" ').isidentifier()):
            return Layout(candidate, head[0].cells, head[0].line, head[0].last_line, head[1:])
    return None


def _layout_of(
    splits: list[_Split], delimiter: str | None, skip: int | None, start: int, names: list[str] | None
) -> Layout:
    """The layout of the first split that has a header, or that the given names fit."""
    for split in splits:
        if names is not None:
            if len(names) in (split.width, filled_width(split.body[0].cells)):
                return Layout(split.delimiter, names, None, start, split.body)
        elif header := (_first_row(split) if skip is not None else _header(split)):
            if delimiter is None:
                _refuse_unit_after_comma(split, header)
            return Layout(split.delimiter, header.cells, header.line, header.last_line, split.body)
    raise _no_header(max(splits, key=_number_count), names)


def _splits(text: bytes, delimiter: str | None, skip: int, hashed_labels: bool) -> list[_Split]:
    """The splits that give at least half as many rows of numbers as the best one, likeliest first."""
    splits, errors = [], []
    for candidate in [delimiter] if delimiter else _DELIMITERS:
        try:
            head = _head(text, candidate, skip, hashed_labels)
        except InputError as error:
            errors.append(error)
            continue
        numeric = [row for row in head if not row.comment and any(map(is_number, row.cells))]
        for width, _ in Counter(len(row.cells) for row in reversed(numeric)).most_common(1):
            if width > 1 or delimiter or candidate == ONE_COLUMN:
                body = [row for row in numeric if len(row.cells) == width]
                splits.append(_Split(candidate, head, body))
    if errors and not splits:
        raise errors[0]
    if not splits:
        cause = "The file has no rows of numbers." if text.strip() else "The file is empty."
        raise InputError(cause, "Give a table with a header line, then one observation on each line.")
    most = max(len(split.body) for split in splits)
    return [split for split in splits if 2 * len(split.body) >= most]


def _head(text: bytes, delimiter: str, skip: int, hashed_labels: bool = False) -> list[Row]:
    head: list[Row] = []
    cells = 0
    is_data = _is_labelled_row if hashed_labels else None
    for row in itertools.islice(rows(text, delimiter, skip, is_data), HEAD_LINES):
        if len(row.cells) > limits.COLUMNS:
            raise too_large(f"{limits.COLUMNS:,} columns")
        head.append(row)
        cells += len(row.cells)
        if cells > _HEAD_CELLS:
            break
    return head


def _is_labelled_row(cells: list[str]) -> bool:
    return any(map(is_number, cells[1:]))


def _header(split: _Split) -> Row | None:
    """The row above the data that names the most columns. Of adjacent rows that tie, the first."""
    columns = list(zip(*(row.cells for row in split.body), strict=True))
    half = len(split.body) / 2
    used = [i for i, column in enumerate(columns) if sum(bool(cell.strip()) for cell in column) >= half]
    numeric = [i for i in used if sum(map(is_number, columns[i])) >= half]
    data = (row for row in split.body if 2 * sum(is_number(row.cells[i]) for i in numeric) > len(numeric))
    first = next(data, None)
    above = [_as_header(row, split) for row in split.head if first and row.line < first.line]
    scores = [_header_score(row, used, numeric, split) for row in above]
    best = max(scores, default=0)
    if best == 0:
        return None
    candidates = [row for row, score in zip(above, scores, strict=True) if score == best]
    # NumPy and gnuplot write the header as the last comment.
    candidates = [row for row in candidates if not row.comment] or candidates[-1:]
    header = candidates.pop()
    while candidates and candidates[-1].last_line + 1 == header.line:
        header = candidates.pop()
    return header


def _header_score(row: Row, used: list[int], numeric: list[int], split: _Split) -> int:
    """How many of the used columns this row names; 0 if it cannot be the header."""
    if len(row.cells) <= used[-1] or filled_width(row.cells) > split.width:
        return 0
    under_numbers = [row.cells[i] for i in numeric]
    if any(map(is_number, under_numbers)) or all(is_gap(x) or is_dashes(x) for x in under_numbers):
        return 0
    unnamed = [i for i in used if not row.cells[i].strip()]
    return len(used) - len(unnamed) if unnamed == [0] or 2 * len(unnamed) < len(used) else 0


def _first_row(split: _Split) -> Row | None:
    """The header that --skip points at, which may hold numbers."""
    row = _as_header(split.head[0], split)
    fits = filled_width(split.body[0].cells) <= len(row.cells) and filled_width(row.cells) <= split.width
    return row if fits else None


def _as_header(row: Row, split: _Split) -> Row:
    """A possible header, with its cells lined up with the columns below it."""
    if split.delimiter == WHITESPACE and len(row.cells) > split.width:
        # Names with spaces, set apart by wider gaps.
        return row._replace(cells=re.split(r"\s{2,}|\t", row.text.strip().lstrip("# ")))
    if len(row.cells) == split.width - 1 and split.has_row_names:
        return row._replace(cells=["", *row.cells])
    return row


def _nist_layout(text: bytes) -> Layout:
    """NIST's reference files describe the problem first, and open their header with "Data:"."""
    head = _head(text, WHITESPACE, 0)
    for header in reversed(head):
        if header.cells[0] == "Data:":
            body = [row for row in head if row.line > header.line]
            return Layout(WHITESPACE, header.cells[1:], header.line, header.line, body)
    raise InputError("This NIST file has no line that starts with 'Data:'.", _NAME_THE_LAYOUT)


def _refuse_unit_after_comma(split: _Split, header: Row) -> None:
    """`Length, mm` above `12,5` is as likely one column with a decimal comma as two columns."""
    unspaced = all(re.fullmatch(r"-?\d+,\d+", row.text.strip()) for row in split.body)
    if split.delimiter == "," and ", " in header.text and unspaced:
        raise InputError(
            f"Line {split.body[0].line}: {split.body[0].text.strip()!r} is ambiguous, "
            "as the comma may part two columns or mark decimals.",
            'Give --delimiter "," for two columns, or --delimiter ";" for one.',
        )


def _no_header(split: _Split, names: list[str] | None) -> InputError:
    first = split.body[0]
    counted = f"line {first.line} has {split.width} value(s)"
    if names is not None:
        return InputError(
            f"{len(names)} name(s) were given, but {counted}.", "Give one name for each column."
        )
    above = [row for row in split.head if row.line < first.line and not row.comment]
    if above and len(above[-1].cells) != split.width:
        return InputError(
            f"Line {above[-1].line} has {len(above[-1].cells)} name(s), but {counted}.",
            "Give each column one name. With decimal commas, part the columns by semicolons or tabs. "
            + _NAME_THE_LAYOUT,
        )
    return InputError(f"No header of names stands above the numbers on line {first.line}.", _NAME_THE_LAYOUT)


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _number_count(split: _Split) -> int:
    return sum(is_number(cell) for row in split.body for cell in row.cells)
