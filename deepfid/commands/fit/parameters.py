"""From --start, --bounds and --fix to parameters."""

import math
from argparse import Namespace
from collections.abc import Callable, Mapping

from deepfid.base.errors import InputError
from deepfid.generator.parameter import Parameter
from deepfid.models.starts import require_known

Parameters = Mapping[str, Parameter]


def stated(arguments: Namespace) -> dict[str, Parameter]:
    """The parameters that have a start or a fixed value."""
    bounds = dict(arguments.bounds)
    started = {name: _parameter(name, value, *bounds.get(name, ())) for name, value in arguments.start}
    return started | {name: _parameter(name, value, fixed=True) for name, value in arguments.fix}


def completed(arguments: Namespace, with_own_starts: Callable[[Parameters], Parameters]) -> Parameters:
    """`stated`, and those with only bounds, such as `sigma`: these start where the model would put them."""
    parameters = stated(arguments)
    bounds = {name: ends for name, ends in arguments.bounds if name not in parameters}
    own = with_own_starts(parameters) if bounds else {}
    require_known(bounds, own)
    for name, (low, high) in bounds.items():
        low, high = max(low, own[name].interval[0]), min(high, own[name].interval[1])
        parameters[name] = _parameter(name, _inside(own[name].start, low, high), low, high)
    return parameters


def _inside(value: float, low: float, high: float) -> float:
    if low < value < high:
        return value
    if math.isfinite(high - low):
        return (low + high) / 2
    edge, inward = (low, 1) if math.isfinite(low) else (high, -1)
    return edge + inward * (abs(edge - value) or abs(edge) or 1.0) / 10


def _parameter(
    name: str, start: float, lower: float | None = None, upper: float | None = None, fixed: bool = False
) -> Parameter:
    try:
        return Parameter(start, lower, upper, fixed)
    except InputError as error:
        raise InputError(f"Parameter {name!r}: {error.cause}", error.remedy) from None
