"""Tables of marginal means and of their contrasts. What the data cannot determine is NaN, and says so."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError, suggest
from deepfid.base.limits import share
from deepfid.files.names import distinct_names
from deepfid.formula.syntax.tree import Call
from deepfid.formula.terms.linear_parts import is_estimable
from deepfid.frames.columns import label_of, tidy_label
from deepfid.intervals.confidence import Calibrated
from deepfid.intervals.joint.calibration import calibrated_law
from deepfid.intervals.joint.functions import Affine, VectorFunction, combined
from deepfid.intervals.joint.largest_root import LargestRoot
from deepfid.intervals.joint.laws import Heaviest, LargestT, Length
from deepfid.results.factors.analysis import Analysis
from deepfid.results.factors.grid import Grid
from deepfid.results.summary import p_value

INESTIMABLE = "inestimable"
MOST_CONTRASTS = 500
_RISING = ("identity", "log", "logit", "probit", "cloglog")  # links that keep the order of an interval's ends
_CHANCES = ("logit", "probit", "cloglog")
_RATIOS = {"log": "ratios", "logit": "odds ratios", "cloglog": "hazard ratios"}  # exp of a link's differences

Answer = tuple[pd.DataFrame, list[Doubt]]


class Intervals(NamedTuple):
    ends: np.ndarray  # (K, 3): median, lower and upper
    kinds: list[str]
    p: list[float]
    doubts: list[Doubt]


class Comparison(NamedTuple):
    """How two means are compared: `function` has the value `null` if they are equal."""

    function: VectorFunction
    null: float
    shown: Callable[[Tensor], Tensor]
    words: str


class Contrasts(NamedTuple):
    keys: pd.DataFrame  # the first columns of the table
    estimable: np.ndarray  # which of its rows; the other fields are for those alone
    names: list[str]
    comparison: Comparison
    differences: VectorFunction  # on the scale of the link


def means_table(analysis: Analysis, grid: Grid, level: float, link_scale: bool) -> Answer:
    level, kept = share("level", level), is_estimable(grid.defects)
    means = combined(torch.eye(len(kept), dtype=torch.float64)[kept], grid.means)
    subject = (
        "the mean" if grid.link == "identity" or grid.link not in _RISING else f"the {grid.link} of the mean"
    )
    names = [f"{subject} at {', '.join(map(label_of, cell))}" for cell in grid.cells[kept].to_numpy()]
    if link_scale or grid.link in _RISING:
        intervals = _each_alone(analysis, names, means, level)
        shown = _unchanged if link_scale else grid.on_response_scale
    else:
        intervals = _each_alone(analysis, names, lambda theta: grid.on_response_scale(means(theta)), level)
        shown = _unchanged
    table = _table(grid.cells, kept, intervals, shown)
    on_link = f", on the {grid.link} scale" if link_scale and grid.link != "identity" else ""
    table.attrs["description"] = f"Means of {grid.describe()}{on_link}"
    return table, intervals.doubts


def contrasts_table(
    analysis: Analysis,
    grid: Grid,
    level: float,
    against: object,
    ratio: bool,
    simultaneous: bool,
    link_scale: bool,
) -> Answer:
    level, contrasts = share("level", level), contrasts_of(grid, against, ratio, link_scale)
    keys, kept, names, comparison, differences = contrasts
    if simultaneous and len(names) > 1:
        intervals = _together(analysis, names, comparison.function, differences, level)
    else:
        intervals = _each_alone(analysis, names, comparison.function, level, comparison.null)
    if comparison.null:  # A ratio that runs off to one side comes back from the other.
        intervals.ends[np.isinf(intervals.ends[:, 1:]).any(1), 1:] = -np.inf, np.inf
    table = _table(keys, kept, intervals, comparison.shown)
    holding = "that hold together" if simultaneous else "each on its own"
    table.attrs["description"] = f"{comparison.words.capitalize()} of {grid.describe()}; intervals {holding}"
    return table, intervals.doubts


def contrasts_of(grid: Grid, against: object, ratio: bool, link_scale: bool) -> Contrasts:
    first, second, keys = _pairs(grid, against, ratio)
    kept = is_estimable(grid.defects[first]) & is_estimable(grid.defects[second])
    # A difference of linear predictors may be estimable though neither of them is.
    if isinstance(_comparison(grid, first, second, ratio, link_scale).function, Affine):
        kept = is_estimable(grid.defects[first] - grid.defects[second])
    names = [", ".join(map(label_of, row)) for row in keys[kept].to_numpy()]
    comparison = _comparison(grid, first[kept], second[kept], ratio, link_scale)
    return Contrasts(keys, kept, names, comparison, _differences(grid, first[kept], second[kept]))


def _pairs(grid: Grid, against: object, ratio: bool) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """The cells of each contrast, later against earlier or each against one, and the table's first columns."""
    cells = itertools.product(*(grid.values[name] for name in grid.factors))
    labels = [" ".join(map(label_of, cell)) for cell in cells]
    if against is None:
        pairs = [(later, earlier) for earlier, later in itertools.combinations(range(len(labels)), 2)]
    elif (
        control := " ".join(map(tidy_label, against if isinstance(against, tuple | list) else [against]))
    ) in labels:
        pairs = [(other, labels.index(control)) for other, label in enumerate(labels) if label != control]
    else:
        raise InputError(f"{' and '.join(grid.factors)} has no label {control!r}.", suggest(control, labels))
    starts = range(0, len(grid.cells), len(labels))
    if not 0 < (count := len(pairs) * len(starts)) <= MOST_CONTRASTS:
        remedy = "Choose the labels with the option at, or set them against one."
        raise InputError(
            f"There would be {count:,} contrasts, and 1 to {MOST_CONTRASTS} are allowed.", remedy
        )
    first, second = np.array([(start + one, start + other) for start in starts for one, other in pairs]).T
    keys = grid.cells.iloc[first][grid.by].reset_index(drop=True)
    texts = [f"{labels[one]} {'/' if ratio else '-'} {labels[other]}" for one, other in pairs]
    keys.insert(0, "contrast", texts * len(starts), allow_duplicates=True)
    return first, second, keys


