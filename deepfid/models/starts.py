"""The `start` argument of a curve or a family: a number or a Parameter for each name."""

import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import asdict, replace
from math import inf
from numbers import Real
from typing import Any

from deepfid.base.errors import InputError, suggest
from deepfid.generator.parameter import Parameter

Start = Mapping[str, float | Parameter]


def as_parameters(start: Start) -> dict[str, Parameter]:
    """Numbers become unbounded parameters."""
    if not isinstance(start, Mapping):
        raise InputError(f"start is a {type(start).__name__}.", "Give a dict, such as {'a': 5, 'k': 0.3}.")
    parameters = {}
    for name, value in start.items():
        if not isinstance(value, Real | Parameter):
            raise InputError(f"The start of {name!r} is {value!r}.", "Give a number or a deepfid.Parameter.")
        parameter = value if isinstance(value, Parameter) else Parameter(float(value))
        parameters[unicodedata.normalize("NFC", str(name))] = parameter
    return parameters


def positive(name: str, parameter: Parameter) -> Parameter:
    """A scale or a shape, which stays above zero whatever else is said of it."""
    if parameter.start <= 0:
        raise InputError(
            f"{name} is positive by definition, but starts at {parameter.start:g}.", "Start above 0."
        )
    return replace(parameter, lower=max(parameter.interval[0], 0.0))


def require_known(given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"There is no parameter {name!r}.", suggest(name, known))


def require_rows(rows: int, parameters: Mapping[str, Parameter]) -> None:
    free = [name for name, parameter in parameters.items() if not parameter.fixed]
    if rows < len(free):
        raise InputError(
            f"{rows} row(s) cannot determine {len(free)} parameters ({', '.join(free)}).",
            "Add data, or fix some parameters.",
        )


def to_plain(parameters: Mapping[str, Parameter]) -> list[list[Any]]:
    """A list of pairs, since JSON has no order in its objects, and no infinity."""
    return [
        [name, {field: value for field, value in asdict(parameter).items() if value not in (-inf, inf)}]
        for name, parameter in parameters.items()
    ]


def from_plain(pairs: list[list[Any]]) -> dict[str, Parameter]:
    return {name: Parameter(**fields) for name, fields in pairs}
