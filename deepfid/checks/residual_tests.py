"""Tests of whether normal scores (D, N, m), of D data sets at N draws each, look like independent noise.

Each is judged at its median over the draws, at a level near 1 in 1,000, so that a warning means something.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import gammainc, gammaincc, log_ndtr, ndtr

from deepfid.base.seeds import stream
from deepfid.checks.thresholds import Thresholds
from deepfid.numerics.linalg import dot
from deepfid.numerics.ranks import midranks

FEWEST_FOR_SHAPE, FEWEST_FOR_PATTERN = 10, 8  # observations; with fewer, the null distributions do not hold
MATTERS = 0.1  # a weaker correlation does little harm, however significant many observations make it
FEWEST_FOR_STRATA = 16
BINS = 4  # of a predictor's ranks: enough to see scatter that rises and falls again
HIGH_LEVERAGE = 0.5  # beyond this, a few draws do not measure what is left of a residual
UNEQUAL = 1.7  # the ratio of two strata's scatter from which one scale serves neither

Found = Iterator[tuple[int, str]]  # a data set that fails a test, and how


class ResidualDesign(NamedTuple):
    """What is known of the rows of D data sets. Any part may be absent."""

    order: Tensor | None  # (D, m): what the rows lie along
    fitted: Tensor | None  # (D, m): their level
    strata: dict[str, Tensor]  # by the name of a column, the number (D, m) of each row's bin or label
    cells: bool = False  # whether the scores of counted or censored values were drawn at random

    def only(self, rows: Tensor) -> "ResidualDesign":
        order, fitted = (None if part is None else part[:, rows] for part in (self.order, self.fitted))
        return ResidualDesign(
            order, fitted, {name: codes[:, rows] for name, codes in self.strata.items()}, self.cells
        )


@dataclass
class Findings:
    """What is wrong with one data set, in words."""

    size: list[str] = field(default_factory=list)
    shape: list[str] = field(default_factory=list)
    pattern: list[str] = field(default_factory=list)
    scatter: list[str] = field(default_factory=list)
    too_large: bool = False
    outlier: int | None = None  # its place among the rows
    scatter_column: str | None = None  # what the scatter changes with, if not with the fitted value

    def texts(self) -> list[str]:
        outlier = (
            [] if self.outlier is None else [f"observation {self.outlier + 1} is an outlier for this noise"]
        )
        return [*self.size, *outlier, *self.shape, *self.pattern, *self.scatter]


def findings(scores: Tensor, layout: ResidualDesign, thresholds: Thresholds) -> list[Findings]:
    each, size = [Findings() for _ in scores], scores.shape[2]
    for row, text in _size(scores, thresholds):
        each[row].size.append(text)
        each[row].too_large = bool(scores[row].square().mean() > 1)
    for row, place in _outlier(scores, thresholds):
        each[row].outlier = place
    if size >= FEWEST_FOR_SHAPE:
        for row, text in _shape(scores, thresholds):
            each[row].shape.append(text)
    if layout.order is not None and size >= FEWEST_FOR_PATTERN:
        for row, text in _pattern(scores, layout.order, thresholds):
            each[row].pattern.append(text)
    if layout.fitted is not None and size >= FEWEST_FOR_PATTERN:
        for row, text in _growth(scores, layout.fitted, thresholds):
            each[row].scatter.append(text)
    if layout.strata and size >= FEWEST_FOR_STRATA:
        for row, column, text in _unequal_scatter(scores, layout, thresholds):
            if not each[row].scatter:
                each[row].scatter, each[row].scatter_column = [text], column
    return each


def binned(values: Tensor) -> Tensor:
    """Strata (..., m) of about equal size. Tied values stay together."""
    return (BINS * midranks(values) / values.shape[-1]).long()


def _size(scores: Tensor, thresholds: Thresholds) -> Found:
    size, squares = scores.shape[2], _median(dot(scores, scores))
    below = gammainc(squares.new_tensor(size / 2), squares / 2)
    for row in _where(below.minimum(1 - below) < thresholds.level):
        yield row, f"the noise would have to be {math.sqrt(squares[row] / size):.3g} times its stated size"


def _outlier(scores: Tensor, thresholds: Thresholds) -> Iterator[tuple[int, int]]:
    size = scores.shape[2]
    largest, place = scores.abs().max(2)
    # Measured against the rest too, since an outlier inflates a fitted scale. Wallace's (1959) t to normal.
    freedom, total = size - 1, dot(scores, scores)
    deviance = freedom * (total / (total - largest**2)).log()
    against_rest = deviance.sqrt() * ((8 * freedom + 1) / (8 * freedom + 3))
    score = _median(largest.maximum(against_rest.nan_to_num(0, 0) * (size > 3)))
    for row in _where(size * ndtr(-score) < thresholds.level):
        yield row, int(place[row].mode().values)


def _shape(scores: Tensor, thresholds: Thresholds) -> Found:
    size, centred = scores.shape[2], _centred(scores)
    ordered = torch.from_numpy(
        np.sort((centred / (dot(centred, centred) / (size - 1)).sqrt()[..., None]).numpy())
    )
    weights = (2 * torch.arange(size, dtype=torch.float64) + 1) / size
    statistic = -size - log_ndtr(ordered) @ weights - log_ndtr(-ordered) @ weights.flip(0)
    for row in _where(_median(statistic) > thresholds.anderson_darling):
        yield row, "the residuals do not have the shape of the stated noise"


def _pattern(scores: Tensor, along: Tensor, thresholds: Thresholds) -> Found:
    size = scores.shape[2]
    # Replicates are often filed in rising order.
    shuffled = torch.from_numpy(stream(0, "ties").permutation(size))
    ordered = scores.gather(
        2, shuffled[along[:, shuffled].argsort(dim=1, stable=True)][:, None].expand_as(scores)
    )
    neighbours, place = _correlation(ordered[..., 1:], ordered[..., :-1]), _ranks(along)
    serial_score = (neighbours + 1 / size) * math.sqrt(size)
    serial = (neighbours > thresholds.least_effect * MATTERS) & (serial_score > thresholds.serial_score)
    for row in _where(serial):
        yield row, f"neighbouring residuals go together (correlation {neighbours[row]:.2f})"
    polynomials = torch.stack([place**2, place**3 - 0.6 * place])
    bends = _is_real(_correlation(scores, polynomials), size, thresholds.bend_score, thresholds)
    for row in _where(bends.any(0) & ~serial):
        yield row, "the residuals bend, as when the curve has the wrong shape"


def _growth(scores: Tensor, fitted: Tensor, thresholds: Thresholds) -> Found:
    growth = _correlation(ndtr(scores.abs()), _ranks(fitted))
    for row in _where(_is_real(growth, scores.shape[2], thresholds.growth_score, thresholds)):
        change = "grows" if growth[row] > 0 else "shrinks"
        yield row, f"the scatter {change} as the fitted value rises, more than the noise allows"


def _unequal_scatter(
    scores: Tensor, layout: ResidualDesign, thresholds: Thresholds
) -> Iterator[tuple[int, str, str]]:
    """Levene's test by each column, of the scores' sizes made uniform so that no outlier decides it."""
    scores, leverage = (scores, 0.0) if layout.cells else _studentized(scores)
    strata, size, sizes = layout.strata, scores.shape[2], _centred(ndtr(scores.abs()))
    chances = []
    for codes in strata.values():
        counts = _sums(torch.ones_like(sizes[:, :1]), codes)
        explained = _median((_sums(sizes, codes) ** 2 / counts.clamp_min(1)).sum(2) / dot(sizes, sizes))
        freedom = ((counts[:, 0] > 0).sum(1) - 1).double()
        chi_square = -(size - 2 - freedom / 2) * (-explained).log1p()  # Bartlett's approximation to F
        chi_square *= 1 - leverage  # Residuals that share a fitted value are not independent.
        chances.append(gammaincc(freedom / 2, chi_square / 2).where(freedom > 0, 1.0).nan_to_num(1))
    chance, clearest = torch.stack(chances).min(0)
    for row in _where(chance * len(strata) < thresholds.level):
        column = list(strata)[int(clearest[row])]
        squares, codes = scores[row].square().mean(0), strata[column][row]
        counts = codes.bincount()
        spreads = (codes.bincount(squares) / counts)[counts > 0].sqrt()
        if (ratio := float(spreads.max() / spreads.min())) - 1 > thresholds.least_effect * (UNEQUAL - 1):
            yield row, column, f"the scatter changes with {column}, by a factor of {ratio:.1f}"


def _studentized(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Studentized residuals (D, 1, m), and the mean leverage (D,).

    A row's score varies over the draws by its leverage, and that would hide a stretch of small residuals.
    """
    leverage = scores.var(1, correction=0, keepdim=True)
    steady = leverage < HIGH_LEVERAGE
    residuals = (scores.mean(1, keepdim=True) / (1 - leverage).sqrt()).where(steady, scores[:, :1])
    return residuals, leverage.clamp(max=HIGH_LEVERAGE).mean((1, 2))


