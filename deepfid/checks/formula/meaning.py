"""Formulas that can be fitted as they stand, but that probably do not say what was meant."""

import re
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.checks.residual_tests import f_test
from deepfid.checks.scores import Residuals
from deepfid.families.support import Support
from deepfid.formula.curve import Curve
from deepfid.formula.curve_data import CurveData, response_name
from deepfid.formula.curve_noise import FITTED
from deepfid.formula.syntax.tree import Call, Chain, Name, Tree, keys, names
from deepfid.formula.syntax.values import evaluate
from deepfid.formula.terms.regression import as_regression
from deepfid.frames.columns import backquoted
from deepfid.models.parameter import listed

LINKS = ("exp", "logistic", "pnorm")  # a sum inside one of these is the linear predictor
LOGARITHMS = ("log", "ln")
# Levels of the test that offsets have the coefficient 1: for a formula that looks like R's, and otherwise.
R_STYLE_LEVEL, OFFSET_LEVEL = 0.01, 0.001
NEEDED = 1.25  # offsets are needed if the residual variance without them is this many times larger
COPIED = 0.2  # a scale is computed from the response if that explains it five times as well as the curve does
LEAST_BIAS = 0.3  # in standard errors; a smaller bias does little harm
FEWEST_ROWS = 6  # with fewer, a scale can follow a power of the response by chance


def formula_doubts(curve: Curve, theta: Tensor) -> list[Doubt]:
    return [*_missing_coefficients(curve, theta), *_response_in_scale(curve, theta)]


def _missing_coefficients(curve: Curve, theta: Tensor) -> Iterator[Doubt]:
    """In R, `y ~ x + z` implies an intercept and two coefficients. Here x and z are added as they are."""
    data = curve.data
    offsets, has_parameters = _offsets(data), bool(data.roles.parameters)
    if (has_parameters and not offsets) or data.linear is not None:
        return
    columns = [evaluate(term, data.inputs(term, data.frame)).expand(len(data.frame)) for term in offsets]
    r_style = len(offsets) > 1 or (bool(offsets) and not has_parameters)
    rejected = _offset_p_value(curve, theta, columns) < (R_STYLE_LEVEL if r_style else OFFSET_LEVEL)
    if not (rejected or (r_style and _are_needless(curve, theta, columns))):
        return
    used = list(dict.fromkeys(name for term in offsets for name in names(term)))
    fitted = listed(curve.model.names)
    cause = "" if has_parameters else f"The curve has no parameter, so only {fitted} was fitted. "
    if offsets:
        cause += (
            "Unlike in R, + adds the columns themselves, and no intercept is implied. No coefficient was "
            f"fitted for {listed(used) or 'a condition'}, and the data do not bear out such an offset."
        )
    else:
        cause += "Unlike in R, a number stands for itself, and the data do not centre on it."
    terms = [f"b{number}*{backquoted(name)}" for number, name in enumerate(used[:3], start=1)]
    example = " + ".join(["b0", *terms]) + (" + ..." if len(used) > 3 else "")
    remedy = f"Name each parameter that is to be fitted, as in {example}."
    yield Doubt(
        "no-coefficient", cause, remedy if has_parameters else f"{remedy} {as_regression(data.formula.text)}"
    )


def _offsets(data: CurveData) -> list[Tree]:
    """The terms of the curve's sum that hold columns and no parameter, but for the log of an exposure."""
    tree = data.formula.curve
    linked = isinstance(tree, Call) and tree.function in LINKS
    tree = tree.arguments[0] if isinstance(tree, Call) and linked else tree
    return [
        term
        for term in (tree.arguments if isinstance(tree, Chain) and tree.is_sum else [tree])
        if keys(term)
        and data.inputs(term, data.frame).keys() >= set(keys(term))
        and not (linked and isinstance(term, Call) and term.function in LOGARITHMS)
    ]


