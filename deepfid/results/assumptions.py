"""What a reader needs in order to repeat a fit: its assumptions, its method and how well that ran."""

import math
from typing import NamedTuple

from deepfid.generator.parameter import Parameter
from deepfid.models.curve_noise import DEFAULT_DF
from deepfid.results.curve_fit import CurveFit
from deepfid.results.fit import Fit

_SPELT_OUT = {
    "ess": "effective draws",
    "rhat": "R-hat (near 1 is good)",
    "pareto_k": "Pareto k of the weights (below 0.7 is good)",
    "acceptance": "share accepted",
    "eps": "threshold",
}


class Account(NamedTuple):
    heading: str
    reason: str
    facts: list[tuple[str, str]]


def account(fit: Fit) -> Account:
    facts = [("noise", _noise(fit))] if isinstance(fit, CurveFit) else []
    facts += [(f"parameter {name}", _stated(item)) for name, item in fit.parameters.items()]
    facts.append(("seed", str(fit.seed)))
    for name, value in fit.diagnostics.items():
        if isinstance(value, str | int) or (isinstance(value, float) and not math.isnan(value)):
            facts.append((_SPELT_OUT.get(name, name.replace("_", " ")), _figure(value)))
    return Account(
        fit.heading if fit.group is None else f"Group {fit.group}. {fit.heading}", fit.reason, facts
    )


def _noise(fit: CurveFit) -> str:
    scatter = fit.curve.scatter
    kind = {
        "proportional": "normal, in proportion to the curve",
        "laplace": "Laplace",
        "student": f"Student t with {scatter.df or DEFAULT_DF:g} degrees of freedom",
    }.get(scatter.kind, scatter.kind)
    if scatter.scale is None:
        return f"{kind}; its scale is the parameter sigma"
    known = f"in the column {scatter.scale}" if isinstance(scatter.scale, str) else f"{scatter.scale:.15g}"
    return f"{kind}; its scale is known, {known}"


def _stated(parameter: Parameter) -> str:
    if parameter.fixed:
        return f"fixed at {parameter.start:.15g}"
    ends = zip(("above", "below"), parameter.interval, strict=True)
    bounds = [f"{side} {end:.15g}" for side, end in ends if math.isfinite(end)]
    return ", ".join([f"started at {parameter.start:.10g}", *bounds])


def _figure(value: str | float) -> str:
    if isinstance(value, str | bool):
        return str(value)
    return f"{value:,.0f}" if 1000 <= value < 1e12 else f"{value:.4g}"