def _sums(values: Tensor, codes: Tensor) -> Tensor:
    """(D, N, strata), of values (D, N, m)."""
    sums = values.new_zeros(*values.shape[:2], int(codes.max()) + 1)
    return sums.scatter_add_(2, codes[:, None].expand_as(values), values)


def _ranks(values: Tensor) -> Tensor:
    """(D, 1, m): ranks between -1 and 1, shared by ties."""
    return (2 * midranks(values) / values.shape[1] - 1)[:, None]


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    """Its median over the draws; 0 with a constant."""
    first, second = _centred(first), _centred(second)
    return _median(
        (dot(first, second) / (dot(first, first) * dot(second, second)).sqrt()).nan_to_num(0, 0, 0)
    )


def _is_real(correlation: Tensor, size: int, score: float, thresholds: Thresholds) -> Tensor:
    """Unlikely by chance, and large enough to matter."""
    chi_square = -(size - 2.5) * (-correlation.square().clamp(max=0.999999)).log1p()
    return (correlation.abs() > thresholds.least_effect * MATTERS) & (chi_square > score**2)


def _centred(values: Tensor) -> Tensor:
    return values - values.mean(-1, keepdim=True)


def _median(values: Tensor) -> Tensor:
    return values.median(-1).values


def _where(failed: Tensor) -> list[int]:
    return failed.nonzero()[:, 0].tolist()
