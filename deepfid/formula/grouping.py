"""Rows in groups: parameters with a value for each label, and random effects.

The effects of one term are `sd * L u` for each group, with u standard normal and L L' their correlations.
"""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.frames.columns import labels, require

_EXAMPLE = 'Write a parameter, a bar and a column of groups, such as "a|Subject" or "a+b|Subject".'
_LONGEST = 500  # characters in a term, since the work grows as a power of its nested columns
_MOST_LISTED = 40  # labels in a message
MOST_CORRELATED = 6  # effects, which have 15 correlations


class Term(NamedTuple):
    """Correlated effects on `parameters`, for each combination of labels in `columns`."""

    parameters: tuple[str, ...]
    columns: tuple[str, ...]

    def __str__(self) -> str:
        return f"{'+'.join(self.parameters)}|{self.by}"

    @property
    def by(self) -> str:
        return ":".join(self.columns)

    def spread(self, parameter: str) -> str:
        return "_".join(["sd", parameter, *self.columns])

    def correlation(self, first: str, second: str) -> str:
        return "_".join(["cor", first, second, *self.columns])

    @property
    def spreads(self) -> list[str]:
        return [self.spread(parameter) for parameter in self.parameters]

    @property
    def correlations(self) -> list[str]:
        return [self.correlation(*pair) for pair in itertools.combinations(self.parameters, 2)]

    def labels(self, frame: pd.DataFrame) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([labels(frame, column) for column in self.columns])

    def effects(self, scores: Sequence[Tensor], values: Mapping[str, Tensor]) -> list[Tensor]:
        """For each parameter, from as many independent standard normal scores."""
        root: list[list[Tensor]] = []  # the Cholesky factor of their correlations, row by row
        for name in self.parameters:
            row: list[Tensor] = []
            for earlier, above in zip(self.parameters, root, strict=False):
                shared = sum(a * b for a, b in zip(row, above, strict=False))
                row.append((values[self.correlation(earlier, name)] - shared) / above[-1])
            root.append([*row, (scores[0].new_ones(()) - sum(a * a for a in row)).sqrt()])
        mixed = [sum(a * u for a, u in zip(row, scores, strict=False)) for row in root[1:]]
        return [values[name] * u for name, u in zip(self.spreads, [scores[0], *mixed], strict=True)]


def term_names(terms: Iterable[Term]) -> list[str]:
    """The parameters that these terms bring, in the order of the results."""
    return [name for term in terms for name in (*term.spreads, *term.correlations)]


def parse_terms(random: str | Iterable[str] | None) -> list[Term]:
    """`a|batch/cask` stands for `a|batch` and `a|batch:cask`."""
    if not isinstance(random, Iterable | None):
        raise InputError(f"random is {random!r}.", _EXAMPLE)
    terms = []
    for text in [random] if isinstance(random, str) else [] if random is None else random:
        spelt = unicodedata.normalize("NFC", str(text)).strip()
        if len(spelt) > _LONGEST:
            raise InputError(f"The random effect {spelt[:60]!r}... has over {_LONGEST} characters.", _EXAMPLE)
        left, bar, right = (spelt[1:-1] if spelt[:1] + spelt[-1:] == "()" else spelt).partition("|")
        parameters, nested = _split(left, "+"), _split(right, "/", bare=False)
        if not (isinstance(text, str) and bar and all(parameters) and all(nested)) or "|" in right:
            raise InputError(f"The random effect {str(text)[:60]!r} is not understood.", _EXAMPLE)
        if len(parameters) > MOST_CORRELATED:
            raise InputError(f"{spelt[:60]!r} has over {MOST_CORRELATED} effects.", "Give some their own.")
        terms += [Term(parameters, _split(":".join(nested[: i + 1]), ":")) for i in range(len(nested))]
    refuse_repeats(terms)
    return terms


def refuse_repeats(terms: Sequence[Term]) -> None:
    named = [(name, frozenset(term.columns)) for term in terms for name in term.parameters]
    for name, columns in named:
        if named.count((name, columns)) > 1:
            raise InputError(
                f"{name} has two random effects by {':'.join(sorted(columns))}.", "Give it once."
            )


