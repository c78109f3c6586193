"""What is said of a curve beside its formula: equations, functions of the user's own, and requirements."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError, suggest
from deepfid.formula.dynamics.doses import Doses, Regimens
from deepfid.formula.dynamics.equations import RUNNING_TIME, parted
from deepfid.formula.dynamics.system import TOLERANCE, System
from deepfid.formula.dynamics.user_function import CalledFunction
from deepfid.formula.syntax.external import External
from deepfid.formula.syntax.named import CURVES
from deepfid.formula.syntax.operations import FUNCTIONS
from deepfid.formula.syntax.parser import Formula, Parser, parse
from deepfid.formula.syntax.requirements import requirement
from deepfid.formula.syntax.tree import Call, Name, Number, Tree, externals, names, requiring, substituted
from deepfid.frames.columns import labels, require, source_column

MEAN_OPTIONS = ("ode", "initial", "time", "origin", "doses", "tolerance", "functions", "require")
MOST_STATES = 50
TOLERANCES = (1e-12, 1e-3)
FAR_ORIGIN = 10  # times that begin this many of their own spans after 0 are years, or clock times

Functions = Mapping[str, Callable[..., Any]]


class MissingFunction(InputError):
    """A saved formula calls a function that was not given."""


@dataclass(frozen=True)
class Ode:
    """The equations as they were written. `origin` is None unless it was stated."""

    rates: dict[str, str]
    initial: dict[str, str | float]
    time: str
    origin: float | None
    doses: Doses
    tolerance: float

    @classmethod
    def of(cls, given: Mapping[str, Any], columns: Collection[str]) -> "Ode":
        rates = {state: str(rate) for state, rate in _by_state("ode", given["ode"], '{"C": "-k*C"}').items()}
        initial = _by_state("initial", given["initial"] or {}, '{"C": "C0"}')
        if len(rates) > MOST_STATES:
            raise InputError(f"{len(rates)} states are past the limit of {MOST_STATES}.", "Give functions=.")
        for state in initial.keys() - rates.keys():
            raise InputError(f"{state!r} has an initial value but no equation.", suggest(state, rates))
        for state in (state for state in rates if state not in initial):
            remedy = "Give each state a number, a column or a parameter in initial=."
            raise InputError(f"The state {state!r} has no initial value.", remedy)
        time, origin = _time_column(given["time"], columns), given["origin"]
        _refuse_other_times(rates, time, columns)
        if origin is not None and not (isinstance(origin, Real) and math.isfinite(origin)):
            raise InputError(f"origin is {origin!r}.", "Give the time of the initial values, as a number.")
        tolerance = TOLERANCE if given["tolerance"] is None else given["tolerance"]
        if not (isinstance(tolerance, Real) and TOLERANCES[0] <= float(tolerance) <= TOLERANCES[1]):
            raise InputError(f"tolerance is {tolerance!r}.", "Give a number from 1e-12 to 1e-3.")
        doses = (
            Doses.none() if given["doses"] is None else Doses.read(given["doses"], [*rates], time, columns)
        )
        ode = cls(rates, initial, time, None if origin is None else float(origin), doses, float(tolerance))
        if (first := min((dose.time for dose in doses.every), default=math.inf)) < ode.start:
            cause = f"A dose at the time {first:g} comes before the start, at {ode.start:g}."
            raise InputError(cause, f"Give origin={first:g}.")
        return ode

    @property
    def start(self) -> float:
        return self.origin or 0.0

    @cached_property
    def calls(self) -> dict[str, Call]:
        """For each state, its value at a row's time."""
        rates = {state: _tree(f"The equation of {state}", text) for state, text in self.rates.items()}
        initial = {
            state: _tree(f"The initial value of {state}", text) for state, text in self.initial.items()
        }
        for state, tree in initial.items():
            for name in set(names(tree)) & {*rates, self.time}:
                remedy = "Write it with numbers, parameters and columns that stay constant."
                raise InputError(
                    f"The initial value of {state} uses {name!r}, which changes in time.", remedy
                )
        equations, constants = parted(
            {state: substituted(rate, {self.time: RUNNING_TIME}) for state, rate in rates.items()}, initial
        )
        system = System(equations, Regimens(self.doses, len(rates)), self.start, self.tolerance)
        return {
            state: Call(state, (Name(self.time), self.doses.regimen(), *constants), system) for state in rates
        }

    def applied(self, formula: Formula) -> Tree:
        """Its curve with a call in place of each state."""
        if self.rates.keys().isdisjoint(names(formula.curve)):
            remedy = f"Put what was observed to the right of ~, as in {formula.label} ~ {[*self.rates][-1]}."
            raise InputError(f"The formula uses none of the states {', '.join(self.rates)}.", remedy)
        return substituted(formula.curve, self.calls)

    def notes(self, frame: pd.DataFrame) -> list[str]:
        """What is assumed of these rows. Those that the equations cannot reach are refused."""
        times, doses = frame[self.time].to_numpy(), self.doses
        problem = f"the time {self.time} is before the start, at {self.start:g}"
        require(
            frame, times >= self.start, problem, f"Give origin={times.min():g}, if the system starts then."
        )
        if self.origin is None and not doses.every and times.min() > FAR_ORIGIN * np.ptp(times) > 0:
            raise InputError(
                f"The equations start at the time 0, long before {self.time} begins at {times.min():g}.",
                f"Give origin={times.min():g} for initial values at that time, or else origin=0.",
            )
        cells = [row[1:] for row in zip(times, *(labels(frame, key) for key in doses.keys), strict=True)]
        problem = f"the table of doses has no row for its {', '.join(doses.keys)}"
        has_regimen = np.array([each in doses.by_labels for each in cells])
        require(frame, has_regimen, problem, "Add one. A placebo has the amount 0.")
        at_bolus = sum(
            any(dose.time == time > self.start and not dose.duration for dose in doses.by_labels[each])
            for time, each in zip(times, cells, strict=True)
        )
        note = f"{at_bolus} row(s) at the time of a bolus count as after it. Give a trough an earlier time."
        return [note] if at_bolus else []


