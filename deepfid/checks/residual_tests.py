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
from deepfid.families.special import special
from deepfid.numerics.linalg import dot
from deepfid.numerics.ranks import midranks

FEWEST_FOR_SHAPE, FEWEST_FOR_PATTERN = 10, 8  # observations; with fewer, the null distributions do not hold
LEAST_CORRELATION = 0.1  # a weaker one does little harm, however significant many observations make it
FEWEST_FOR_GRUBBS, FEWEST_FOR_STRATA = 4, 16
BINS = 4  # of a predictor's ranks: enough to see scatter that rises and falls again
HIGH_LEVERAGE = 0.5  # beyond this, a few draws cannot estimate a studentized residual
TIED = 1e-10  # of the sum of squares: with less than this left, the other values are equal
UNEQUAL = 1.7  # the ratio of two strata's scatter from which one scale serves neither

Failures = Iterator[tuple[int, str]]  # a data set that fails a test, and how


class ResidualDesign(NamedTuple):
    """What is known of the rows of D data sets. Any part may be absent."""

    order: Tensor | None  # (D, m): the variable that orders the rows
    fitted: Tensor | None  # (D, m): their fitted values
    strata: dict[str, Tensor]  # by the name of a column, the number (D, m) of each row's bin or label
    interval_censored: bool = False  # counted or censored values, whose scores were drawn at random
    within_groups: Tensor | None = None  # (D, m): as `order`, for each group of a random effect in turn

    def only(self, rows: Tensor) -> "ResidualDesign":
        by_row = self.order, self.fitted, self.within_groups
        order, fitted, within_groups = (None if part is None else part[:, rows] for part in by_row)
        strata = {name: codes[:, rows] for name, codes in self.strata.items()}
        return ResidualDesign(order, fitted, strata, self.interval_censored, within_groups)


@dataclass
class Findings:
    """What is wrong with one data set, in words."""

    size: list[str] = field(default_factory=list)
    shape: list[str] = field(default_factory=list)
    pattern: list[str] = field(default_factory=list)
    scatter: list[str] = field(default_factory=list)
    remedy: str = ""  # from a test that knows its own
    too_large: bool = False
    is_serial: bool = False
    outlier: int | None = None  # its row
    scatter_column: str | None = None  # what the scatter changes with, if not with the fitted value

    def texts(self) -> list[str]:
        row = self.outlier
        outlier = [] if row is None else [f"observation {row + 1} is an outlier for this noise"]
        return [*self.size, *outlier, *self.shape, *self.pattern, *self.scatter]


def findings(scores: Tensor, design: ResidualDesign, thresholds: Thresholds) -> list[Findings]:
    results, size = [Findings() for _ in scores], scores.shape[2]
    for row, text in _size(scores, thresholds):
        results[row].size.append(text)
        results[row].too_large = bool(scores[row].square().mean() > 1)
    for row, index in _outlier(scores, thresholds):
        results[row].outlier = index
    if size >= FEWEST_FOR_SHAPE:
        for row, text in _shape(scores, thresholds):
            results[row].shape.append(text)
    if design.order is not None and size >= FEWEST_FOR_PATTERN:
        # Each finding replaces the one before, which it may well cause.
        if design.within_groups is not None:
            for row, text in _serial(scores, design.within_groups, thresholds):
                results[row].pattern, results[row].is_serial = [f"within groups, {text}"], True
        for row, text in _bend(scores, design.order, thresholds):
            results[row].pattern, results[row].is_serial = [text], False
        for row, text in _serial(scores, design.order, thresholds):
            results[row].pattern, results[row].is_serial = [text], True
    if design.fitted is not None and size >= FEWEST_FOR_PATTERN:
        for row, text in _scatter_trend(scores, design.fitted, thresholds):
            results[row].scatter.append(text)
    if design.strata and size >= FEWEST_FOR_STRATA:
        for row, column, text in _unequal_scatter(scores, design, thresholds):
            if not results[row].scatter:
                results[row].scatter, results[row].scatter_column = [text], column
    return results


def binned(values: Tensor) -> Tensor:
    """Strata (..., m) of about equal size. Tied values stay together."""
    return (BINS * midranks(values) / values.shape[-1]).long()


def f_test(explained: float, terms: int, residual_freedom: int) -> float:
    """The p-value of so many terms, which explain this share of a sum of squares."""
    arguments = [residual_freedom / 2, terms / 2, max(1 - explained, 0.0)]
    return float(special("betainc", *torch.tensor(arguments, dtype=torch.float64)))


def _size(scores: Tensor, thresholds: Thresholds) -> Failures:
    """A chi-square test, on both sides, of the sum of squared scores."""
    size, squares = scores.shape[2], _median(dot(scores, scores))
    below = gammainc(squares.new_tensor(size / 2), squares / 2)
    for row in _where(below.minimum(1 - below) < thresholds.level):
        yield row, f"the noise would have to be {math.sqrt(squares[row] / size):.3g} times its stated size"


def _outlier(scores: Tensor, thresholds: Thresholds) -> Iterator[tuple[int, int]]:
    """Bonferroni's test of the largest score, and Grubbs's too, as an outlier moves the fit towards it."""
    size = scores.shape[2]
    largest, index = scores.abs().max(2)
    p_values = size * ndtr(-largest)
    if size >= FEWEST_FOR_GRUBBS:
        p_values = p_values.minimum(_grubbs(scores))
    for row in _where(_median(p_values) < thresholds.level):
        yield row, int(index[row].mode().values)


