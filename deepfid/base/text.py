"""Keep a user's text as text in spreadsheets, Markdown and LaTeX. It never becomes part of a file name.

Column, group and parameter names come from files that anyone may have written. Each destination
gives some characters a meaning, and each function here takes that meaning away.
"""

import re
from pathlib import Path

import pandas as pd

from deepfid.base.atomic import replacing

# Apostrophes already in front count too, so that `from_csv_cell` can undo the guard exactly.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row these would be read as arguments of the preceding line break.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def one_line(text: object) -> str:
    """The text with line breaks and control characters turned into spaces."""
    return "".join(character if character.isprintable() else " " for character in str(text))


def csv_cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Numbers pass unchanged."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def from_csv_cell(value: object) -> object:
    """Undo `csv_cell`."""
    if isinstance(value, str) and value.startswith("'") and csv_cell(value[1:]) == value:
        return value[1:]
    return value


def markdown(text: object) -> str:
    """Text for a cell of a Markdown table."""
    return re.sub(r"([\\`*_\[\]<>|$~&#!])", r"\\\1", one_line(text))


def latex(text: object) -> str:
    """Text for a cell or caption in LaTeX."""
    return "".join(_LATEX.get(character, character) for character in one_line(text))


def write_csv(frame: pd.DataFrame, path: str | Path) -> None:
    """Write a table atomically, without its index: text guarded, numbers at full precision."""
    guarded = frame.apply(_guard_column) if len(frame) else frame
    with replacing(Path(path)) as temporary:
        # The csv module quotes only the characters of its own line ending, so this one covers both.
        guarded.rename(columns=csv_cell).to_csv(temporary, index=False, lineterminator="\r\n")


def _guard_column(column: pd.Series) -> pd.Series:
    return column if pd.api.types.is_numeric_dtype(column) else column.astype(object).map(csv_cell)
