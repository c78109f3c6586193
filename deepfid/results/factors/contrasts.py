"""The table of differences or ratios of marginal means."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.errors import InputError, suggest
from deepfid.base.limits import share
from deepfid.formula.syntax.tree import Call, Name
from deepfid.formula.terms.linear_parts import is_estimable
from deepfid.frames.columns import label_of, tidy_label
from deepfid.intervals.joint.functions import Affine, combined
from deepfid.results.factors.analysis import Analysis, Answer
from deepfid.results.factors.estimates import Estimands, estimates_table, unchanged
from deepfid.results.factors.grid import Grid

MOST_CONTRASTS = 500
_OF_CHANCES = ("logit", "probit", "cloglog")
_RATIOS = {"log": "Ratios", "logit": "Odds ratios", "cloglog": "Hazard ratios"}  # exp of a link's differences


class Contrasts(NamedTuple):
    keys: pd.DataFrame  # the first columns of the table
    estimands: Estimands
    estimable: np.ndarray
    words: str


def contrasts_table(
    analysis: Analysis, grid: Grid, contrasts: Contrasts, level: float, simultaneous: bool
) -> Answer:
    keys, estimands, estimable, words = contrasts
    table, doubts = estimates_table(analysis, keys, estimands, estimable, share("level", level), simultaneous)
    holding = "that hold together" if simultaneous else "each on its own"
    table.attrs["description"] = f"{words} of {grid.describe()}; intervals {holding}"
    return table, doubts


def contrasts_of(grid: Grid, against: object, ratio: bool, link_scale: bool) -> Contrasts:
    first, second, keys = _pairs(grid, against, "/" if ratio else "-")
    cells = torch.eye(len(grid.cells), dtype=torch.float64)
    differences = combined(cells[first] - cells[second], grid.means)
    names = [", ".join(map(label_of, row)) for row in keys.to_numpy()]
    if words := _from_link_scale(grid, ratio, link_scale):
        estimands = Estimands(names, differences, torch.exp if ratio else unchanged, differences)
    else:
        words = "Ratios" if ratio else "Differences"
        estimands = _on_response_scale(
            Estimands(names, differences, differences=differences), grid, first, second, ratio
        )
    # A difference of linear predictors may be estimable though neither of them is.
    if isinstance(estimands.function, Affine):
        estimable = is_estimable(grid.defects[first] - grid.defects[second])
    else:
        estimable = is_estimable(grid.defects[first]) & is_estimable(grid.defects[second])
    return Contrasts(keys, estimands, estimable, words)


def _pairs(grid: Grid, against: object, sign: str) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """The two cells of each contrast, and the table's first columns. A later label comes first."""
    cells = itertools.product(*(grid.values[name] for name in grid.factors))
    labels = [" ".join(map(label_of, cell)) for cell in cells]
    count = len(grid.cells) // len(labels) * (len(labels) - 1) * (len(labels) / 2 if against is None else 1)
    if not 0 < count <= MOST_CONTRASTS:
        cause = f"There would be {count:,.0f} contrasts, and 1 to {MOST_CONTRASTS} are allowed."
        raise InputError(cause, "Choose the labels with the option at, or set them against one.")
    pairs = [(later, earlier) for earlier, later in itertools.combinations(range(len(labels)), 2)]
    if against is not None:
        control = " ".join(map(tidy_label, against if isinstance(against, tuple | list) else [against]))
        if control not in labels:
            raise InputError(
                f"{' and '.join(grid.factors)} has no label {control!r}.", suggest(control, labels)
            )
        pairs = [(other, labels.index(control)) for other, label in enumerate(labels) if label != control]
    starts = range(0, len(grid.cells), len(labels))
    first, second = np.array([(start + one, start + other) for start in starts for one, other in pairs]).T
    keys = grid.cells.iloc[first][grid.by].reset_index(drop=True)
    texts = [f"{labels[one]} {sign} {labels[other]}" for one, other in pairs]
    keys.insert(0, "contrast", texts * len(starts), allow_duplicates=True)
    return first, second, keys


def _from_link_scale(grid: Grid, ratio: bool, link_scale: bool) -> str:
    """What the contrasts are called, if they are differences on the link's scale or exponentials of those."""
    link, response = grid.link, grid.curve.formula.response
    if grid.cut_link:  # A ratio of two shifts would depend on where the predictors have their zeros.
        link, link_scale = grid.cut_link, True
    if not ratio:
        return "Differences" if link == "identity" else f"Differences, on the {link} scale," * link_scale
    if grid.of is None and not isinstance(response, Name):
        if link == "identity" and isinstance(response, Call) and response.function in ("log", "ln"):
            return "Exponentials of the differences"
        raise InputError(
            f"A ratio of means of {grid.curve.response} has no clear meaning.", "Take differences."
        )
    if link == "log" or (link_scale and link in _RATIOS):
        return _RATIOS[link]
    if link_scale and link != "identity":
        raise InputError(f"Differences on the {link} scale are no logarithms of ratios.", "Take differences.")
    return ""


def _on_response_scale(
    linked: Estimands, grid: Grid, first: np.ndarray, second: np.ndarray, ratio: bool
) -> Estimands:
    def differences(theta: Tensor) -> Tensor:
        means = grid.response_means(theta)
        return means[:, first] - means[:, second]

    def ratios(theta: Tensor) -> Tensor:
        means = grid.response_means(theta)
        return means[:, first] / means[:, second]

    if grid.link not in _OF_CHANCES:
        return linked._replace(function=ratios, null=1.0) if ratio else linked._replace(function=differences)
    if ratio:  # Of chances it is positive, and its logarithm is the better scale for the search.
        return linked._replace(function=lambda theta: ratios(theta).log(), shown=torch.exp)
    return linked._replace(function=differences, shown=partial(torch.clamp, min=-1, max=1))
