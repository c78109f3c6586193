"""From a formula, a table and whatever was said of the parameters, to a `Curve` that starts at a good fit."""

from typing import Any

from deepfid.base import limits
from deepfid.base.errors import InputError, ModelError
from deepfid.models import starts
from deepfid.models.curve import Curve
from deepfid.models.curve_data import curve_data
from deepfid.models.curve_noise import Scatter
from deepfid.models.formula.parser import parse
from deepfid.models.formula.values import only_compared
from deepfid.solve.search.choice import choose_starts


def started_curve(
    formula: str, frame: Any, stated: starts.Stated, scatter: Scatter, drop_invalid: bool = False
) -> Curve:
    parsed = parse(formula)
    data = curve_data(parsed, frame, stated.names, scatter.scale is None, scatter.columns, drop_invalid)
    stated, roles = stated.above_zero(parsed.positive), data.roles
    free = [name for name in roles.all_parameters if not stated.is_fixed(name)]
    starts.require_rows(len(data.frame), free)
    if len(free) > limits.PARAMETERS or len(free) * len(data.frame) > limits.JACOBIAN_VALUES:
        raise InputError(
            f"{len(free):,} parameters and {len(data.frame):,} rows are past the limit of "
            f"{limits.PARAMETERS} parameters, or of {limits.JACOBIAN_VALUES:,} for their product.",
            "Fit fewer.",
        )
    for name in filter(free.__contains__, only_compared(parsed.curve)):
        raise ModelError(
            f"{name!r} appears only in a comparison, so the curve jumps there, and no slope can place it.",
            f"Fix it; join the pieces, as max(x - {name}, 0) does; or use logistic((x - {name})/w).",
        )
    columns = {name: data.frame[name].to_numpy() for name in data.predictors}
    weights = scatter.rough_weights(data.frame, data.observed)
    found, notes, rivals = choose_starts(parsed.curve, columns, data.observed, stated, weights, scatter.power)
    if missing := [name for name in roles.parameters if name not in found]:
        raise ModelError(
            f"The search found no values of {', '.join(missing)} at which the curve is finite in every row.",
            "Look for a logarithm, a root or a division that fails at some row, or give starts.",
        )
    # A full set of starts keeps its order, which is that of the results.
    order = stated.parameters if set(found) <= set(stated.parameters) else roles.parameters
    parameters = {name: (stated.parameters | found)[name] for name in [*order, *stated.parameters]}

    def bound(start: starts.Start) -> Curve:
        return Curve(formula, data.frame, start, scatter.kind, scale=scatter.scale, df=scatter.df)

    curve = bound(stated.completed(parameters, lambda start: bound(start).parameters))
    curve.doubts, curve.notes, curve.rivals = data.doubts, [*roles.notes, *notes], rivals
    return curve
