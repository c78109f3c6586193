"""Everything that one run found, in the one shape that its files and its report are made from."""

import platform
import sys
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError
from deepfid.base.limits import share
from deepfid.base.version import __version__
from deepfid.report import gathering
from deepfid.report.tables import Cells, Row, cells_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY_COLUMNS = ["method", "parameter", "level", "mean", "median", "lower", "upper", "interval"]
_PACKAGES = ("torch", "numpy", "pandas", "scipy", "matplotlib", "pyro", "hydra")
MOST_GROUPS_NAMED = 40  # more do not fit along one axis, and the report leads with an overview
MOST_GROUPS_IN_FULL = 1_000  # the draws of more would take gigabytes, and their records hundreds of megabytes
LISTED = 12  # of many groups, this many have their rows on the page, and their draws always in samples.csv
_SOUND_SHARE = 3  # one in so many of the groups shown has no warning, for comparison


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRecord:
    """What the page says of one fit beside its estimates. It is made only for the fits that are listed."""

    model_name: str | None
    curves: Mapping[str, pd.DataFrame]  # the confidence curves that are not simply those of the draws
    assumptions: Mapping[str, str]
    data_note: str
    # Called only for the fits that the page draws. None for a fit that was loaded without its model.
    data_figures: "Callable[[], Mapping[str, Figure]] | None"
    model_words: Mapping[str, str] = field(default_factory=dict)  # by topic
    definitions: Mapping[str, str] = field(default_factory=dict)  # of the derived quantities
    # Likewise called late. None for a fit with no terms, or no factors.
    tests: Callable[[], tuple[pd.DataFrame, Sequence[Doubt]]] | None = None
    mean_figures: "Callable[[], Mapping[str, Figure]] | None" = None


class Reportable(ABC):
    """What the report and the run folder read of a `Fit`."""

    method: str
    reason: str
    group: str | None
    seed: int
    samples: pd.DataFrame
    diagnostics: dict[str, Any]
    notes: list[str]
    calibrate: bool | Sequence[str]
    calibrated: Mapping[str, Any]  # each curve has its `method`

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]: ...
    @property
    @abstractmethod
    def heading(self) -> str: ...
    @abstractmethod
    def warnings_at(self, level: float) -> list[Doubt]: ...
    @abstractmethod
    def summary_rows(self, level: float) -> list[Row]: ...
    @abstractmethod
    def cells(self, level: float) -> Cells: ...
    @abstractmethod
    def record(self, level: float) -> FitRecord: ...

    def effects_table(self, level: float) -> pd.DataFrame | None:
        """For the report and the run folder: the random effects, if there are any."""
        return None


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
    _effects: dict[str, pd.DataFrame | None] = field(default_factory=dict)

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
            *gathering.labelled_failures(getattr(fits, "failures", [])),
            *gathering.labelled_doubts(
                kind, {label: fit.warnings_at(level) for label, fit in labelled.items()}
            ),
        ]
        tables, studies = [], {}
        for group, study in (coverage if isinstance(coverage, Mapping) else {None: coverage}).items():
            if study is not None:
                table, raised = _coverage_of(study, group, level)
                tables.append(table)
                doubts += raised
                if not isinstance(study, pd.DataFrame):
                    studies[group] = study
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
        return self.grouped and len(self.fits) > MOST_GROUPS_NAMED

    @property
    def in_full(self) -> bool:
        """Whether every file can hold every fit."""
        return not self.grouped or len(self.fits) <= MOST_GROUPS_IN_FULL

    @cached_property
    def warnings(self) -> list[Doubt]:
        """The doubts, with those that many groups share counted and not repeated."""
        return gathering.condensed(self.doubts)

    @cached_property
    def group_doubts(self) -> dict[str, list[Doubt]]:
        return gathering.group_doubts(self.doubts)

    def notes(self) -> dict[str, Sequence[str]]:
        return {label: fit.notes for label, fit in self.fits.items()}

    def warning_table(self) -> pd.DataFrame:
        """group_warnings.csv."""
        return gathering.warning_table(self.doubts, self.notes() if self.grouped else {})

    def chosen(self, count: int) -> list[str]:
        """The labels of all fits in their order or, if they are more than `count`, of those to show.

        Those in doubt come first, taking each kind of doubt in turn from the rarest, and then some others.
        """
        if len(self.fits) <= count:
            return list(self.fits)
        doubts = self.group_doubts
        frequency = Counter(code for raised in doubts.values() for code in {doubt.code for doubt in raised})
        turns, priority = Counter[str](), {}
        for group in filter(doubts.__contains__, self.fits):
            _, rarest = min((frequency[doubt.code], doubt.code) for doubt in doubts[group])
            turns[rarest] += 1
            priority[group] = turns[rarest], frequency[rarest]
        sound = [group for group in self.fits if group not in doubts]
        doubted = sorted(priority, key=priority.__getitem__)[: count - min(len(sound), count // _SOUND_SHARE)]
        return [*doubted, *sound[: count - len(doubted)]]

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

    def effects_of(self, label: str) -> pd.DataFrame | None:
        """One fit's random effects, cached since they are slow to compute."""
        if label not in self._effects:
            self._effects[label] = self.fits[label].effects_table(self.level)
        return self._effects[label]

    def codes(self, label: str) -> str:
        """The kinds of warning that a group has."""
        return ", ".join(dict.fromkeys(doubt.code for doubt in self.group_doubts.get(label, ())))

    def cells(self, labels: Iterable[str] | None = None) -> Cells:
        """The estimates of these fits, or of all, as one formatted table that names any group's warnings."""
        chosen = self.fits if labels is None else labels
        tables = {label: self.fits[label].cells(self.level) for label in chosen}
        if len(tables) <= 1 and not self.grouped:
            return next(iter(tables.values()), [])
        key, rows = "group" if self.grouped else "method", []
        for label, (header, *body) in tables.items():
            for row in body:
                codes = self.codes(label) if row is body[0] else ""
                rows.append({key: label, **dict(zip(header, row, strict=True)), "warnings": codes})
        cells = cells_of(rows)
        return cells if any(row["warnings"] for row in rows) else [row[:-1] for row in cells]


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


def _coverage_of(study: Any, group: str | None, level: float) -> tuple[pd.DataFrame, list[Doubt]]:
    """The rows of coverage.csv and the doubts, of a study or of its table."""
    if isinstance(study, pd.DataFrame):
        table, doubts = study, [Doubt.from_dict(entry) for entry in study.attrs.get("warnings", [])]
    elif hasattr(study, "calibration"):
        table, doubts = study.table(level), study.warnings
    else:
        raise InputError(f"coverage is {study!r}.", "Give what check_coverage() returns.")
    if group is None:
        return table, doubts
    labelled = [gathering.about("Group", group, doubt) for doubt in doubts]
    return table.assign(group=group)[["group", *table.columns]], labelled
