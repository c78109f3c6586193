"""Tests of whether normal scores (D, N, m), of D data sets at N draws each, look like independent noise.

Each is judged at its median over the draws, at a level near 1 in 1,000, so that a warning means something.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.special import gammainc, log_ndtr, ndtr

from deepfid.base.seeds import stream
from deepfid.solve.linalg import dot
from deepfid.solve.ranks import midranks

LEVEL = 0.001  # of each test: several run on every fit, and a false alarm is a fault too
# The 0.1% point of the Anderson-Darling statistic with estimated mean and variance is 1.44 (Stephens, 1986).
ANDERSON_DARLING = 1.5
FEWEST_FOR_SHAPE, FEWEST_FOR_PATTERN = 10, 8  # observations; with fewer, the null distributions do not hold
MATTERS = 0.1  # a weaker correlation does little harm, however significant many observations make it
SERIAL_SCORE, TREND_SCORE = 3.1, 3.0  # normal scores that chance exceeds 1 to 3 times in 1,000

Found = Iterator[tuple[int, str]]  # a data set that fails a test, and how


@dataclass
class Findings:
    """What is wrong with one data set, in words."""

    size: list[str] = field(default_factory=list)
    tails: list[str] = field(default_factory=list)
    pattern: list[str] = field(default_factory=list)
    growth: list[str] = field(default_factory=list)
    too_large: bool = False


def findings(scores: Tensor, order: Tensor | None, fitted: Tensor | None) -> list[Findings]:
    """`order` (D, m) is what the rows lie along, and `fitted` (D, m) their level. Either may be absent."""
    found, size = [Findings() for _ in scores], scores.shape[2]
    for row, text in _size(scores):
        found[row].size.append(text)
        found[row].too_large = bool(scores[row].square().mean() > 1)
    for row, text in (*_outlier(scores), *(_shape(scores) if size >= FEWEST_FOR_SHAPE else ())):
        found[row].tails.append(text)
    for row, text in _pattern(scores, order) if order is not None and size >= FEWEST_FOR_PATTERN else ():
        found[row].pattern.append(text)
    for row, text in _growth(scores, fitted) if fitted is not None and size >= FEWEST_FOR_PATTERN else ():
        found[row].growth.append(text)
    return found


def _size(scores: Tensor) -> Found:
    size, squares = scores.shape[2], _median(dot(scores, scores))
    below = gammainc(squares.new_tensor(size / 2), squares / 2)
    for row in _where(below.minimum(1 - below) < LEVEL):
        yield row, f"the noise would have to be {math.sqrt(squares[row] / size):.3g} times its stated size"


def _outlier(scores: Tensor) -> Found:
    size = scores.shape[2]
    largest, place = scores.abs().max(2)
    # Measured against the rest too, since an outlier inflates a fitted scale. Wallace's (1959) t to normal.
    freedom, total = size - 1, dot(scores, scores)
    deviance = freedom * (total / (total - largest**2)).log()
    against_rest = deviance.sqrt() * ((8 * freedom + 1) / (8 * freedom + 3))
    score = _median(largest.maximum(against_rest.nan_to_num(0, 0) * (size > 3)))
    for row in _where(size * ndtr(-score) < LEVEL):
        yield row, f"observation {int(place[row].mode().values) + 1} is an outlier for this noise"


def _shape(scores: Tensor) -> Found:
    size, centred = scores.shape[2], _centred(scores)
    ordered = torch.from_numpy(
        np.sort((centred / (dot(centred, centred) / (size - 1)).sqrt()[..., None]).numpy())
    )
    weights = (2 * torch.arange(size, dtype=torch.float64) + 1) / size
    statistic = -size - log_ndtr(ordered) @ weights - log_ndtr(-ordered) @ weights.flip(0)
    for row in _where(_median(statistic) > ANDERSON_DARLING):
        yield row, "the residuals do not have the shape of the stated noise"


def _pattern(scores: Tensor, along: Tensor) -> Found:
    size = scores.shape[2]
    # Replicates are often filed in rising order.
    shuffled = torch.from_numpy(stream(0, "ties").permutation(size))
    ordered = scores.gather(
        2, shuffled[along[:, shuffled].argsort(dim=1, stable=True)][:, None].expand_as(scores)
    )
    neighbours, place = _correlation(ordered[..., 1:], ordered[..., :-1]), _ranks(along)
    serial = (neighbours > MATTERS) & ((neighbours + 1 / size) * math.sqrt(size) > SERIAL_SCORE)
    for row in _where(serial):
        yield row, f"neighbouring residuals go together (correlation {neighbours[row]:.2f})"
    bends = _is_real(_correlation(scores, torch.stack([place**2, place**3 - 0.6 * place])), size)
    for row in _where(bends.any(0) & ~serial):
        yield row, "the residuals bend, as when the curve has the wrong shape"


def _growth(scores: Tensor, fitted: Tensor) -> Found:
    growth = _correlation(ndtr(scores.abs()), _ranks(fitted))
    for row in _where(_is_real(growth, scores.shape[2])):
        change = "grows" if growth[row] > 0 else "shrinks"
        yield row, f"the scatter {change} as the fitted value rises, more than the noise allows"


def _ranks(values: Tensor) -> Tensor:
    """(D, 1, m): ranks between -1 and 1, shared by ties."""
    return (2 * midranks(values) / values.shape[1] - 1)[:, None]


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    """Its median over the draws; 0 with a constant."""
    first, second = _centred(first), _centred(second)
    return _median(
        (dot(first, second) / (dot(first, first) * dot(second, second)).sqrt()).nan_to_num(0, 0, 0)
    )


def _is_real(correlation: Tensor, size: int) -> Tensor:
    """Unlikely by chance, and large enough to matter."""
    chi_square = -(size - 2.5) * (-correlation.square().clamp(max=0.999999)).log1p()
    return (correlation.abs() > MATTERS) & (chi_square > TREND_SCORE**2)


def _centred(values: Tensor) -> Tensor:
    return values - values.mean(-1, keepdim=True)


def _median(values: Tensor) -> Tensor:
    return values.median(-1).values


def _where(failed: Tensor) -> list[int]:
    return failed.nonzero()[:, 0].tolist()
