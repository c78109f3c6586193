"""One label spelt in two ways, such as `old` and `OLD`, which would silently make two groups."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepfid.base.doubts import Doubt, with_likely_cause
from deepfid.base.errors import DeepfidError
from deepfid.frames.columns import rows_named

_STRAY_MARKS = ' .,;:!?"`\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}'
_DASHES = dict.fromkeys([*range(0x2010, 0x2016), ord("\N{MINUS SIGN}")], "-")
# A terminal's colour codes, and the NUL of fixed-width exports, as it is and as the reader shows it.
_CONTROL_CODES = re.compile(r"\x1b\[[\d;]*m|[\x00\ufffd]")
# Between two digits, or at an end as in ER-, such a sign has a meaning.
_WORD_BREAK = re.compile(r"(?<=[^\W\d])[ _.-]+(?=\w)|(?<=\d)[ _.-]+(?=[^\W\d])")
_DECIMAL = re.compile(r"(-?)0*(\d+?)(?:\.(\d*?)0*)?")
_WORD = re.compile(r"[^\W\d_]{3}")
_GENOTYPE = re.compile(r"(([^\W\d_])\2)+")
_RARE = 4  # a spelling counts as a typing error if the usual one is at least this many times as common
_MOST_REPORTED = 3  # for one column


class Misspelling(NamedTuple):
    usual: str
    stray: str


def bare(label: str) -> str:
    """The label without what seldom has a meaning: width, invisible signs, spacing and a final stop."""
    text = unicodedata.normalize("NFKC", _CONTROL_CODES.sub("", label)).translate(_DASHES)
    text = " ".join("".join(sign for sign in text if unicodedata.category(sign) != "Cf").split())
    text = text.rstrip(_STRAY_MARKS).lstrip(_STRAY_MARKS.replace(".", ""))
    return _WORD_BREAK.sub("", text) or label


def misspellings(cells: np.ndarray) -> list[Misspelling]:
    """The labels that seem to be another spelling of a commoner one."""
    counts = Counter(cells)
    alike = defaultdict(list)
    for label, _ in counts.most_common():
        alike[_normal_form(label)].append(label)
    return [
        Misspelling(usual, stray)
        for usual, *others in alike.values()
        for stray in others
        if _is_misspelling(usual, stray, counts)
    ]


def spelling_doubt(rows: pd.DataFrame, column: str, cells: np.ndarray, misspelling: Misspelling) -> Doubt:
    usual, stray = misspelling
    return Doubt(
        "label-spelling",
        f"Column {column!r} holds {stray[:40]!r} in {rows_named(rows, cells == stray)}, and "
        f"{usual[:40]!r} in {np.sum(cells == usual):,} other row(s). They were taken as different labels.",
        "If they mean the same, spell them alike and fit again.",
    )


def spelling_doubts(
    rows: pd.DataFrame, column: str, cells: np.ndarray, tested: Collection[str] | None = None
) -> list[Doubt]:
    """Warnings of misspelt labels. With `tested`, only of those that a test for these labels would miss."""
    relevant = [
        misspelling
        for misspelling in misspellings(cells)
        if tested is None or (misspelling.usual in tested and misspelling.stray not in tested)
    ]
    return [spelling_doubt(rows, column, cells, misspelling) for misspelling in relevant[:_MOST_REPORTED]]


def naming_spelling(error: DeepfidError, doubts: Collection[Doubt]) -> DeepfidError:
    """If a fit fails, a group made by a misspelling is the likeliest cause, so name it in the error."""
    for doubt in doubts:
        if doubt.code == "label-spelling":
            return with_likely_cause(error, doubt)
    return error


def _normal_form(label: str) -> str:
    """`bare`, and also without case, accents, or the zeros around a number."""
    text = bare(label).casefold()
    if number := _DECIMAL.fullmatch(text):
        return f"{number[1]}{number[2]}.{number[3] or ''}"
    # Only the accents of European scripts: the marks of others are letters in their own right.
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))


def _is_misspelling(usual: str, stray: str, counts: Counter[str]) -> bool:
    """Whether the rarer of two labels with one normal form is an error.

    Codes such as `a` and `A`, or 1.1 and 1.10, may really differ.
    """
    if bare(usual) == bare(stray):
        return True
    folded = bare(usual).casefold()
    if folded == bare(stray).casefold():
        if _GENOTYPE.fullmatch(folded):  # AA, Aa and aa
            return False
        if _WORD.search(folded):
            return True
    return counts[stray] == 1 < counts[usual] or _RARE * counts[stray] <= counts[usual]
