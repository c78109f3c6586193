"""Observations that are known only between limits, and how simulated ones are put between limits too.

Such data have a last axis of two: the least and the greatest value that each observation may have had.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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
        indexes = [end.index for end in (self.lower, self.upper) if isinstance(end, pd.Series)]
        if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
            raise InputError(
                "The two Series of limits differ in their index.", "Take both from one DataFrame."
            )
        if np.ma.is_masked(self.lower) or np.ma.is_masked(self.upper):
            raise InputError("A limit is masked.", "Fill it in, with infinity for an open end.")
        try:
            lower, upper = np.asarray(self.lower, float), np.asarray(self.upper, float)
            ends = np.stack(np.broadcast_arrays(lower, upper), -1)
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


class _Grid(NamedTuple):
    """How values between a row's floor and its ceiling are recorded."""

    origin: np.ndarray  # (m,)
    step: np.ndarray  # (m,); 0 where values are exact
    inspections: np.ndarray | None  # times that all rows share, which then take the place of the steps
    is_current_status: bool  # whether each row was looked at once, at its origin, and was on one side

    @classmethod
    def of(cls, ends: np.ndarray, resolution: float | None) -> "_Grid":
        lower, upper = ends[:, 0], ends[:, 1]
        width = upper - lower
        is_range = (width > 0) & np.isfinite(width)
        if resolution:
            shared_origin = lower[is_range][0] if is_range.any() else resolution / 2
            return cls(np.where(is_range, lower, shared_origin), np.full(len(ends), resolution), None, False)
        origin, has_exact = np.where(np.isinf(lower), upper, lower), (width == 0).any()
        if has_exact or not is_range.any():
            return cls(origin, np.where(is_range, width, 0.0), None, is_current_status=not has_exact)
        # With no exact row, a value between the limits is known no better than the other rows are.
        step = np.where(is_range, width, np.median(width[is_range]))
        times = np.unique(ends[np.isfinite(ends)])
        are_consecutive = (np.diff(np.searchsorted(times, ends[is_range]), axis=1) == 1).all()
        return cls(origin, step, np.r_[-np.inf, times, np.inf] if are_consecutive else None, False)

    def around(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the range that holds each value."""
        if self.inspections is not None:
            after = np.searchsorted(self.inspections, values).clip(1, len(self.inspections) - 1)
            return self.inspections[after - 1], self.inspections[after]
        is_exact = self.step == 0
        with np.errstate(invalid="ignore"):
            steps = np.floor((values - self.origin) / np.where(is_exact, 1, self.step))
            start = self.origin + self.step * steps
        return np.where(is_exact, values, start), np.where(is_exact, values, start + self.step)


class Censoring:
    """The scheme that gave the data `ends` (m, 2). Each row has a floor, a ceiling and a grid between them.

    A censored row keeps its limit. Another takes it from `limit` (m,), or draws it from the Kaplan-Meier
    curve of the limits beyond its value. Values are rounded to `resolution`, or fall between inspections.
    """

    def __init__(
        self, ends: np.ndarray, limit: np.ndarray | None = None, resolution: float | None = None
    ) -> None:
        self.ends, self.limit, self.resolution = ends, limit, resolution
        self.above, self.below = np.isinf(ends[:, 1]), np.isinf(ends[:, 0])
        self.is_ceiling = limit is not None and is_ceiling(ends, limit)
        self._grid = _Grid.of(ends, resolution)

    @classmethod
    def of(
        cls, ends: np.ndarray, limit: np.ndarray | None = None, resolution: float | None = None
    ) -> "Censoring | None":
        """None if every value is recorded as it is."""
        plain = limit is None and not resolution and (ends[:, 0] == ends[:, 1]).all()
        return None if plain else cls(ends, limit, resolution)

    def only(self, kept: np.ndarray) -> "Censoring | None":
        """For the rows in this mask."""
        return Censoring.of(
            self.ends[kept], None if self.limit is None else self.limit[kept], self.resolution
        )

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
            return torch.from_numpy(self._recorded(values, rng))
        low, high = np.moveaxis(self._between_counts._recorded(values, rng), -1, 0)
        first_count, last_count = np.ceil(low), np.where(low == high, high, np.ceil(high) - 1)
        return torch.from_numpy(np.stack([first_count, last_count], -1))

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
        is_censored = self.ends[:, 0] < self.ends[:, 1]
        return Censoring(self.ends + np.outer(is_censored, [-0.5, 0.5]), limit)

    def _recorded(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # Floors are the ceilings of the values' negatives.
        stated, shape = self.limit, values.shape[-2:]
        ceiling = _ceilings(self.ends, stated if self.is_ceiling else None, shape, rng)
        floor = -_ceilings(
            -self.ends[:, ::-1], None if stated is None or self.is_ceiling else -stated, shape, rng
        )
        if self._grid.is_current_status:
            floor = ceiling = self._grid.origin
        low, high = self._grid.around(values)
        over = values >= ceiling
        under = (values <= floor) & ~over
        low = np.where(over, ceiling, np.where(under, -np.inf, np.maximum(low, floor)))
        high = np.where(over, np.inf, np.where(under, floor, np.minimum(high, ceiling)))
        return np.where(np.isfinite(values)[..., None], np.stack([low, high], -1), np.nan)


def _ceilings(
    ends: np.ndarray, stated: np.ndarray | None, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Each row's upper limit: its own if it was censored there, or else one that is `stated` or drawn."""
    lower, upper = ends[:, 0], ends[:, 1]
    censored = np.isinf(upper)
    if stated is not None:
        return np.where(censored, lower, stated)
    if not censored.any():
        return np.full(len(ends), np.inf)
    # A row's limit is known to reach as far as its value does.
    reach = np.where(censored, lower, upper)
    limits, survival = _kaplan_meier(reach, censored)
    # By inversion of that curve, given that the limit lies beyond the row's reach.
    drawn_survival = survival[np.searchsorted(limits, reach)] * rng.random(shape)
    drawn = np.r_[limits, np.inf][np.searchsorted(-survival[1:], -drawn_survival)]
    return np.where(censored, reach, drawn)


def _kaplan_meier(reach: np.ndarray, censored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The k limits that were seen, and the chances (1 + k) that a limit lies past none and past each."""
    limits, leaving = np.unique(reach[censored], return_counts=True)
    at_risk = len(reach) - np.searchsorted(np.sort(reach), limits)
    survival = np.r_[1, np.cumprod(1 - leaving / at_risk)]
    # Values that were seen at a limit do not outlast it, unless others were seen beyond it.
    if reach.max() <= limits[-1]:
        survival[-1] = 0
    return limits, survival


def as_ends(observed: np.ndarray) -> np.ndarray:
    """(m, 2), for values (m,) too."""
    return observed if observed.ndim == 2 else np.column_stack([observed, observed])


def shown_at(ends: np.ndarray) -> np.ndarray:
    """(m,): a value, a limit, or the middle of a range."""
    return np.where(np.isinf(ends), ends[:, ::-1], ends).mean(1)


def is_ceiling(ends: np.ndarray, limit: np.ndarray) -> bool:
    """Whether the values lie below their limits, as lifetimes do, or above, as detected amounts do."""
    middle, (any_below, any_above) = shown_at(ends), np.isinf(ends).any(0)
    if (middle == limit).all() or any_below != any_above:
        return bool(any_above)
    return bool((middle < limit).sum() > (middle > limit).sum())
