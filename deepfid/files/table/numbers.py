"""Numbers as people write them: a decimal point or comma, grouped thousands, a typographic minus.

Each cell is read both ways. Most have one reading, and so show their column's mark. A cell such as
1,234 has two: it is a decimal if the table's other cells say so, and thousands only if its own column
shows grouping beyond doubt or the user names the mark. Otherwise it is refused.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from deepfid.base.errors import InputError
from deepfid.frames.cells import is_missing, split_sign

_OTHER = {".": ",", ",": "."}
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_UNGROUPED = {mark: rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?" for mark in _OTHER}
_GROUPED = {mark: rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACERS}]\d{{3}})+(?:[{mark}]\d*)?" for mark in _OTHER}
_NUMBER = {mark: re.compile(rf"[+-]?(?:{_UNGROUPED[mark]}|{_GROUPED[mark]})") for mark in _OTHER}
_TO_PYTHON = {mark: str.maketrans(mark, ".", _OTHER[mark] + _SPACERS) for mark in _OTHER}
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
# The full-width forms of East Asian keyboards. Unicode's own folding would also turn 10² into 102.
_TO_ASCII = {ord(sign) + 0xFEE0: sign for sign in "0123456789+-.,"} | {ord("\N{MINUS SIGN}"): "-"}
_NOT_PLAIN = re.compile(r"[^0-9eE+\-.]")


class Marks(NamedTuple):
    """The decimal mark that the user `stated`, and the one that the rest of the table makes `likely`."""

    stated: str | None
    likely: str | None


def tidy(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.strip().translate(_TO_ASCII)


def is_number(cell: str) -> bool:
    """A percentage counts as one, and so does a limit such as <0.5."""
    plain = tidy(split_sign(cell)[1]).removesuffix("%").rstrip()
    return any(pattern.fullmatch(plain) for pattern in _NUMBER.values())


def is_gap(cell: str) -> bool:
    """Whether a cell stands where a number is lacking."""
    return is_missing(cell) or cell.strip().casefold() in ("none", "inf", "-inf")


def marks_shown(cells: Iterable[str]) -> Counter[str]:
    """For each decimal mark, how many cells are numbers with that mark only."""
    shown: Counter[str] = Counter()
    for cell in cells:
        point, comma = _NUMBER["."].fullmatch(cell), _NUMBER[","].fullmatch(cell)
        if bool(point) != bool(comma):
            shown["." if point else ","] += 1
    return shown


def read_numbers(cells: list[str], marks: Marks, column: str, lines: Sequence[int]) -> tuple[np.ndarray, str]:
    """A column's values, NaN where a cell is not a number, and the decimal mark they were read with."""
    cells = [tidy(cell) for cell in cells]
    if (marks.stated or marks.likely) == "." and not _NOT_PLAIN.search("".join(cells)):
        with suppress(ValueError):
            return np.array([float(cell) for cell in cells]), "."
    mark = marks.stated or _column_mark(cells, marks.likely, column, lines)
    matches, plain = _NUMBER[mark].fullmatch, _TO_PYTHON[mark]
    return np.array([float(cell.translate(plain)) if matches(cell) else math.nan for cell in cells]), mark


def _column_mark(cells: list[str], likely: str | None, column: str, lines: Sequence[int]) -> str:
    shown = marks_shown(cells)
    if len(shown) == 2:
        mark, other = (mark for mark, _ in shown.most_common())
        row = next(row for row, cell in enumerate(cells) if other in marks_shown([cell]))
        raise InputError(
            f"Line {lines[row]}, column {column!r}: {cells[row]!r} has the decimal mark {other!r}, "
            f"but other values have {mark!r}.",
            "Use one mark throughout the column.",
        )
    chosen = next(iter(shown), likely)
    grouped = chosen is not None and any(
        _OTHER[chosen] in cell and _NUMBER[chosen].fullmatch(cell) and not _TWO_READINGS.fullmatch(cell)
        for cell in cells
    )
    for row, cell in enumerate(cells):
        ambiguous = _TWO_READINGS.fullmatch(cell)
        if ambiguous and ambiguous[1] != chosen and not grouped:
            raise InputError(
                f"Line {lines[row]}, column {column!r}: {cell!r} is ambiguous, "
                f"as {ambiguous[1]!r} may mark decimals or thousands.",
                'Name the decimal mark: --decimal "." or --decimal ",".',
            )
    return chosen or "."