@dataclass(frozen=True)
class Mean:
    ode: Ode | None = None
    functions: Functions = field(default_factory=dict)
    require: tuple[str, ...] = ()

    @classmethod
    def of(cls, options: Mapping[str, Any], columns: Collection[str]) -> "Mean":
        """From any of MEAN_OPTIONS."""
        given = {name: options.get(name) for name in MEAN_OPTIONS}
        for name in ("initial", "time", "origin", "doses", "tolerance"):
            if given[name] is not None and not given["ode"]:
                raise InputError(f"{name}= applies only to equations.", "Give them in ode=, or leave it out.")
        ode, required = Ode.of(given, columns) if given["ode"] else None, given["require"] or ()
        conditions = tuple(required) if isinstance(required, list | tuple) else (required,)
        return cls(ode, _checked_functions(given["functions"] or {}), conditions)

    def formula(self, text: str) -> Formula:
        formula = parse(text, self.callable)
        for name in self.functions.keys() - {call.function for call in externals(formula.curve)}:
            raise InputError(f"The curve does not call the function {name!r}.", "Call it, or leave it out.")
        curve = formula.curve if self.ode is None else self.ode.applied(formula)
        curve = requiring(curve, [requirement(condition, curve) for condition in self.require])
        return _FormulaOfMean(**vars(replace(formula, curve=curve)), mean=self)

    @staticmethod
    def behind(formula: Formula) -> "Mean":
        return formula.mean if isinstance(formula, _FormulaOfMean) else Mean()

    def callable(self, name: str) -> External | None:
        """Each call in a formula is probed on its own."""
        return CalledFunction(name, self.functions[name]) if name in self.functions else None

    def words(self) -> dict[str, str]:
        """For the report, by topic."""
        words = {"Requirements": ", ".join(self.require), "Your functions": ", ".join(self.functions)}
        if (ode := self.ode) is not None:
            for state, rate in ode.rates.items():
                initial = ode.initial[state]
                value = initial if isinstance(initial, str) else f"{initial:g}"
                words[f"State {state}"] = (
                    f"changes at the rate {rate}, from {value} at {ode.time} = {ode.start:g}"
                )
            if doses := ode.doses.every:
                infusions = sum(bool(dose.duration) for dose in doses)
                words["Doses"] = f"{len(doses) - infusions} bolus(es) and {infusions} infusion(s)"
        return {topic: text for topic, text in words.items() if text}

    def spec(self) -> dict[str, Any]:
        """Plain JSON. Of a function it holds the name alone."""
        ode = self.ode
        return {
            "ode": ode and [list(ode.rates.items()), ode.initial, ode.time, ode.origin, ode.tolerance],
            "doses": ode and ode.doses.spec(),
            "functions": list(self.functions),
            "require": self.require,
        }

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any] | None, functions: Functions | None) -> "Mean":
        if spec is None:
            return cls()
        given, ode = _checked_functions(functions or {}), None
        for name in (name for name in spec["functions"] if name not in given):
            raise MissingFunction(
                f"The fit's formula calls your function {name!r}, and code is never stored.",
                f'Load it with functions={{"{name}": ...}}.',
            )
        if spec["ode"]:
            rates, initial, time, origin, tolerance = spec["ode"]
            ode = Ode(dict(rates), initial, time, origin, Doses.from_spec(spec["doses"]), tolerance)
        return cls(ode, {name: given[name] for name in spec["functions"]}, tuple(spec["require"]))