def _differences(grid: Grid, first: np.ndarray, second: np.ndarray) -> VectorFunction:
    """On the scale of the link."""
    cells = torch.eye(len(grid.cells), dtype=torch.float64)
    return combined(cells[first] - cells[second], grid.means)


def _comparison(
    grid: Grid, first: np.ndarray, second: np.ndarray, ratio: bool, link_scale: bool
) -> Comparison:
    differences, link, response = _differences(grid, first, second), grid.link, grid.curve.formula.response
    if not ratio and (link_scale or link == "identity"):
        words = "differences" if link == "identity" else f"differences, on the {link} scale,"
        return Comparison(differences, 0.0, _unchanged, words)
    if ratio and grid.of is None and isinstance(response, Call):
        if link != "identity" or response.function not in ("log", "ln"):
            raise InputError(
                f"A ratio of means of {grid.curve.response} has no clear meaning.", "Take differences."
            )
        return Comparison(differences, 0.0, torch.exp, "exponentials of the differences")
    if ratio and (link == "log" or (link_scale and link in _RATIOS)):
        return Comparison(differences, 0.0, torch.exp, _RATIOS[link])
    if link_scale and link != "identity":
        raise InputError(f"Differences on the {link} scale are no logarithms of ratios.", "Take differences.")

    def compared(theta: Tensor) -> Tensor:
        means = grid.on_response_scale(grid.means(theta))
        if not ratio:
            return means[:, first] - means[:, second]
        return (
            means[:, first].log() - means[:, second].log()
            if link in _CHANCES
            else means[:, first] / means[:, second]
        )

    if ratio:
        return (
            Comparison(compared, 0.0, torch.exp, "ratios")
            if link in _CHANCES
            else Comparison(compared, 1.0, _unchanged, "ratios")
        )
    return Comparison(
        compared, 0.0, (lambda ends: ends.clamp(-1, 1)) if link in _CHANCES else _unchanged, "differences"
    )


