"""Fit each group of rows. A group that fails does not cost the others their result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from deepfid.base import limits
from deepfid.base.doubts import Doubt
from deepfid.base.errors import DeepfidError, InputError, SamplingError, suggest
from deepfid.base.progress import progress_bar
from deepfid.base.seeds import stream
from deepfid.base.workers import Workers, spread
from deepfid.frames.columns import as_frame, labels, row_name
from deepfid.frames.spellings import Misspelling, misspellings, spelling_doubt
from deepfid.results.fit import Fit
from deepfid.results.groups import Groups
from deepfid.results.interruption import halted

BLOCK = 256  # groups in a batch: a larger one would be no faster per group
BLOCKS_PER_WORKER = 8  # at least, so that a few slow groups do not all fall to one worker
_CLUSTER_WORKERS = 8  # assumed of a Dask cluster, which is not asked for its size
_MOST_MISSPELT = 100  # labels that get a warning: each takes a pass over the table
NOT_REACHED = SamplingError("Its fit was interrupted.", "Fit again to finish it.")

FitTables = Callable[[Sequence[pd.DataFrame], Sequence[int]], Sequence[Fit | DeepfidError]]


def fit_groups(
    data: Any, by: str, fit_tables: FitTables, seed: int = 0, workers: Workers = 1, draws: int = 0
) -> Groups:
    """Call `fit_tables(tables, seeds)` on blocks of the groups that the column `by` names.

    Each group has its own seed, made from its name. Draws of two groups are thus independent, so that
    their difference has the right spread, and no group's result depends on which others there are.
    """
    seed = limits.whole_number("seed", seed, 0, 2**63 - 1)
    frame = as_frame(data)
    codes, names = _group_names(frame, by)
    misspelt = _spelling_doubts(frame, by)
    if isinstance(draws, int) and len(names) * draws > limits.GROUP_DRAWS:
        raise InputError(
            f"{len(names):,} groups of {draws:,} draws are past the limit of {limits.GROUP_DRAWS:,} in all.",
            f"Ask for at most {limits.GROUP_DRAWS // len(names):,} draws, or fit the groups in parts.",
        )
    blocks = _blocks(frame, codes, names, workers)
    outcomes: dict[str, Fit | DeepfidError] = {}
    try:
        with progress_bar(len(names), "groups") as bar:
            for finished in spread(partial(_fit_block, fit_tables, seed), blocks, workers):
                outcomes |= finished
                bar.update(len(finished))
    except KeyboardInterrupt:  # The groups that are done are kept.
        done = {name: halted(fit) for name, fit in outcomes.items() if isinstance(fit, Fit)}
        if not done:
            raise
        outcomes = dict.fromkeys(names, NOT_REACHED) | outcomes | done
    fits = {name: fit for name in names if isinstance(fit := outcomes[name], Fit)}
    errors = {name: error for name in names if isinstance(error := outcomes[name], DeepfidError)}
    if not fits:
        group, first = next(iter(errors.items()))
        raise type(first)(f"No group could be fitted. In {by} = {group}: {first.cause}", first.remedy)
    failures = [
        Doubt("group-failed", f"Group {group} has no result. {error.cause}", error.remedy)
        for group, error in errors.items()
    ]
    for spellings, doubt in misspelt:
        if fitted := [name for name in spellings if name in fits]:
            fits[fitted[0]] = fits[fitted[0]].with_warnings([doubt])
        else:
            failures.append(doubt)
    return Groups(by, fits, failures, seed)


class _Block(NamedTuple):
    names: list[str]
    frame: pd.DataFrame
    ends: list[int]  # group i has the rows from ends[i] up to ends[i + 1]


def _blocks(frame: pd.DataFrame, codes: np.ndarray, names: list[str], workers: Workers) -> list[_Block]:
    """Sort the rows by group, and cut them into blocks of whole groups."""
    frame = frame.take(codes.argsort(kind="stable"))
    ends = np.append(0, np.bincount(codes).cumsum())
    worker_count = workers if isinstance(workers, int) else _CLUSTER_WORKERS
    fewest_blocks = 1 if workers == 1 else BLOCKS_PER_WORKER * worker_count
    size = min(BLOCK, math.ceil(len(names) / fewest_blocks))
    blocks = []
    for first in range(0, len(names), size):
        block_ends = ends[first : first + size + 1]
        rows = frame.iloc[block_ends[0] : block_ends[-1]]
        blocks.append(_Block(names[first : first + size], rows, (block_ends - block_ends[0]).tolist()))
    return blocks


def _fit_block(fit_tables: FitTables, seed: int, block: _Block) -> dict[str, Fit | DeepfidError]:
    tables = [block.frame.iloc[first:last] for first, last in pairwise(block.ends)]
    seeds = [int(stream(seed, "group", name).integers(2**31)) for name in block.names]
    return {
        name: replace(outcome, group=name) if isinstance(outcome, Fit) else outcome
        for name, outcome in zip(block.names, fit_tables(tables, seeds), strict=True)
    }


def _spelling_doubts(frame: pd.DataFrame, by: str) -> list[tuple[Misspelling, Doubt]]:
    cells = labels(frame, by)
    return [(pair, spelling_doubt(frame, by, cells, pair)) for pair in misspellings(cells)[:_MOST_MISSPELT]]


def _group_names(frame: pd.DataFrame, by: str) -> tuple[np.ndarray, list[str]]:
    """Each row's group by its number, and the names in the order in which they first appear."""
    if not isinstance(by, str) or list(frame.columns).count(by) != 1:
        raise InputError(f"The data have no single column {by!r} to group by.", suggest(by, frame.columns))
    written = labels(frame, by)
    missing = written == ""
    if missing.any():
        raise InputError(
            f"In {row_name(frame, int(missing.argmax()))}, the column {by!r} names no group.",
            "Give every row a group, or remove such rows.",
        )
    codes, names = pd.factorize(written)
    if len(names) > limits.GROUPS:
        raise InputError(
            f"The column {by!r} has {len(names):,} groups; the limit is {limits.GROUPS:,}.",
            "Check that it is a label and not a measurement.",
        )
    return codes, list(names)
