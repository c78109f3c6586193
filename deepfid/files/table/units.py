"""Units in a table: a row of them below the header, and the percent sign."""

import re
from collections.abc import Sequence

from deepfid.files.table.numbers import is_number

_UNIT = re.compile(r"[(\[].{1,20}[)\]]|(1\s?/|10\^|[^\W\d_]|[%°‰/]).{0,15}")
_DASHES = re.compile(r"[(\[:]?[-=_\u2010-\u2015\u2212]+[)\]:]?")
# What people write in place of a reading.
_NO_READING = re.compile(
    r"n[./]?[ad]\.?|nan|null|none|nil|inf|[bl]?[dq]l|b?lo[dq]|blq|tntc|neg|pos|x+"
    r"|(miss|err|fail|lost|over|blank|not ).*",
    re.I,
)
_SHORT = 4  # letters: a lone word any longer is more likely a remark on a reading


def is_units_row(first: Sequence[str], numeric: Sequence[bool], names: Sequence[str]) -> bool:
    """Whether a table's first row gives the units of its `numeric` columns. In doubt, it is data."""
    cells = [cell.strip() for cell in first]
    units = [cell for cell, holds in zip(cells, numeric, strict=True) if holds and unit_of(cell)]
    others = [cell for cell, holds in zip(cells, numeric, strict=True) if not holds and unit_of(cell)]
    if not units and not others:  # A row of dashes underlines the header.
        return any(cells)
    if not units or any(map(is_number, cells)) or cells == list(names):
        return False
    if not all(_UNIT.fullmatch(unit) and not _NO_READING.fullmatch(unit.strip("()[]")) for unit in units):
        return False
    if len(units) > 1:
        return True
    (unit,) = units
    is_long_word = len(unit) > _SHORT and unit.isalpha()
    return unit[0] in "([" or not (others or is_long_word)


def unit_of(cell: str) -> str:
    cell = cell.strip()
    if not cell or is_dashes(cell):
        return ""
    return cell[1:-1] if cell[0] + cell[-1] in ("()", "[]") else cell


def is_dashes(cell: str) -> bool:
    """Dashes stand for no unit, or underline a heading."""
    return _DASHES.fullmatch(cell.strip()) is not None


def without_percent(cells: list[str]) -> list[str] | None:
    """The cells of a column of percentages as numbers; None if most of its numbers have no such sign.

    A number without the sign becomes a bad value, as 0.5 there could mean 50% or 0.5%. Zero is safe.
    """
    if "%" not in "".join(cells):
        return None
    marked = sum(cell.rstrip().endswith("%") for cell in cells)
    if 2 * marked <= sum(is_number(cell) and cell.strip() != "0" for cell in cells):
        return None
    return [_percentage(cell) for cell in cells]


def _percentage(cell: str) -> str:
    if cell.rstrip().endswith("%"):
        return cell.rstrip()[:-1]
    return "0" if cell.strip() == "0" else ""
