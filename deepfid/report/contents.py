"""Everything that one run found, in the one shape that its files and its report are made from."""

import platform
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import pandas as pd

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError
from deepfid.base.limits import share
from deepfid.base.version import __version__
from deepfid.report.gathering import (
    about,
    condensed,
    group_doubts,
    labelled_doubts,
    labelled_failures,
    warning_table,
)
from deepfid.report.overview import MANY, WHOLE, in_doubt_first
from deepfid.report.tables import Cells, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY_COLUMNS = ["method", "parameter", "level", "mean", "median", "lower", "upper", "interval"]
_PACKAGES = ("torch", "numpy", "pandas", "scipy", "matplotlib", "pyro", "hydra")
LISTED = 12  # of many groups, this many have their rows on the page, and their draws always in samples.csv
_BLOCK = 200_000  # values of samples.csv that are in memory at once


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRecord:
    """One fit at one level, as plain tables and text. It is made only for the fits that the page shows."""

    model_name: str | None
    heading: str
    method: str
    reason: str
    group: str | None
    seed: int
    names: tuple[str, ...]  # the free parameters
    samples: pd.DataFrame
    summary: pd.DataFrame
    calibrated: Mapping[str, pd.DataFrame]  # the confidence curves of the calibrated quantities
    diagnostics: Mapping[str, Any]
    assumptions: Mapping[str, str]
    data_note: str
    # Called only for the fits that the page draws. None for a fit that was loaded without its model.
    data_figures: "Callable[[], Mapping[str, Figure]] | None"


@runtime_checkable
class Reportable(Protocol):
    """What is read of every fit, of which there may be 100,000."""

    @property
    def method(self) -> str: ...
    @property
    def reason(self) -> str: ...
    @property
    def group(self) -> str | None: ...
    @property
    def seed(self) -> int: ...
    @property
    def samples(self) -> pd.DataFrame: ...
    @property
    def diagnostics(self) -> Mapping[str, Any]: ...
    @property
    def notes(self) -> Sequence[str]: ...
    def warnings_at(self, level: float) -> list[Doubt]: ...
    def summary_rows(self, level: float) -> list[Row]: ...
    def effects_table(self, level: float) -> pd.DataFrame | None: ...
    def cells(self, level: float) -> Cells: ...
    def record(self, level: float) -> FitRecord: ...


Fits = Reportable | Iterable[Reportable] | Mapping[str, Reportable]


class CoverageStudy(Protocol):
    """What a report reads of a `Study` or a `CoverageCheck`."""

    @property
    def warnings(self) -> list[Doubt]: ...
    def table(self, level: float | None = None) -> pd.DataFrame: ...
    def calibration(self) -> pd.DataFrame: ...


Coverage = CoverageStudy | pd.DataFrame | Mapping[str, CoverageStudy | pd.DataFrame]