@dataclass(frozen=True, kw_only=True)
class _FormulaOfMean(Formula):
    mean: Mean = field(compare=False)


def _by_state(option: str, given: Any, example: str) -> dict[str, str | float]:
    if not isinstance(given, Mapping):
        raise InputError(
            f"{option} is a {type(given).__name__}.", f"Give a dict by state, such as {example}."
        )
    for state, value in given.items():
        if not (isinstance(value, str) or (isinstance(value, Real) and math.isfinite(value))):
            remedy = "Give a formula as text, or a number. For a solver of your own, give functions=."
            raise InputError(f"{option} has {value!r} for the state {state}.", remedy)
    return {str(state): value if isinstance(value, str) else float(value) for state, value in given.items()}


def _tree(what: str, given: str | float) -> Tree:
    try:
        return Parser(given).until("") if isinstance(given, str) else Number(given)
    except InputError as error:
        raise InputError(f"{what}: {error.cause}", error.remedy) from None


def _time_column(given: Any, columns: Collection[str]) -> str:
    if given is None:
        usual = [column for column in columns if str(column).casefold() in ("t", "time", "day", "days")]
        if len(usual) != 1:
            raise InputError(
                "The equations need a column of times.", f"Name one of {', '.join(columns)} in time=."
            )
        return usual[0]
    source_column(str(given), columns)
    return str(given)


def _refuse_other_times(rates: Mapping[str, str], time: str, columns: Collection[str]) -> None:
    """Such a name would be fitted as a parameter, or held constant as a column."""
    usual = {name for name in ("t", "time", "Time") if name not in columns} | {source_column(time, columns)}
    for state, text in rates.items():
        for name in usual.intersection(names(_tree(f"The equation of {state}", text))) - {time, *rates}:
            cause = f"The equation of {state} uses {name!r}, but the time is called {time!r}."
            raise InputError(cause, "Write that for the running time, or rename the parameter.")


def _checked_functions(functions: Any) -> Functions:
    if not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
        raise InputError(
            f"functions is {functions!r}.", 'Give functions by name, such as {"infected": solve}.'
        )
    for name in functions.keys() & {*FUNCTIONS, *CURVES}:
        raise InputError(f"{name!r} is the name of a function that every formula has.", "Rename yours.")
    return dict(functions)
