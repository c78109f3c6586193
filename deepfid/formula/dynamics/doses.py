"""A table of boluses and infusions, and the regimen that each row of the data had."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError, suggest
from deepfid.formula.syntax.tree import Chain, HasLabel, Number, Tree, chained
from deepfid.frames.columns import as_frame, labels, numeric_columns, require

MOST_DOSES = 1000  # in one regimen, since the solver starts afresh at each
# What a column may be called, in any case. The short names are NONMEM's.
_NAMES = {
    "amount": ("amount", "amt", "dose"),
    "state": ("state", "cmt", "compartment"),
    "duration": ("duration", "dur"),
    "rate": ("rate",),
}
_LAYOUT = "Give the columns time, amount and state, a duration for infusions, and any that name the subject."


class Dose(NamedTuple):
    time: float
    state: int
    amount: float
    duration: float  # 0 for a bolus


class Doses(NamedTuple):
    """The doses of each combination of labels in the columns `keys`, which the data have too."""

    keys: tuple[str, ...]
    by_labels: dict[tuple[str, ...], tuple[Dose, ...]]

    @classmethod
    def none(cls) -> "Doses":
        return cls((), {(): ()})

    @classmethod
    def read(cls, table: Any, states: Sequence[str], time: str, columns: Collection[str]) -> "Doses":
        try:
            return _read(as_frame(table), states, time, columns)
        except InputError as error:
            raise InputError(f"The table of doses: {error.cause}", error.remedy) from None

    @property
    def every(self) -> list[Dose]:
        return [dose for doses in self.by_labels.values() for dose in doses]

    @property
    def distinct(self) -> list[tuple[Dose, ...]]:
        return list(dict.fromkeys(self.by_labels.values()))

    def regimen(self) -> Tree:
        """A formula for the number of a row's regimen, from 1 on. It is 0 for labels that have none."""
        numbers, terms = {doses: number for number, doses in enumerate(self.distinct, 1)}, []
        for cells, doses in self.by_labels.items():
            factors: tuple[Tree, ...] = (Number(float(numbers[doses])), *map(HasLabel, self.keys, cells))
            terms.append(("+", Chain(("*",) * len(cells), factors) if cells else factors[0]))
        return chained(terms)

    def spec(self) -> dict[str, Any]:
        return {"keys": self.keys, "regimens": list(self.by_labels.items())}

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "Doses":
        by_labels = {tuple(cells): tuple(Dose(*dose) for dose in doses) for cells, doses in spec["regimens"]}
        return cls(tuple(spec["keys"]), by_labels)


class Regimens:
    """The same as arrays. Methods take the numbers (T,) of regimens, and a time (T,) for each."""

    def __init__(self, doses: Doses, states: int) -> None:
        distinct, self.states = [(), *doses.distinct], states
        table = np.tile([np.inf, 0, 0, 0], (len(distinct), max(map(len, distinct)), 1))
        for row, regimen in zip(table, distinct, strict=True):
            row[: len(regimen)] = np.reshape(regimen, (-1, 4))
        self.times, self.targets, self.amounts, self.durations = np.moveaxis(table, 2, 0)
        self.infused = tuple(sorted({dose.state for dose in doses.every if dose.duration}))
        stops = [np.unique(row) for row in np.hstack([self.times, self.times + self.durations])]
        most = max(map(len, stops))
        self.stops = np.stack([np.pad(row, (0, most - len(row)), constant_values=np.inf) for row in stops])

    def boluses(self, numbers: np.ndarray, after: np.ndarray, until: np.ndarray) -> np.ndarray:
        """(n, T): the amounts that are given in this span, its end included."""
        times = self.times[numbers]
        given = (times > after[:, None]) & (times <= until[:, None]) & (self.durations[numbers] == 0)
        return self._by_state(numbers, self.amounts[numbers] * given, range(self.states))

    def inflows(self, numbers: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The rates just after t, with a row for each state that is `infused`."""
        times, durations = self.times[numbers], self.durations[numbers]
        running = (times <= t[:, None]) & (t[:, None] < times + durations)
        return self._by_state(
            numbers, self.amounts[numbers] / np.where(running, durations, np.inf), self.infused
        )

    def _by_state(self, numbers: np.ndarray, values: np.ndarray, states: Sequence[int]) -> np.ndarray:
        totals = [(values * (self.targets[numbers] == state)).sum(1) for state in states]
        return np.reshape(totals, (len(states), len(numbers)))


def _read(frame: pd.DataFrame, states: Sequence[str], time: str, columns: Collection[str]) -> Doses:
    by_name = {str(column).casefold(): column for column in frame.columns}
    source = {
        role: next((by_name[name] for name in spellings if name in by_name), None)
        for role, spellings in (_NAMES | {"time": (time.casefold(), "time")}).items()
    }
    for role in ("time", "amount"):
        if source[role] is None:
            raise InputError(f"it has no column {role!r}.", _LAYOUT)
    keys = [column for column in frame.columns if column not in source.values()]
    for key in set(keys).difference(columns):
        raise InputError(f"its column {key!r} is not one of the data's.", _LAYOUT)
    if not len(frame):
        raise InputError("it has no rows.", "Leave it out.")
    frame = frame.fillna({source[role]: 0 for role in ("duration", "rate") if source[role]})
    numbers = [column for role, column in source.items() if column and role != "state"]
    checked = numeric_columns(frame, numbers, [*keys, *filter(None, [source["state"]])])
    times, amounts, durations, rates = (
        checked[source[role]].to_numpy() if source[role] else np.zeros(len(frame))
        for role in ("time", "amount", "duration", "rate")
    )
    require(
        frame, (durations >= 0) & (rates >= 0), "a duration or rate is below 0", "A bolus has 0, or none."
    )
    require(frame, durations * rates == 0, "an infusion has both a duration and a rate", "Give one of them.")
    durations = durations + np.abs(amounts) / np.where(rates > 0, rates, np.inf)
    targets = labels(checked, source["state"]) if source["state"] else [states[0]] * len(frame)
    by_labels: dict[tuple[str, ...], list[Dose]] = {}
    for row, cells in enumerate(zip(*(labels(checked, key) for key in keys), targets, strict=True)):
        if cells[-1] not in states:
            raise InputError(f"there is no state {cells[-1]!r}.", suggest(cells[-1], states))
        dose = Dose(float(times[row]), states.index(cells[-1]), float(amounts[row]), float(durations[row]))
        by_labels.setdefault(cells[:-1], []).append(dose)
    if (most := max(map(len, by_labels.values()))) > MOST_DOSES:
        raise InputError(
            f"a regimen has {most:,} doses; the limit is {MOST_DOSES:,}.", "Write it as an infusion."
        )
    return Doses(tuple(keys), {cells: tuple(sorted(doses)) for cells, doses in by_labels.items()})