@dataclass(frozen=True, eq=False)
class Contents:
    """Fits by several methods or of several groups, with a coverage study if there was one."""

    fits: Mapping[str, Reportable]  # each under the shortest name that tells it from the others
    level: float
    seed: int | None = None
    doubts: Sequence[Doubt] = ()  # with every group named
    coverage: pd.DataFrame | None = None
    studies: Mapping[str | None, CoverageStudy] = field(default_factory=dict)

    @classmethod
    def of(cls, fits: Fits, level: float, coverage: Any = None, warnings: Iterable[Doubt] = ()) -> "Contents":
        """`fits` is a Fit, several, or Groups. `coverage` is a study or its table, or one for each group."""
        level = share("level", level)
        if isinstance(fits, Reportable):
            fits = [fits]
        listed = list(fits.values() if isinstance(fits, Mapping) else fits)
        labelled = dict(zip(_labels(listed), listed, strict=True))
        kind = "Group" if any(fit.group is not None for fit in listed) else "Method"
        doubts = [
            *warnings,
            *labelled_failures(getattr(fits, "failures", [])),
            *labelled_doubts(kind, {label: fit.warnings_at(level) for label, fit in labelled.items()}),
        ]
        tables, studies = [], {}
        for group, study in _by_group(coverage).items():
            if isinstance(study, pd.DataFrame):
                table, raised = study, [Doubt.from_dict(entry) for entry in study.attrs.get("warnings", [])]
            elif not hasattr(study, "calibration"):
                raise InputError(f"coverage is {study!r}.", "Give what check_coverage() returns.")
            else:
                table, raised, studies[group] = study.table(level), study.warnings, study
            tables.append(_with_group(table, group))
            doubts += [doubt if group is None else about("Group", group, doubt) for doubt in raised]
        seeds = (getattr(source, "seed", None) for source in (fits, *listed, coverage))
        seed = next((seed for seed in seeds if seed is not None), None)
        stacked = pd.concat(tables, ignore_index=True) if tables else None
        return cls(labelled, level, seed, list(dict.fromkeys(doubts)), stacked, studies)

    @cached_property
    def grouped(self) -> bool:
        return any(fit.group is not None for fit in self.fits.values())

    @property
    def many(self) -> bool:
        """Whether the groups are shown together, and only some of them one by one."""
        return self.grouped and len(self.fits) > MANY

    @property
    def whole(self) -> bool:
        """Whether every file can hold every fit."""
        return not self.grouped or len(self.fits) <= WHOLE

    @cached_property
    def warnings(self) -> list[Doubt]:
        """The doubts, with those that many groups share counted and not repeated."""
        return condensed(self.doubts)

    @cached_property
    def group_doubts(self) -> dict[str, list[Doubt]]:
        return group_doubts(self.doubts)

    def notes(self) -> dict[str, Sequence[str]]:
        return {label: fit.notes for label, fit in self.fits.items()}

    def warning_table(self) -> pd.DataFrame:
        """group_warnings.csv."""
        return warning_table(self.doubts, self.notes() if self.grouped else {})

    def chosen(self, count: int) -> list[str]:
        """The labels of all fits in their order or, if they are more than `count`, of those to show."""
        if len(self.fits) <= count:
            return list(self.fits)
        return in_doubt_first(self.fits, self.group_doubts, count)

    @cached_property
    def listed(self) -> list[str]:
        """The labels of the fits that the page lists."""
        return self.chosen(LISTED) if self.many else list(self.fits)

    @cached_property
    def records(self) -> dict[str, FitRecord]:
        return {label: self.fits[label].record(self.level) for label in self.listed}

    @cached_property
    def summary(self) -> pd.DataFrame:
        """summary.csv. Grouped fits add a first column, `group`."""
        fits, level = self.fits.values(), self.level
        rows = [(fit.group, *row) for fit in fits for row in fit.summary_rows(level)]
        table = pd.DataFrame(rows, columns=["group", *SUMMARY_COLUMNS])
        return table if self.grouped else table.drop(columns="group")

    def samples(self, labels: Sequence[str]) -> Iterator[pd.DataFrame]:
        """samples.csv for these fits, in blocks: the group if any, the method, then a column per quantity."""
        names = list(dict.fromkeys(name for label in labels for name in self.fits[label].samples.columns))
        block, rows = [], 0
        for label in labels:
            block.append(self.fits[label])
            rows += len(block[-1].samples)
            if rows * len(names) >= _BLOCK or label == labels[-1]:
                keys = pd.DataFrame([(fit.group, fit.method) for fit in block], columns=["group", "method"])
                keys = keys if self.grouped else keys.drop(columns="group")
                keys = keys.iloc[keys.index.repeat([len(fit.samples) for fit in block])]
                draws = pd.concat([fit.samples for fit in block], ignore_index=True).reindex(columns=names)
                # Stacked apart and joined last, since a parameter may itself be called method or group.
                yield pd.concat([keys.reset_index(drop=True), draws], axis=1)
                block, rows = [], 0
        if not labels:  # The file still has its header.
            yield pd.DataFrame(columns=["method"])

    def effects_of(self, label: str) -> pd.DataFrame | None:
        """One fit's random effects, cached since they are slow to compute."""
        if label not in self._effects:
            self._effects[label] = self.fits[label].effects_table(self.level)
        return self._effects[label]

    @cached_property
    def _effects(self) -> dict[str, pd.DataFrame | None]:
        return {}

    def effects(self) -> pd.DataFrame | None:
        """random_effects.csv. It has a column `group` already, so several fits add a first one, `fit`."""
        tables = {label: effects for label in self.fits if (effects := self.effects_of(label)) is not None}
        if not tables:
            return None
        table = pd.concat(tables, names=["fit", None]).reset_index(level=0).reset_index(drop=True)
        table.insert(table.columns.get_loc("median"), "level", self.level)
        return table if len(self.fits) > 1 or self.grouped else table.drop(columns="fit")

    def codes(self, label: str) -> str:
        """The kinds of warning that a group has."""
        return ", ".join(dict.fromkeys(doubt.code for doubt in self.group_doubts.get(label, ())))

    def cells(self, labels: Iterable[str] | None = None) -> Cells:
        """The estimates of these fits, or of all, as one formatted table that names any group's warnings."""
        chosen = self.fits if labels is None else labels
        tables = {label: self.fits[label].cells(self.level) for label in chosen}
        if len(tables) <= 1 and not self.grouped:
            return next(iter(tables.values()), [])
        header = max((cells[0] for cells in tables.values()), key=len)
        rows = [["group" if self.grouped else "method", *header, "warnings"]]
        for label, (columns, *body) in tables.items():
            for row in body:
                codes = self.codes(label) if row is body[0] else ""
                named = dict(zip(columns, row, strict=True))
                rows.append([label, *(named.get(column, "") for column in header), codes])
        return rows if any(row[-1] for row in rows[1:]) else [row[:-1] for row in rows]


def package_versions() -> dict[str, str]:
    """Versions of Python, deepfid and those libraries that this process has used."""
    used = {name: str(sys.modules[name].__version__) for name in _PACKAGES if sys.modules.get(name)}
    return {"deepfid": __version__, "python": platform.python_version(), **used}


def _labels(fits: Sequence[Reportable]) -> list[str]:
    one_method = len({fit.method for fit in fits}) == 1
    labels: dict[str, None] = {}
    for number, fit in enumerate(fits, start=1):
        label = fit.method
        if fit.group is not None:
            label = fit.group if one_method else f"{fit.group}, {fit.method}"
        labels[f"{label} (fit {number})" if label in labels else label] = None
    return list(labels)


def _by_group(coverage: Any) -> Mapping[Any, Any]:
    """The studies by group. One that belongs to no group has the key None."""
    if coverage is None:
        return {}
    return coverage if isinstance(coverage, Mapping) else {None: coverage}


def _with_group(frame: pd.DataFrame, group: str | None) -> pd.DataFrame:
    return frame if group is None else frame.assign(group=group)[["group", *frame.columns]]