class RandomEffects:
    """The terms of one table. `index` (m, c) says which u each row has, for each effect of each term."""

    def __init__(self, terms: Sequence[Term], frame: pd.DataFrame) -> None:
        self.terms = list(terms)
        self.groups = [term.labels(frame).unique() for term in terms]
        self.effects = [(term, name) for term in terms for name in term.parameters]
        self.sizes = [
            len(groups) for term, groups in zip(terms, self.groups, strict=True) for _ in term.parameters
        ]
        self.firsts, self.size = [0, *itertools.accumulate(self.sizes)], sum(self.sizes)
        self.index = self.places(frame)

    def places(self, frame: pd.DataFrame) -> Tensor:
        """`index` for any rows. A group that is not known has `size` plus the number of the effect."""
        places: list[np.ndarray] = []
        for term, groups in zip(self.terms, self.groups, strict=True):
            named = set(term.columns) <= set(frame)
            codes = groups.get_indexer(term.labels(frame)) if named else np.full(len(frame), -1)
            for _ in term.parameters:
                places.append(np.where(codes < 0, self.size + len(places), self.firsts[len(places)] + codes))
        return torch.from_numpy(np.stack(places, 1))

    def shifts(self, u: Tensor, index: Tensor, values: Mapping[str, Tensor]) -> list[Tensor]:
        """(..., rows) for each of `effects`."""
        scores = (u.gather(-1, column.expand(*u.shape[:-1], -1)) for column in index.T.contiguous())
        each = (term.effects([next(scores) for _ in term.parameters], values) for term in self.terms)
        return list(itertools.chain.from_iterable(each))

    def by_group(
        self, u: Tensor, values: Mapping[str, Tensor]
    ) -> Iterable[tuple[Term, str, list[str], Tensor]]:
        """For each effect: its term, its parameter, the labels of its groups, and its values (N, groups)."""
        scores = iter(u.tensor_split(self.firsts[1:-1], -1))
        for term, groups in zip(self.terms, self.groups, strict=True):
            effects = term.effects([next(scores) for _ in term.parameters], values)
            for name, effect in zip(term.parameters, effects, strict=True):
                yield term, name, [":".join(group) for group in groups], effect

    def check(self, indexed: Mapping[str, str], free_scale: bool) -> None:
        """Refuse effects that no data could tell from the rest. `indexed` has each parameter's column."""
        rows, seen = len(self.index), dict[tuple[str, bytes], Term]()
        for (term, name), codes in zip(self.effects, self.index.T, strict=True):
            count = len(codes.unique())
            if count < 2:
                raise InputError(
                    f"{term.by} has one group, which shows nothing of the spread between groups.",
                    f"Leave out the random effect {term}, or add groups.",
                )
            if count == rows and free_scale:
                raise InputError(
                    f"{term.by} has one row in each group, so the spread between groups cannot be told from "
                    "the noise.",
                    "Give each row's known standard error as the scale, or leave the random effect out.",
                )
            if term.columns == (indexed.get(name),):
                raise InputError(
                    f"{term.by} both indexes a parameter and has a random effect on it, so the effect adds "
                    f"nothing to {name}[{term.by}].",
                    f"Choose one: {name}[{term.by}] to estimate each group on its own, or the random effect "
                    "to take the groups as a sample.",
                )
            partition = (codes - codes.min()).numpy().tobytes()
            if (other := seen.setdefault((name, partition), term)) != term:
                raise InputError(
                    f"{other.by} and {term.by} make the same groups.", f"Give {name} one of them."
                )


def level_names(parameter: str, levels: Iterable[str]) -> list[str]:
    return [f"{parameter}[{level}]" for level in levels]


def level_codes(frame: pd.DataFrame, column: str, levels: Sequence[str]) -> Tensor:
    """Each row's place among `levels`."""
    cells = labels(frame, column)
    codes = pd.Index(levels).get_indexer(cells)
    if (codes < 0).any():
        unseen = cells[codes.argmin()]
        known = ", ".join(levels[:_MOST_LISTED]) + (", ..." if len(levels) > _MOST_LISTED else "")
        nearest = suggest(unseen, levels)
        remedy = f"Its labels are {known}. {nearest if nearest.endswith('?') else ''}".strip()
        require(frame, codes >= 0, f"{column} = {unseen!r} was not in the data", remedy)
    return torch.from_numpy(codes.astype(np.int64))


def by_row(levels: Sequence[Tensor], codes: Tensor) -> Tensor:
    """(..., m): each row's value among `levels`, which are (..., 1), or (..., m) with a copy for each row."""
    if all(level is levels[0] for level in levels) and levels[0].shape[-1:] == codes.shape[-1:]:
        return levels[0]  # One copy already holds each row's own level.
    stacked = torch.stack(torch.broadcast_tensors(*map(torch.atleast_1d, levels)), -1)
    if stacked.shape[-2] == 1:
        return stacked[..., 0, :].gather(-1, codes.expand(*stacked.shape[:-2], -1))
    return stacked.gather(-1, codes[..., None].expand(*stacked.shape[:-1], 1))[..., 0]


def _split(text: str, sign: str, bare: bool = True) -> tuple[str, ...]:
    """At each sign that is not between backticks."""
    clean: Callable[[str], str] = (lambda part: part.strip().strip("`")) if bare else str.strip
    return tuple(map(clean, re.split(rf"[{sign}](?=(?:[^`]*`[^`]*`)*[^`]*$)", text)))
