"""What a table shows that its formula leaves out: responses that are counts, or rows in groups."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.checks.formula.meaning import formula_doubts
from deepfid.checks.residual_tests import f_test
from deepfid.checks.scores import Residuals
from deepfid.checks.thresholds import Thresholds
from deepfid.families.support import Support
from deepfid.formula.curve import Curve, CurveModel
from deepfid.formula.curve_data import CurveData
from deepfid.formula.syntax.tree import Name
from deepfid.frames.columns import backquoted, floats, labels

FEWEST_ROWS = 6  # fewer whole numbers are often just round ones
SMALL_COUNT = 2  # with no count this small, normal noise is a fair stand-in
STEADY = 0.25  # of Poisson's variance: whole numbers that scatter less than this are no counts
EXPLAINED = 0.02  # of the residuals' variance, beyond chance; less does little harm
FEW_GROUPS = 4  # so few are better given a parameter each
# Groups are apart if the span between their facing quartiles is this many times their interquartile ranges.
# It is at most 1 across a cut through one distribution, and 2.7 for normal groups 5 deviations apart.
APART = 1.75


def unmodelled(curve: Curve, theta: Tensor, warnings: Sequence[Doubt]) -> list[Doubt]:
    if any(doubt.code in ("rounding", "open-draws") for doubt in warnings):
        return []
    with torch.no_grad():
        return [*formula_doubts(curve, theta), *_counts(curve, theta)]


def status_note(spare: pd.DataFrame) -> list[str]:
    """For lifetimes that are all taken as seen, a note on any column that may say otherwise."""
    for name in spare:
        if spare[name].dtype.kind in "fiubO" and set(floats(spare, name)) == {0, 1}:
            return [f"Every value was taken as seen. The 0/1 column {name!r} looks like --event {name}."]
    return []


def _counts(curve: Curve, theta: Tensor) -> Iterator[Doubt]:
    data, y = curve.data, curve.data.shown
    plain = (
        data.noise_spec.support is Support.ANY and data.censoring is None and data.noise_spec.scale is None
    )
    if not (plain and isinstance(curve.formula.response, Name) and len(y) >= FEWEST_ROWS):
        return
    if not (y % 1 == 0).all() or not 0 <= y.min() <= SMALL_COUNT:
        return
    fitted = curve.mean(theta.median(0).values[None], curve.frame)[0]
    if y.max() <= 1:
        what, remedy = "0 and 1", "Use the noise binomial, with a curve such as logistic(a + b*x)."
    elif (y - fitted).square().sum() > STEADY * fitted.abs().minimum(y.max() - fitted).sum():
        what, remedy = "small whole numbers", "For counts use the noise poisson, or binomial with its trials."
        remedy += " For rounded measurements give their resolution."
    else:
        return
    message = f"{curve.response!r} holds only {what}, which {data.noise_spec.kind} noise does not describe."
    yield Doubt("discrete-response", message, remedy)


def grouped_residuals(fit: Residuals, thresholds: Thresholds) -> Doubt | None:
    """An analysis of variance of the residuals, by each unused column that repeats its values."""
    if not isinstance(model := fit.model, CurveModel):
        return None
    data, spare, rows = model.data, model.data.spare, model.rows
    codes = {name: pd.factorize(labels(spare, name))[0] for name in spare}
    codes = {name: groups for name, groups in codes.items() if 1 <= groups.max() < rows / 2}
    if not codes or (scores := fit.scores) is None:
        return None
    centred = (scores - scores.mean(1, keepdim=True)).numpy()
    suspects: list[tuple[float, str, int, float]] = []
    for name, groups in codes.items():
        sizes = np.bincount(groups)
        share = np.median([(np.bincount(groups, row) ** 2 / sizes).sum() / (row @ row) for row in centred])
        p_value = f_test(share, len(sizes) - 1, rows - len(sizes))
        matters = share - (len(sizes) - 1) / (rows - 1) > thresholds.least_effect * EXPLAINED
        if p_value < thresholds.level / len(codes) and matters and not _recodes_response(data, groups):
            suspects.append((p_value, name, len(sizes), share))
    if not suspects:
        return None
    _, name, count, share = min(suspects, key=lambda suspect: suspect[0])
    parameter = next((name for name in data.roles.parameters if name not in data.roles.indexed), "a")
    remedy = f'Give a parameter a random effect, as with --random "{parameter}|{name}"'
    remedy += f", or a value for each group, as with {parameter}[{name}]." if count <= FEW_GROUPS else "."
    if data.linear is not None and data.linear.is_regression:
        remedy = f"Add it to the formula, as a factor or as the random term (1|{backquoted(name)})."
    return Doubt(
        "grouped-residuals",
        f"The residuals go with {name!r}: its {count:,} groups account for {share:.0%} of their variance. "
        "Rows of one group are not independent, so the intervals may be far too short or too long.",
        remedy,
    )


def _recodes_response(data: CurveData, codes: np.ndarray) -> bool:
    """Whether the groups are only the response cut into classes, its censoring, or its time under watch."""
    if data.entries is not None:
        watched = pd.Series((data.shown - data.entries).numpy())
        if (watched - watched.groupby(codes).transform("mean")).var() < EXPLAINED * watched.var():
            return True
    if data.censoring is not None:
        status = pd.Series(data.censoring.above.astype(int) - data.censoring.below)
        if status.nunique() == codes.max() + 1 and (status.groupby(codes).nunique() == 1).all():
            return True
    quantiles = pd.Series(data.shown.numpy()).groupby(codes).quantile(np.linspace(0, 1, 5)).unstack()
    least, first, _, third, most = quantiles.sort_values([0.0, 1.0]).to_numpy().T
    if (least[1:] < most[:-1]).any():
        return False
    # Real groups that lie far apart do not overlap either, but the values thin out between them.
    spans, widths = first[1:] - third[:-1], ((third - first)[1:] + (third - first)[:-1]) / 2
    return bool((least == most).all() or np.median(spans - APART * widths) <= 0)
