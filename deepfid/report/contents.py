"""Everything that one run found, in the one shape that its files and its report are made from."""

import platform
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import pandas as pd

from deepfid.base.doubts import Doubt
from deepfid.base.errors import InputError
from deepfid.base.limits import share
from deepfid.base.version import __version__
from deepfid.report.tables import Cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY_COLUMNS = ["method", "parameter", "level", "mean", "median", "lower", "upper", "interval"]
_PACKAGES = ("torch", "numpy", "pandas", "scipy", "matplotlib", "pyro", "hydra")
_MOST_QUOTED = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRecord:
    """One fit at one level, as plain tables and text."""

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
    cells: Cells
    diagnostics: Mapping[str, Any]
    warnings: Sequence[Doubt]
    assumptions: Mapping[str, str]
    data_note: str
    # Called only for the fits that the page draws. None for a fit that was loaded without its model.
    data_figures: "Callable[[], Mapping[str, Figure]] | None"
    effects: Callable[[], pd.DataFrame] | None = None  # the table of random effects, if there are any


@runtime_checkable
class Reportable(Protocol):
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

    fits: Sequence[FitRecord]
    level: float
    seed: int | None = None
    warnings: Sequence[Doubt] = ()
    coverage: pd.DataFrame | None = None
    calibrations: Mapping[str | None, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of(cls, fits: Fits, level: float, coverage: Any = None, warnings: Iterable[Doubt] = ()) -> "Contents":
        """`fits` is a Fit, several, or Groups. `coverage` is a study or its table, or one for each group."""
        level = share("level", level)
        if isinstance(fits, Reportable):
            fits = [fits]
        listed = [fit.record(level) for fit in (fits.values() if isinstance(fits, Mapping) else fits)]
        own = [fit.warnings for fit in listed]
        kind = "Group" if any(fit.group is not None for fit in listed) else "Method"
        doubts = [
            *warnings,
            *getattr(fits, "failures", []),
            *labelled_doubts(kind, dict(zip(_labels(listed), own, strict=True))),
        ]
        studies = coverage if isinstance(coverage, Mapping) else {} if coverage is None else {None: coverage}
        tables, calibrations = [], {}
        for group, study in studies.items():
            if isinstance(study, pd.DataFrame):
                table, raised = study, [Doubt.from_dict(entry) for entry in study.attrs.get("warnings", [])]
            elif not hasattr(study, "calibration"):
                raise InputError(f"coverage is {study!r}.", "Give what check_coverage() returns.")
            else:
                table, raised, calibrations[group] = study.table(level), study.warnings, study.calibration()
            tables.append(_with_group(table, group))
            doubts += [doubt if group is None else about(f"Group {group}", doubt) for doubt in raised]
        seeds = [getattr(source, "seed", None) for source in (fits, *listed, coverage)]
        seed = next((seed for seed in seeds if seed is not None), None)
        stacked = pd.concat(tables, ignore_index=True) if tables else None
        return cls(listed, level, seed, list(dict.fromkeys(doubts)), stacked, calibrations)

    def labelled(self) -> dict[str, FitRecord]:
        """Each fit under the shortest name that tells it from the others."""
        return dict(zip(_labels(self.fits), self.fits, strict=True))

    def summary(self) -> pd.DataFrame:
        """summary.csv. Grouped fits add a first column, `group`."""
        frames = [_with_group(fit.summary, fit.group) for fit in self.fits]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=SUMMARY_COLUMNS)

    def samples(self) -> pd.DataFrame:
        """samples.csv: the group if any, the method, then a column per quantity."""
        if not self.fits:
            return pd.DataFrame(columns=["method"])
        keys = [
            _with_group(pd.DataFrame({"method": fit.method}, fit.samples.index), fit.group)
            for fit in self.fits
        ]
        # Stacked apart and joined last, since a parameter may itself be called method or group.
        parts = (
            pd.concat(frames, ignore_index=True) for frames in (keys, [fit.samples for fit in self.fits])
        )
        return pd.concat(parts, axis=1)

    def effects(self) -> pd.DataFrame | None:
        """random_effects.csv. It has a column `group` already, so several fits add a first one, `fit`."""
        tables = {label: fit.effects() for label, fit in self.labelled().items() if fit.effects}
        if not tables:
            return None
        table = pd.concat(tables, names=["fit", None]).reset_index(level=0).reset_index(drop=True)
        table.insert(table.columns.get_loc("median"), "level", self.level)
        return table if len(self.fits) > 1 or self.fits[0].group is not None else table.drop(columns="fit")

    def cells(self) -> Cells:
        """All fits' estimates as one formatted table."""
        tables = {label: fit.cells for label, fit in self.labelled().items()}
        grouped = any(fit.group is not None for fit in self.fits)
        if len(tables) <= 1 and not grouped:
            return next(iter(tables.values()), [])
        header = max((cells[0] for cells in tables.values()), key=len)
        rows = [
            [label, *(dict(zip(cells[0], row, strict=True)).get(column, "") for column in header)]
            for label, cells in tables.items()
            for row in cells[1:]
        ]
        return [["group" if grouped else "method", *header], *rows]


def about(subject: str, doubt: Doubt) -> Doubt:
    """The same doubt, saying first which fit it is about."""
    return Doubt(doubt.code, f"{subject}: {doubt.message}", doubt.remedy)


def labelled_doubts(kind: str, raised: Mapping[str, Sequence[Doubt]]) -> list[Doubt]:
    """The doubts of all fits, by label. One that they all share is given once; any other names its fit.

    Of many fits with doubts of one code, the first is quoted and the rest are named, so that a rare doubt
    is not buried under a common one.
    """
    shared = set.intersection(*map(set, raised.values())) if raised else set()
    by_code: dict[str, list[tuple[str, Doubt]]] = {}
    for label, own in raised.items():
        for doubt in (doubt for doubt in own if doubt not in shared):
            by_code.setdefault(doubt.code, []).append((label, doubt))
    doubts = [doubt for doubt in next(iter(raised.values()), ()) if doubt in shared]
    for cases in by_code.values():
        labels = list(dict.fromkeys(label for label, _ in cases))
        if len(labels) <= _MOST_QUOTED:
            doubts += [about(f"{kind} {label}", doubt) for label, doubt in cases]
        else:
            subject = f"{kind}s {', '.join(labels)} each have such a warning. In {kind.lower()} {labels[0]}"
            doubts.append(about(subject, cases[0][1]))
    return doubts


def package_versions() -> dict[str, str]:
    """Versions of Python, deepfid and those libraries that this process has used."""
    used = {name: str(sys.modules[name].__version__) for name in _PACKAGES if sys.modules.get(name)}
    return {"deepfid": __version__, "python": platform.python_version(), **used}


def _labels(fits: Sequence[FitRecord]) -> list[str]:
    one_method = len({fit.method for fit in fits}) == 1
    labels: dict[str, None] = {}
    for number, fit in enumerate(fits, start=1):
        label = fit.method if fit.group is None else fit.group if one_method else f"{fit.group}, {fit.method}"
        labels[f"{label} (fit {number})" if label in labels else label] = None
    return list(labels)


def _with_group(frame: pd.DataFrame, group: str | None) -> pd.DataFrame:
    return frame if group is None else frame.assign(group=group)[["group", *frame.columns]]
