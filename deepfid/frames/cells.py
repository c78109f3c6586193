"""What the text of a cell may say besides a number, in a file and in a DataFrame alike."""

import itertools
import re
from collections.abc import Callable, Iterable

SAMPLE_ROWS = 50  # enough to tell what a column holds
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "-", "?", "."}
_LIMIT_SIGN = re.compile(r"\s*(<=|>=|[<>≤≥])")


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def split_sign(cell: str) -> tuple[str, str]:
    """A limit such as "<0.5" as its sign and the rest. Other cells have the sign ""."""
    sign = _LIMIT_SIGN.match(cell)
    return ({"≤": "<=", "≥": ">="}.get(sign[1], sign[1]), cell[sign.end() :]) if sign else ("", cell)


def mostly(test: Callable[[str], bool], cells: Iterable[str]) -> bool:
    """Whether most of a column's first filled cells pass the test."""
    filled = list(itertools.islice(filter(str.strip, cells), SAMPLE_ROWS))
    return 2 * sum(map(test, filled)) > len(filled)