def _each_alone(
    analysis: Analysis,
    names: Sequence[str],
    function: VectorFunction,
    level: float,
    null: float | None = None,
) -> Intervals:
    if not names:
        return Intervals(np.zeros((0, 3)), [], [], [])
    if exact := _exact(analysis, function, level, simultaneous=False):
        return exact
    marginals, doubts = analysis.marginals(names, function)
    medians = [each.median if isinstance(each, Calibrated) else np.median(each.values) for each in marginals]
    ends = np.column_stack([medians, [each.interval(level) for each in marginals]])
    p = [] if null is None else [float(p_value(each, "", null, "two-sided")) for each in marginals]
    return Intervals(ends, [each.kind for each in marginals], p, doubts)


def _together(
    analysis: Analysis,
    names: Sequence[str],
    function: VectorFunction,
    differences: VectorFunction,
    level: float,
) -> Intervals:
    """Equal means are equal on every scale, so the p-values come from the link's, which is the simplest."""
    if exact := _exact(analysis, function, level, simultaneous=True):
        return exact
    family = LargestRoot(analysis.observed(names, function))
    rng, statistics = analysis.stream("contrasts"), (family, family.under_null(differences))
    laws = [calibrated_law(each, "The family of contrasts", rng, share=0.5) for each in statistics]
    doubts = list(dict.fromkeys(doubt for _, raised in laws for doubt in raised))
    # Sparse data simulate sparse data, in which r is small. So the large-sample law is the least allowed.
    law = Heaviest(family.reference(0), *(simulated for simulated, _ in laws))
    roots = LargestRoot(analysis.observed(names, differences)).roots(
        torch.zeros(len(names), dtype=torch.float64)
    )
    medians = function(analysis.theta).nanmedian(0).values
    ends = torch.column_stack([medians, family.ends(law.critical(level))]).numpy()
    p = [np.nan if np.isnan(root) else law.tail(root) for root in roots[0].tolist()]
    return Intervals(ends, [Calibrated.kind] * len(names), p, doubts)


def _exact(
    analysis: Analysis, function: VectorFunction, level: float, simultaneous: bool
) -> Intervals | None:
    if analysis.exact is None or (estimates := analysis.exact.estimates(function)) is None:
        return None
    values, covariance, error_df = estimates
    law = LargestT(covariance, error_df) if simultaneous else Length(1, error_df)
    errors = np.sqrt(np.diag(covariance))
    ends = values[:, None] + law.critical(level) * errors[:, None] * [0, -1, 1]
    kind = "fiducial" if analysis.exact.mixed is None and not simultaneous else Calibrated.kind
    return Intervals(ends, [kind] * len(values), [law.tail(t) for t in np.abs(values) / errors], [])


def _table(
    keys: pd.DataFrame, kept: np.ndarray, intervals: Intervals, shown: Callable[[Tensor], Tensor]
) -> pd.DataFrame:
    numbers, kinds = np.full((len(kept), 4), np.nan), np.full(len(kept), INESTIMABLE, dtype=object)
    numbers[kept, :3], kinds[kept] = shown(torch.from_numpy(intervals.ends)).numpy(), intervals.kinds
    numbers[kept, 3] = intervals.p or np.nan
    results = dict(zip(("median", "lower", "upper"), numbers.T, strict=False)) | {"interval": kinds}
    results |= {"p": numbers[:, 3]} if "contrast" in keys else {}
    # A factor that has the name of a result gives way to it.
    header = distinct_names([*results, *keys.columns])[len(results) :]
    return keys.set_axis(header, axis=1).assign(**results)


def _unchanged(values: Tensor) -> Tensor:
    return values
