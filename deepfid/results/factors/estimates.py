"""Intervals for the rows of a table of means or contrasts: each alone, or all holding together."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import SamplingError
from deepfid.files.names import distinct_names
from deepfid.intervals.confidence import Calibrated
from deepfid.intervals.joint.calibration import heaviest_law
from deepfid.intervals.joint.functions import VectorFunction, selected
from deepfid.intervals.joint.largest_root import LargestRoot
from deepfid.intervals.joint.laws import LargestT, Length
from deepfid.results.factors.analysis import INESTIMABLE, Analysis
from deepfid.results.factors.hypotheses import Hypothesis
from deepfid.results.factors.testing import tested
from deepfid.results.summary import FiducialMarginal, Marginal, p_value

FIXED = "fixed"
_TRIED_DRAWS = 100  # to see whether a value varies at all


def unchanged(values: Tensor) -> Tensor:
    return values


class Estimands(NamedTuple):
    """K values of a `function`. For contrasts, they equal `null` where the `differences` are zero."""

    names: Sequence[str]
    function: VectorFunction
    shown: Callable[[Tensor], Tensor] = unchanged  # a rising function, to the scale of the table
    differences: VectorFunction | None = None
    null: float = 0.0

    def only(self, chosen: np.ndarray) -> "Estimands":
        names = list(itertools.compress(self.names, chosen))
        differences = None if self.differences is None else selected(chosen, self.differences)
        return self._replace(names=names, function=selected(chosen, self.function), differences=differences)


class _Intervals(NamedTuple):
    ends: np.ndarray  # (K, 3): median, lower and upper
    kinds: ArrayLike
    p: ArrayLike
    doubts: Sequence[Doubt] = ()


def estimates_table(
    analysis: Analysis,
    keys: pd.DataFrame,
    estimands: Estimands,
    estimable: np.ndarray,
    level: float,
    simultaneous: bool,
) -> tuple[pd.DataFrame, list[Doubt]]:
    """The `keys`, then each row's interval. A value that the model fixes is its own."""
    drawn = estimands.function(analysis.theta[:_TRIED_DRAWS]).numpy()
    varies = estimable & (drawn != drawn[0]).any(0)
    ends = np.where(estimable, drawn[0], np.nan)[:, None].repeat(3, 1)
    kinds, p = np.where(estimable, FIXED, INESTIMABLE).astype(object), np.full(len(keys), np.nan)
    doubts: Sequence[Doubt] = ()
    if varies.any():
        family, together = estimands.only(varies), simultaneous and varies.sum() > 1
        intervals = _exact(analysis, family, level, together) or (_together if together else _each_alone)(
            analysis, family, level
        )
        ends[varies], kinds[varies], p[varies], doubts = intervals
    if estimands.null:  # A ratio that runs off to one side comes back from the other.
        ends[np.isinf(ends[:, 1:]).any(1), 1:] = -np.inf, np.inf
    median, lower, upper = estimands.shown(torch.from_numpy(ends)).numpy().T
    results = {"median": median, "lower": lower, "upper": upper, "interval": kinds}
    results |= {} if estimands.differences is None else {"p": p}
    # A factor that has the name of a result gives way to it.
    header = distinct_names([*results, *keys.columns])[len(results) :]
    return keys.set_axis(header, axis=1).assign(**results), list(doubts)


def _exact(analysis: Analysis, estimands: Estimands, level: float, together: bool) -> _Intervals | None:
    """By the t law, or that of the largest t."""
    if analysis.exact is None or (estimates := analysis.exact.estimates(estimands.function)) is None:
        return None
    values, factor, _, error_df = estimates
    law = LargestT(factor @ factor.T, error_df) if together else Length(1, error_df)
    errors = np.linalg.norm(factor, axis=1)
    ends = values[:, None] + law.critical(level) * errors[:, None] * [0, -1, 1]
    kind = FiducialMarginal.kind if analysis.exact.mixed is None and not together else Calibrated.kind
    return _Intervals(ends, kind, [law.tail(t) for t in np.abs(values) / errors])


def _each_alone(analysis: Analysis, estimands: Estimands, level: float) -> _Intervals:
    marginals, doubts = analysis.marginals(estimands.names, estimands.function)
    medians = [each.median if isinstance(each, Calibrated) else np.median(each.values) for each in marginals]
    ends = np.column_stack([medians, [each.interval(level) for each in marginals]])
    alone = (estimands.only(chosen) for chosen in np.eye(len(marginals), dtype=bool))
    p = [_p_alone(analysis, one, marginal) for one, marginal in zip(alone, marginals, strict=True)]
    return _Intervals(ends, [each.kind for each in marginals], p, doubts)


def _p_alone(analysis: Analysis, contrast: Estimands, marginal: Marginal) -> float:
    """From its interval's own confidence. Where that gives only an upper bound, a test goes further."""
    if contrast.differences is None:
        return np.nan
    p = p_value(marginal, contrast.names[0], contrast.null, "two-sided")
    if not p.resolved and analysis.evidence.observed is not None:
        with suppress(SamplingError):
            p = min(p, tested(analysis, Hypothesis(contrast.names[0], 1, contrast.differences)).p)
    return float(p)


def _together(analysis: Analysis, contrasts: Estimands, level: float) -> _Intervals:
    names, function, _, differences, _ = contrasts
    assert differences is not None
    family, rng = LargestRoot(analysis.observed(names, function)), analysis.stream("contrasts")
    law, doubts = heaviest_law([family, family.under_null(differences)], "The family of contrasts", rng)
    medians = function(analysis.theta).nanmedian(0).values
    ends = torch.column_stack([medians, family.ends(law.critical(level))]).numpy()
    # Equal means are equal on every scale, so they are tested on the link's, which is the simplest.
    (roots,) = LargestRoot(analysis.observed(names, differences)).roots(torch.zeros_like(medians)).tolist()
    return _Intervals(ends, Calibrated.kind, [np.nan if np.isnan(r) else law.tail(r) for r in roots], doubts)
