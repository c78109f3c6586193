"""What the user says of parameters: `start`, a number or a Parameter by name, and `bounds`."""

import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, replace
from math import inf, isfinite
from numbers import Real
from typing import Any, NamedTuple

from deepfid.base.errors import InputError, suggest
from deepfid.models.parameter import Parameter, listed

Start = Mapping[str, float | Parameter]
Ranges = Mapping[str, tuple[float | None, float | None]]


class Estimate(NamedTuple):
    """A least-squares point at which every parameter has an effect of its own."""

    values: dict[str, float]
    alone: bool  # a search found no other optimum that could matter


class Rival(NamedTuple):
    """An optimum that the fit passed over, though it fits better or nearly as well."""

    values: dict[str, float]
    is_better: bool


@dataclass(frozen=True)
class Stated:
    """`parameters` have a start or a fixed value; those in `bounds` have only bounds."""

    parameters: dict[str, Parameter]
    bounds: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, start: Start | None, bounds: Ranges | None = None) -> "Stated":
        stated = cls(as_parameters({} if start is None else start), {})
        if not isinstance(bounds, Mapping | None):
            remedy = "Give a dict, such as {'k': (0, None)}."
            raise InputError(f"bounds is a {type(bounds).__name__}.", remedy)
        for name, ends in (bounds or {}).items():
            pair = isinstance(ends, tuple | list) and len(ends) == 2
            if not (pair and all(isinstance(end, Real | None) for end in ends)):
                raise InputError(f"The bounds of {name!r} are {ends!r}.", "Give a pair, such as (0, None).")
            low = -inf if ends[0] is None else float(ends[0])
            high = inf if ends[1] is None else float(ends[1])
            stated = stated.within(unicodedata.normalize("NFC", str(name)), low, high)
        return stated

    @property
    def names(self) -> list[str]:
        return [*self.parameters, *self.bounds]

    def is_fixed(self, name: str) -> bool:
        return name in self.parameters and self.parameters[name].fixed

    def interval(self, name: str) -> tuple[float, float]:
        if name in self.parameters:
            return self.parameters[name].interval
        return self.bounds.get(name, (-inf, inf))

    def bounded(self, name: str, start: float) -> Parameter:
        """A parameter with this start, and the bounds that were stated for the name."""
        return _parameter(name, start, *self.interval(name))

    def near(self, name: str, guess: float) -> Parameter:
        """The same, with the start moved inside the bounds if need be."""
        return self.bounded(name, _inside(guess, *self.interval(name)))

    def within(self, name: str, low: float, high: float) -> "Stated":
        """The same, with these bounds as well as any that the name has."""
        low, high = max(low, self.interval(name)[0]), min(high, self.interval(name)[1])
        if name not in self.parameters:
            _parameter(name, _inside(0.0, low, high) if low < high else 0.0, low, high)
            return replace(self, bounds=self.bounds | {name: (low, high)})
        narrowed = _parameter(name, self.parameters[name].start, low, high, self.is_fixed(name))
        return replace(self, parameters=self.parameters | {name: narrowed})

    def above_zero(self, names: Collection[str]) -> "Stated":
        """The same, with the bounds of a named curve."""
        stated = self
        for name in names:
            try:
                stated = stated.within(name, 0.0, inf)
            except InputError as error:
                remedy = f"The named curve keeps {name} above 0. For other values, write its formula out."
                raise InputError(error.cause, remedy) from None
        return stated

    def completed(
        self,
        started: Mapping[str, Parameter],
        with_default_starts: Callable[[Start], Mapping[str, Parameter]],
    ) -> dict[str, Parameter]:
        """`started`, and the others with bounds, such as `sigma`: these start where the model puts them."""
        parameters, waiting = dict(started), [name for name in self.bounds if name not in started]
        defaults = with_default_starts(parameters) if waiting else {}
        require_known(waiting, defaults)
        for name in waiting:
            low, high = self.within(name, *defaults[name].interval).interval(name)
            parameters[name] = _parameter(name, _inside(defaults[name].start, low, high), low, high)
        return parameters


def _inside(value: float, low: float, high: float) -> float:
    if low < value < high:
        return value
    if isfinite(high - low):
        return (low + high) / 2
    edge, inward = (low, 1) if isfinite(low) else (high, -1)
    return edge + inward * (abs(edge - value) or abs(edge) or 1.0) / 10


def _parameter(name: str, start: float, low: float, high: float, fixed: bool = False) -> Parameter:
    try:
        return Parameter(start, None if low == -inf else low, None if high == inf else high, fixed)
    except InputError as error:
        raise InputError(f"Parameter {name!r}: {error.cause}", error.remedy) from None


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
    if parameter.start <= 0 and parameter.fixed:
        raise InputError(
            f"{name} is positive by definition, but is fixed at {parameter.start:g}.",
            "Fix it above 0, or leave it free. Only a dispersion or the spread of a random effect may be 0.",
        )
    if parameter.start <= 0:
        raise InputError(
            f"{name} is positive by definition, but starts at {parameter.start:g}.", "Start above 0."
        )
    return replace(parameter, lower=max(parameter.interval[0], 0.0))


def is_fixed_at_zero(parameter: Parameter) -> bool:
    return parameter.fixed and parameter.start == 0


def describe_values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def require_known(given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"There is no parameter {name!r}.", suggest(name, known))


def require_rows(rows: int, parameters: Mapping[str, Parameter] | list[str]) -> None:
    """A list names the free parameters."""
    free = [name for name in parameters if isinstance(parameters, list) or not parameters[name].fixed]
    if rows < len(free):
        raise InputError(
            f"{rows} row(s) cannot determine {len(free)} parameters ({listed(free)}).",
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