def _offset_p_value(curve: Curve, theta: Tensor, columns: list[Tensor]) -> float:
    """The p-value of an F test of the residuals on these columns and a constant."""
    scores = Residuals(curve.model, curve.observed, theta).scores
    design = torch.stack([torch.ones_like(curve.data.shown), *columns], 1).nan_to_num(0, 0, 0)
    rows, rank = design.shape
    if scores is None or rows <= rank:
        return 1.0
    basis = torch.linalg.qr(design).Q
    explained = ((scores @ basis).square().sum(1) / scores.square().sum(1)).median()
    return f_test(float(explained), rank, rows - rank)


def _are_needless(curve: Curve, theta: Tensor, columns: list[Tensor]) -> bool:
    """Whether the curve is about as good without the offsets, where they add to the response itself."""
    if curve.noise_spec.support is not Support.ANY or isinstance(curve.formula.curve, Call):
        return False
    residuals, offset = curve.data.shown - _fitted(curve, theta), torch.stack(columns).sum(0)
    # An offset may have been subtracted.
    without = max((residuals + offset).var(), (residuals - offset).var())
    return bool(without < NEEDED * residuals.var())


def _response_in_scale(curve: Curve, theta: Tensor) -> Iterator[Doubt]:
    """A scale computed from the response gives rows that are low by chance more weight, biasing the fit."""
    data, scale = curve.data, curve.noise_spec.scale
    if not isinstance(scale, str) or data.roles.second is None:
        return
    source = data.roles.columns[response_name(data.formula)]
    if spelt := [name for name in names(data.roles.second) if data.roles.columns.get(name) == source]:
        cause = f"The scale {scale!r} uses the response {spelt[0]!r}."
        name = re.escape(spelt[0])
        better = re.sub(rf"`{name}`|(?<![\w.]){name}(?!\w)", FITTED, scale)
        if not isinstance(data.formula.response, Name) or better in (scale, FITTED):
            better = f"s*abs({FITTED})^p"
    elif (power := _copied_power(curve, theta)) is not None:
        cause = f"The scale {scale!r} was computed from the response: it follows its power {power:.2g}."
        better = f"s*abs({FITTED})^{power:.2g}"
    else:
        return
    yield Doubt(
        "response-in-scale",
        f"{cause} Each row's own noise then sets its weight, which biases the curve, so the intervals may "
        "miss on one side far too often.",
        f'Let the scale follow the curve, which is called {FITTED}, as in --scale "{better}". '
        "For counts, use the noise poisson.",
    )


def _copied_power(curve: Curve, theta: Tensor) -> float | None:
    """p, if the columns in the scale make it a multiple of |y|^p, and that biases the fit."""
    data, second = curve.data, curve.data.roles.second
    if second is None or FITTED in names(second) or not data.inputs(second, data.frame):
        return None
    fitted, scale = (
        value[0].abs().numpy() for value in curve.values(_median(theta), curve.frame, check=False)
    )
    response = data.shown.abs().numpy()
    usable = (response > 0) & (fitted > 0) & (scale > 0)
    if usable.sum() < FEWEST_ROWS or np.ptp(response[usable]) == 0:
        return None
    log_response, log_fitted, log_scale = (np.log(values[usable]) for values in (response, fitted, scale))
    power, intercept = np.polyfit(log_response, log_scale, 1)
    by_response, by_curve = (np.std(log_scale - intercept - power * x) for x in (log_response, log_fitted))
    # The weighted mean is off by about 2 p times the squared relative noise.
    bias = 2 * abs(power) * np.std(log_response - log_fitted) * np.sqrt(usable.sum())
    return float(power) if by_response < COPIED * by_curve and bias > LEAST_BIAS else None


def _median(theta: Tensor) -> Tensor:
    return theta.median(0).values[None]


def _fitted(curve: Curve, theta: Tensor) -> Tensor:
    return curve.mean(_median(theta), curve.frame)[0]
