"""Columns of two labels, such as yes and no, as 1 and 0."""

import math
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from deepfid.frames.cells import is_missing
from deepfid.frames.columns import floats, labels, require, rows_named
from deepfid.frames.spellings import bare

_YES_NO = {"yes": "no", "y": "n", "true": "false", "t": "f"}
# Words whose sense is the reverse of their alphabetical order.
_EVENTS = {**_YES_NO, "dead": "live", "died": "survived", "case": "control", "event": "none"}
# Words that count as 0 even with no other beside them, as they do beside their usual opposites.
_NON_EVENTS = {*_EVENTS.values(), "alive", "absent", "negative"}
# Names for a column in which 1 stands for no event.
_NO_EVENT = re.compile(r"(is|was|right|r)?(cens(or|$)|cnsr|suspen|alive|surviv(ed|or)|(still)?running)")


def outcome_words(cells: Iterable[str]) -> dict[str, str]:
    """For each label, one spelling, so that `Yes.` and `yes` are the same. Missing cells are left out."""
    return {cell: bare(cell).casefold() for cell in set(cells) if not is_missing(cell)}


def read_outcomes(table: pd.DataFrame, column: str) -> tuple[np.ndarray, list[str]]:
    """A column of one or two outcomes as 1 and 0, or NaN for a missing one, and notes on which is which."""
    cells = labels(table, column)
    word_of = outcome_words(cells)
    words = sorted(set(word_of.values()))
    success = _success(words)
    meanings, notes = [], []
    for word in sorted(words, key=lambda word: word != success):
        spellings = Counter(cell for cell in cells if word_of.get(cell) == word)
        usual, *strays = (cell for cell, _ in spellings.most_common())
        meanings.append(f"{usual[:40]!r} counts as {int(word == success)}")
        notes += [
            f"In column {column!r}, {stray[:40]!r} in {rows_named(table, cells == stray)} was taken to be "
            f"{usual[:40]!r}."
            for stray in strays
        ]
    values = np.array([word_of[cell] == success if cell in word_of else math.nan for cell in cells], float)
    return values, [f"In column {column!r}, {' and '.join(meanings)}.", *notes]


def read_status(table: pd.DataFrame, column: str) -> tuple[np.ndarray, list[str]]:
    """1 where the event was seen and 0 where it was not, or NaN for a missing cell, and any note."""
    cells = labels(table, column)
    word_of = outcome_words(cells)
    meanings = dict.fromkeys(_YES_NO, 1.0) | dict.fromkeys(_YES_NO.values(), 0.0)
    pairs = zip(cells, floats(table, column), strict=True)
    values = np.array([meanings.get(word_of.get(cell, ""), number) for cell, number in pairs])
    good = (values == 0) | (values == 1) | np.array([cell not in word_of for cell in cells])
    remedy = "Write 1 where the event was seen, and 0 where the unit was still running."
    require(table, good, f"the status in {column!r} is {cells[good.argmin()][:40]!r}", remedy)
    if not _NO_EVENT.match(re.sub(r"[\W_]", "", column).casefold()):
        return values, []
    return values, [
        f"In column {column!r}, 1 was taken to mean that the event was seen, and 0 that the value is "
        "censored. The name suggests the reverse: if so, swap 0 and 1."
    ]


def _success(words: list[str]) -> str | None:
    """The word that counts as 1: a known one, or else the last. None if the only word means 0."""
    known = [word for word in words if word in _EVENTS]
    if known:
        return known[0]
    return None if len(words) == 1 and words[0] in _NON_EVENTS else words[-1]
