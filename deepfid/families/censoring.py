"""Observations that are known only between limits, and how simulated ones are put between limits too.

Such data have a last axis of two: the least and the greatest value that each observation may have had.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepfid.base.errors import InputError


@dataclass(frozen=True, eq=False)
class Censored:
    """Observations with `lower <= x <= upper`, for `infer`. Equal ends are exact, and one may be infinite.

    The likelihood of such a row is `F(upper) - F(lower)`, which deepfid derives from the model.

    Attributes:
        lower: (m,)
        upper: (m,)

    Examples:
        Three failures, and one unit still running at 9:

        >>> import math, torch
        >>> noise = torch.distributions.Exponential(1.0).expand([4])
        >>> model = deepfid.Model(lambda z, life: life * z, noise, {"life": deepfid.Parameter(5, lower=0)})
        >>> fit = deepfid.infer(model, deepfid.Censored([2, 3, 7, 9], [2, 3, 7, math.inf]), draws=400)
        >>> round(fit.calibrated["life"].estimate, 1)
        7.0
    """

    lower: ArrayLike
    upper: ArrayLike

    def ends(self) -> np.ndarray:
        """(m, 2), checked."""
        if (
            isinstance(self.lower, pd.Series)
            and isinstance(self.upper, pd.Series)
            and not self.lower.index.equals(self.upper.index)
        ):
            raise InputError(
                "The two Series of limits differ in their index.", "Take both from one DataFrame."
            )
        if np.ma.is_masked(self.lower) or np.ma.is_masked(self.upper):
            raise InputError("A limit is masked.", "Fill it in, with infinity for an open end.")
        try:
            ends = np.stack(
                np.broadcast_arrays(*(np.asarray(end, float) for end in (self.lower, self.upper))), -1
            )
        except (TypeError, ValueError):
            ends = np.empty(0)
        if ends.ndim != 2:
            raise InputError(
                "The limits are not two lists of numbers of one length.", "Give both for each row."
            )
        for row in np.flatnonzero(~(ends[:, 0] <= ends[:, 1]) | np.isinf(ends).all(1)):
            raise InputError(
                f"Observation {row + 1} lies between {ends[row, 0]:g} and {ends[row, 1]:g}.",
                "Give lower <= upper, with infinity for at most one of them.",
            )
        return ends


class Censoring:
    """The scheme that gave the data `ends` (m, 2). Each row has a floor, a ceiling and a grid between them.

    A censored row keeps its limit. Another takes it from `limit` (m,), or draws it from the Kaplan-Meier
    curve of the limits beyond its value. Values are rounded to `resolution`, or fall between inspections.
    """

    def __init__(
        self, ends: np.ndarray, limit: np.ndarray | None = None, resolution: float | None = None
    ) -> None:
        self.ends, self.limit, self.resolution = ends, limit, resolution
        lower, upper = ends[:, 0], ends[:, 1]
        self.above, self.below = np.isinf(upper), np.isinf(lower)
        self.is_ceiling = limit is not None and is_ceiling(ends, limit)
        width = upper - lower
        between = (width > 0) & np.isfinite(width)
        self.inspected = not (width == 0).any() and resolution is None
        # With no exact row, a value between the limits is known no better than the other rows are.
        usual = np.median(width[between]) if between.any() and self.inspected else 0.0
        self.step: np.ndarray = (
            np.full(len(ends), resolution) if resolution else np.where(between, width, usual)
        )
        self.origin: np.ndarray = np.where(self.below, upper, lower)
        if resolution:
            self.origin = np.where(between, lower, lower[between][0] if between.any() else resolution / 2)
        edges = np.unique(np.extract(np.isfinite(ends), ends))
        shared = (np.diff(np.searchsorted(edges, ends[between]), axis=1) == 1).all()
        self.edges = np.r_[-np.inf, edges, np.inf] if self.inspected and between.any() and shared else None

    @classmethod
    def of(
        cls, ends: np.ndarray, limit: np.ndarray | None = None, resolution: float | None = None
    ) -> "Censoring | None":
        """None if every value is recorded as it is."""
        plain = limit is None and not resolution and (ends[:, 0] == ends[:, 1]).all()
        return None if plain else cls(ends, limit, resolution)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """What a saved fit keeps beside its `observed`, which are the ends."""
        given = {"limit": self.limit, "resolution": self.resolution}
        return {name: np.asarray(value, float) for name, value in given.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Censoring | None":
        if arrays["observed"].ndim == 1:
            return None
        resolution = arrays["resolution"].item() if "resolution" in arrays else None
        return cls(np.array(arrays["observed"]), arrays.get("limit"), resolution)

    def record(self, x: Tensor, rng: np.random.Generator) -> Tensor:
        """(..., count, m, 2) for values (..., count, m). Leading axes share the limits that are drawn."""
        values = x.numpy()
        if self._between_counts is None or (values > np.floor(values)).any():
            return torch.from_numpy(self._cells(values, rng))
        low, high = np.moveaxis(self._between_counts._cells(values, rng), -1, 0)
        return torch.from_numpy(np.stack([np.ceil(low), np.where(low == high, high, np.ceil(high) - 1)], -1))

    @cached_property
    def _between_counts(self) -> "Censoring | None":
        """If the data may be counts, this scheme with its limits between counts.

        A range of counts holds both its ends, so 0 to 2 and 3 to 5 meet at 2.5.
        """
        if self.resolution or (self.ends != np.floor(self.ends)).any():
            return None
        limit = self.limit
        if limit is not None:
            limit = np.ceil(limit) - 0.5 if self.is_ceiling else np.floor(limit) + 0.5
        return Censoring(self.ends + np.outer(self.ends[:, 0] < self.ends[:, 1], [-0.5, 0.5]), limit)

    def _cells(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        lower, upper = self.ends.T
        shape = values.shape[-2:]
        ceiling = self._limits(lower, self.above, self.is_ceiling, 1, shape, rng)
        floor = self._limits(upper, self.below, not self.is_ceiling, -1, shape, rng)
        if self.inspected and not self.step.any():  # Each row was looked at once, and was on one side.
            floor = ceiling = self.origin
        with np.errstate(invalid="ignore"):
            start = self.origin + self.step * np.floor(
                (values - self.origin) / np.where(self.step > 0, self.step, 1)
            )
        low, high = (np.where(self.step > 0, end, values) for end in (start, start + self.step))
        if self.edges is not None:
            place = np.searchsorted(self.edges, values).clip(1, len(self.edges) - 1)
            low, high = self.edges[place - 1], self.edges[place]
        over, under = values >= ceiling, (values <= floor) & ~(values >= ceiling)
        low = np.where(over, ceiling, np.where(under, -np.inf, np.maximum(low, floor)))
        high = np.where(over, np.inf, np.where(under, floor, np.minimum(high, ceiling)))
        return np.where(np.isfinite(values)[..., None], np.stack([low, high], -1), np.nan)

    def _limits(
        self,
        ends: np.ndarray,
        censored: np.ndarray,
        stated: bool,
        sign: int,
        shape: tuple[int, ...],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The ceilings, or with `sign` -1 the floors. `ends` are the rows' near ends."""
        if stated and self.limit is not None:
            return np.where(censored, ends, self.limit)
        if not censored.any():
            return np.full(len(ends), sign * np.inf)
        # A row's limit is known to reach as far as its value does.
        reach = sign * np.where(censored, ends, self.ends[:, (sign + 1) // 2])
        times, leaving = np.unique(reach[censored], return_counts=True)
        at_risk = len(reach) - np.searchsorted(np.sort(reach), times)
        survival = np.r_[1, np.cumprod(1 - leaving / at_risk)]
        # Values that were seen at a limit do not outlast it, unless others were seen beyond it.
        if reach.max() <= times[-1]:
            survival[-1] = 0
        drawn = survival[np.searchsorted(times, reach)] * rng.random(shape)
        limits = np.r_[times, np.inf][np.searchsorted(-survival[1:], -drawn)]
        return sign * np.where(censored, reach, limits)


def as_ends(observed: np.ndarray) -> np.ndarray:
    """(m, 2), for values (m,) too."""
    return observed if observed.ndim == 2 else np.column_stack([observed, observed])


def shown_at(ends: np.ndarray) -> np.ndarray:
    """(m,): a value, a limit, or the middle of a range."""
    return np.where(np.isinf(ends), ends[:, ::-1], ends).mean(1)


def is_ceiling(ends: np.ndarray, limit: np.ndarray) -> bool:
    """Whether the values lie below their limits, as lifetimes do, or above, as detected amounts do."""
    middle = shown_at(ends)
    if (middle == limit).all() or np.isinf(ends[:, 0]).any() != np.isinf(ends[:, 1]).any():
        return bool(np.isinf(ends[:, 1]).any())
    return bool((middle < limit).sum() > (middle > limit).sum())