def _grubbs(scores: Tensor) -> Tensor:
    """The p-value of the furthest score, given the mean and spread of the rest. 1 if the rest are tied."""
    size, centred = scores.shape[2], _centred(scores)
    unexplained = 1 - centred.square().amax(2) * size / (size - 1) / dot(centred, centred)
    freedom = size - 2
    # Wallace's (1959) normal score of Student's t
    score = (-freedom * unexplained.log()).sqrt() * (8 * freedom + 1) / (8 * freedom + 3)
    return (2 * size * ndtr(-score)).where(unexplained > TIED, 1.0)


def _shape(scores: Tensor, thresholds: Thresholds) -> Failures:
    """The Anderson-Darling test of normality."""
    size, centred = scores.shape[2], _centred(scores)
    standardised = centred / (dot(centred, centred) / (size - 1)).sqrt()[..., None]
    ordered = torch.from_numpy(np.sort(standardised.numpy()))
    weights = (2 * torch.arange(size, dtype=torch.float64) + 1) / size
    statistic = -size - log_ndtr(ordered) @ weights - log_ndtr(-ordered) @ weights.flip(0)
    for row in _where(_median(statistic) > thresholds.anderson_darling):
        yield row, "the residuals do not have the shape of the stated noise"


def _serial(scores: Tensor, along: Tensor, thresholds: Thresholds) -> Failures:
    size = scores.shape[2]
    # Ties are broken at random, since replicates are often filed in rising order.
    shuffled = torch.from_numpy(stream(0, "ties").permutation(size))
    order = shuffled[along[:, shuffled].argsort(dim=1, stable=True)]
    ordered = scores.gather(2, order[:, None].expand_as(scores))
    autocorrelation = _correlation(ordered[..., 1:], ordered[..., :-1])
    serial_score = (autocorrelation + 1 / size) * math.sqrt(size)
    large = autocorrelation > thresholds.least_effect * LEAST_CORRELATION
    for row in _where(large & (serial_score > thresholds.serial_score)):
        yield row, f"neighbouring residuals go together (correlation {autocorrelation[row]:.2f})"


def _bend(scores: Tensor, along: Tensor, thresholds: Thresholds) -> Failures:
    """A test for a quadratic or cubic trend."""
    size, rank = scores.shape[2], _ranks(along)
    polynomials = torch.stack([rank**2, rank**3 - 0.6 * rank])
    curved = _is_significant(_correlation(scores, polynomials), size, thresholds.curvature_score, thresholds)
    for row in _where(curved.any(0)):
        yield row, "the residuals bend, as when the curve has the wrong shape"


def _scatter_trend(scores: Tensor, fitted: Tensor, thresholds: Thresholds) -> Failures:
    trend = _correlation(ndtr(scores.abs()), _ranks(fitted))
    for row in _where(_is_significant(trend, scores.shape[2], thresholds.trend_score, thresholds)):
        change = "grows" if trend[row] > 0 else "shrinks"
        yield row, f"the scatter {change} as the fitted value rises, more than the noise allows"


def _unequal_scatter(
    scores: Tensor, design: ResidualDesign, thresholds: Thresholds
) -> Iterator[tuple[int, str, str]]:
    """Levene's test by each column, on absolute scores mapped to uniform so that no outlier decides it."""
    scores, leverage = (scores, 0.0) if design.interval_censored else _studentized(scores)
    strata, size, sizes = design.strata, scores.shape[2], _centred(ndtr(scores.abs()))
    p_values = []
    for codes in strata.values():
        counts = _sums(torch.ones_like(sizes[:, :1]), codes)
        explained = _median((_sums(sizes, codes) ** 2 / counts.clamp_min(1)).sum(2) / dot(sizes, sizes))
        freedom = ((counts[:, 0] > 0).sum(1) - 1).double()
        chi_square = -(size - 2 - freedom / 2) * (-explained).log1p()  # Bartlett's approximation to F
        chi_square *= 1 - leverage  # Residuals that share a fitted value are not independent.
        p_values.append(gammaincc(freedom / 2, chi_square / 2).where(freedom > 0, 1.0).nan_to_num(1))
    p_value, clearest = torch.stack(p_values).min(0)
    for row in _where(p_value * len(strata) < thresholds.level):
        column = list(strata)[int(clearest[row])]
        squares, codes = scores[row].square().mean(0), strata[column][row]
        counts = codes.bincount()
        spreads = (codes.bincount(squares) / counts)[counts > 0].sqrt()
        ratio = float(spreads.max() / spreads.min())
        if ratio - 1 > thresholds.least_effect * (UNEQUAL - 1):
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
    """(D, N, strata): the sums of values (D, N, m) within each stratum."""
    sums = values.new_zeros(*values.shape[:2], int(codes.max()) + 1)
    return sums.scatter_add_(2, codes[:, None].expand_as(values), values)


def _ranks(values: Tensor) -> Tensor:
    """(D, 1, m): ranks between -1 and 1, shared by ties."""
    return (2 * midranks(values) / values.shape[1] - 1)[:, None]


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    """The correlation's median over the draws; 0 if either is constant."""
    first, second = _centred(first), _centred(second)
    correlations = dot(first, second) / (dot(first, first) * dot(second, second)).sqrt()
    return _median(correlations.nan_to_num(0, 0, 0))


def _is_significant(correlation: Tensor, size: int, score: float, thresholds: Thresholds) -> Tensor:
    """Unlikely by chance, and large enough to matter."""
    chi_square = -(size - 2.5) * (-correlation.square().clamp(max=0.999999)).log1p()
    return (correlation.abs() > thresholds.least_effect * LEAST_CORRELATION) & (chi_square > score**2)


def _centred(values: Tensor) -> Tensor:
    return values - values.mean(-1, keepdim=True)


def _median(values: Tensor) -> Tensor:
    return values.median(-1).values


def _where(failed: Tensor) -> list[int]:
    return failed.nonzero()[:, 0].tolist()
