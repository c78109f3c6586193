"""Lines of text cut into cells, each row keeping the number of its line."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from deepfid.base.errors import InputError

WHITESPACE = " "
LINE_BYTES = 1_000_000  # far more than the widest table allowed needs, so a longer line is not a row
_FENCE = "```"  # Around a table copied from Markdown.

# A spreadsheet's error value, such as #N/A, opens a row of data and not a comment.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#{2,}\s*[,;\t]\s*[-0-9])")
# A label such as #1, #A or # 1 has no space between the sign and a word.
_LABEL = re.compile(r"\s*#([^\s#]| \d+\s*[,;|\t])")


class Row(NamedTuple):
    line: int
    last_line: int
    cells: list[str]
    comment: bool
    text: str


def opens_comment(text: str) -> bool:
    return _COMMENT.match(text) is not None


def rows(
    text: bytes, delimiter: str, skip: int, is_data: Callable[[list[str]], bool] | None = None
) -> Iterator[Row]:
    """The rows after the first `skip` lines. Empty rows are left out; comments come without their #.

    A line whose # may be part of a label is no comment if `is_data` holds for its cells.
    """
    lines = itertools.islice(_lines(text), skip, None)
    for number, line in lines:
        comment, last = "#" in line and opens_comment(line), number
        if comment and is_data is not None and _LABEL.match(line):
            balanced = '"' in line and line.count('"') % 2 == 0
            as_data = _quoted(number, line, lines, delimiter)[0] if balanced else _plain(line, delimiter)
            comment = not is_data(as_data)
        if comment:
            cells = _plain(line.lstrip().lstrip("#"), delimiter)
        elif '"' in line:
            cells, last = _quoted(number, line, lines, delimiter)
        else:
            cells = _plain(line, delimiter)
        # In a table of one column, "" is how a missing value differs from an empty line.
        filled = "".join(cells).strip().strip(",;") or line.strip() == '""'
        if filled and not line.startswith(_FENCE):
            yield Row(number, last, cells, comment, line)


def _lines(text: bytes) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(io.BytesIO(text), start=1):
        if len(line) > LINE_BYTES:
            raise InputError(f"Line {number} is longer than {LINE_BYTES:,} bytes.", "Put each row on a line.")
        yield number, line.decode()


def _plain(line: str, delimiter: str) -> list[str]:
    return line.split() if delimiter == WHITESPACE else line.rstrip("\n").split(delimiter)


def _quoted(number: int, line: str, rest: Iterator[tuple[int, str]], delimiter: str) -> tuple[list[str], int]:
    """The cells of a row that holds quotes, and its last line: a quoted cell may hold line breaks."""
    unclosed = line.count('"') % 2 == 1
    if delimiter == WHITESPACE:
        line = line.replace("\t", " ").strip()
    following = (text for _, text in rest) if unclosed else ()
    source = itertools.chain([line], following)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return next(reader), number + reader.line_num - 1
    except csv.Error:
        if reader.line_num == 1:  # Quotes inside a text, as in a title: they stay part of it.
            return _plain(line, delimiter), number
        cause = f"A quote opens on line {number} and is not closed."
        raise InputError(cause, "Close or remove it.") from None
