"""What a table shows that its formula leaves out: responses that are counts, or rows in groups."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.checks.misfit import residual_scores
from deepfid.checks.residual_tests import LEVEL
from deepfid.generator.laws.special import special
from deepfid.models.columns import floats, labels
from deepfid.models.curve import Curve
from deepfid.models.formula.tree import Name
from deepfid.models.responses import Support

FEWEST_ROWS = 6  # fewer whole numbers are often just round ones
SMALL_COUNT = 2  # with no count this small, normal noise is a fair stand-in
STEADY = 0.25  # of Poisson's variance: whole numbers that scatter less than this are no counts
EXPLAINED = 0.02  # of the residuals' variance, beyond chance; less does little harm
FEW_GROUPS = 4  # so few are better given a parameter each


def unmodelled(curve: Curve, theta: Tensor, warnings: Sequence[Doubt]) -> list[Doubt]:
    if any(doubt.code in ("rounding", "open-draws") for doubt in warnings):
        return []
    with torch.no_grad():
        return [*_counts(curve, theta), *_groups(curve, theta)]


def status_note(spare: pd.DataFrame) -> list[str]:
    """For lifetimes that are all taken as seen, a note on any column that may say otherwise."""
    for name in spare:
        if spare[name].dtype.kind in "fiubO" and set(floats(spare, name)) == {0, 1}:
            return [f"Every value was taken as seen. The 0/1 column {name!r} looks like --event {name}."]
    return []


def _counts(curve: Curve, theta: Tensor) -> Iterator[Doubt]:
    data, y = curve.data, curve.data.shown
    plain = data.scatter.support is Support.ANY and data.recording is None and data.scatter.scale is None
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
    message = f"{curve.response!r} holds only {what}, which {data.scatter.kind} noise does not describe."
    yield Doubt("discrete-response", message, remedy)


def _groups(curve: Curve, theta: Tensor) -> Iterator[Doubt]:
    """An analysis of variance of the residuals, by each unused column that repeats its values."""
    spare, rows = curve.data.spare, len(curve.frame)
    codes = {name: pd.factorize(labels(spare, name))[0] for name in spare}
    codes = {name: own for name, own in codes.items() if 1 <= own.max() < rows / 2}
    if not codes or (scores := residual_scores(curve.model, curve.observed, theta)) is None:
        return
    centred = (scores - scores.mean(1, keepdim=True)).numpy()
    found: list[tuple[float, int, str, int, float]] = []
    for name, own in codes.items():
        sizes = np.bincount(own)
        share = np.median([(np.bincount(own, row) ** 2 / sizes).sum() / (row @ row) for row in centred])
        shapes = torch.tensor([(rows - len(sizes)) / 2, (len(sizes) - 1) / 2, max(1 - share, 0.0)])
        chance = float(special("betainc", *shapes.double()))
        if chance < LEVEL / len(codes) and share - (len(sizes) - 1) / (rows - 1) > EXPLAINED:
            found.append((chance, len(found), name, len(sizes), share))
    if not found:
        return
    _, _, name, count, share = min(found)
    parameter = next(
        (name for name in curve.data.roles.parameters if name not in curve.data.roles.indexed), "a"
    )
    remedy = f'Give a parameter a random effect, as with --random "{parameter}|{name}"'
    remedy += f", or a value for each group, as with {parameter}[{name}]." if count <= FEW_GROUPS else "."
    yield Doubt(
        "grouped-residuals",
        f"The residuals go with {name!r}: its {count:,} groups account for {share:.0%} of their variance. "
        "Rows of one group are not independent, so the intervals may be far too short or too long.",
        remedy,
    )
