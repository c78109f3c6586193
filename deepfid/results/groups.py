"""The result of fitting the same model to each group of rows."""

from collections.abc import Iterable, Iterator, Mapping, ValuesView
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Unpack

import pandas as pd

from deepfid.base.doubts import Doubt, announce, silenced
from deepfid.base.errors import DeepfidError, InputError, suggest
from deepfid.base.progress import progress_bar
from deepfid.base.store import packed, write_store
from deepfid.base.text import one_line
from deepfid.formula.derived import Definition
from deepfid.frames.columns import label_of, tidy_label
from deepfid.report import tables
from deepfid.report.contents import MOST_GROUPS_IN_FULL, MOST_GROUPS_NAMED, Contents
from deepfid.report.gathering import about, condensed, gathered_notes, labelled_doubts, labelled_failures
from deepfid.report.overview import group_tables
from deepfid.results.fit import Fit
from deepfid.results.interruption import any_interrupted, halted
from deepfid.results.studies.check import CheckOptions, CoverageCheck

STORED = "set of fits", 4  # the kind of file, and its format


@dataclass(frozen=True, eq=False, repr=False)
class Groups(Mapping[str, Fit]):
    """A fit for each group, in the order in which the groups first appear. Their draws are independent.

    Attributes:
        by: the column that names the groups.
        failures: a doubt for each group that has no fit.

    Examples:
        >>> rows = {"lab": list("AAAABBBB"), "y": [1.0, 1.1, 0.9, 1.0, 3.0, 3.1, 2.9, 3.0]}
        >>> labs = deepfid.fit_curve("y ~ mu", rows, {"mu": 2}, draws=500, by="lab", scale=0.1)
        >>> difference = labs["B"].samples["mu"] - labs["A"].samples["mu"]
        >>> print(list(labs), round(difference.median(), 1))
        ['A', 'B'] 2.0
    """

    by: str
    fits: dict[str, Fit]
    failures: list[Doubt]
    seed: int

    def __getitem__(self, group: object) -> Fit:
        name = self._name(group)
        if name not in self.fits:
            raise KeyError(
                f"There is no fit for {self.by} = {name}. {suggest(name, islice(self, MOST_GROUPS_IN_FULL))}"
            )
        return self.fits[name]

    def __contains__(self, group: object) -> bool:
        return self._name(group) in self.fits

    def __iter__(self) -> Iterator[str]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    def values(self) -> ValuesView[Fit]:
        """The fits."""
        return self.fits.values()

    @property
    def warnings(self) -> list[Doubt]:
        """The failures, then the doubts of every group's fit. Past 1,000 groups, each kind is counted."""
        raised = labelled_doubts("Group", {name: fit.warnings for name, fit in self.fits.items()})
        doubts = [*labelled_failures(self.failures), *raised]
        return doubts if len(self) <= MOST_GROUPS_IN_FULL else condensed(doubts)

    def warning_table(self, level: float = 0.9) -> pd.DataFrame:
        """`group`, `code`, `message` and `remedy`, in a row for each failure or warning of each group.

        A note that not all groups share has a row too, with the code "note".
        """
        return Contents.of(self, level).warning_table()

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Every group's summary, with a first column `group`."""
        contents = Contents.of(self, level)
        self._announce_new(contents.group_doubts)
        return contents.summary

    def derive(self, /, **quantities: Definition) -> "Groups":
        """`Fit.derive` for every group. One in which that fails keeps its fit, and gets a warning."""
        fits, errors, stopped = {}, [], False
        with progress_bar(len(self), "groups") as bar:
            for group, fit in self.fits.items():
                try:
                    fits[group] = (halted(fit) if stopped else fit)._with_derived(quantities)
                    stopped |= any_interrupted([fits[group]]) and not any_interrupted([fit])
                except DeepfidError as error:
                    errors.append(error)
                    all_failed = len(errors) == len(fits) + 1
                    if all_failed and len(errors) == min(len(self), MOST_GROUPS_NAMED):
                        raise errors[0] from None  # The fault is in the quantity, and not in one group.
                    message = f"{', '.join(quantities)} could not be derived. {error.cause}"
                    fits[group] = fit.with_warnings([Doubt("unanswered", message, error.remedy)])
                bar.update(1)
        self._announce_new({group: fit.warnings for group, fit in fits.items()})
        return replace(self, fits=fits)

    def describe(
        self, level: float = 0.9, warnings: bool = True, whole: bool = False, *, repeat: bool = True
    ) -> str:
        """The text that printing shows, at any level. It fits a screen, unless it is to be `whole`.

        Without `repeat`, warnings that the console has shown already are only counted.
        """
        contents = Contents.of(self, level)
        first, *rest = [(self._heading, contents.cells())] if whole else group_tables(self._heading, contents)
        doubts, notes = (contents.warnings, gathered_notes(contents.notes())) if warnings else ([], [])
        text = "\n\n".join(
            [tables.as_text(*first, doubts, repeat), *(tables.as_text(*table) for table in rest)]
        )
        return "\n".join([text, *(one_line(f"Note: {note}") for note in notes)])

    def check_coverage(
        self,
        datasets: int = 200,
        level: float = 0.9,
        *,
        groups: Iterable[object] | None = None,
        **options: Unpack[CheckOptions],
    ) -> dict[str, "CoverageCheck"]:
        """`Fit.check_coverage` for these `groups`. By default that is all, if there are at most 1,000."""
        if groups is None and len(self) > MOST_GROUPS_IN_FULL:
            raise InputError(
                f"A study for each of {len(self):,} groups would take hours or days.",
                "Name those to check, as in groups=list(result)[:20].",
            )
        if isinstance(groups, str):
            groups = [groups]
        fits = {self._name(group): self[group] for group in (self if groups is None else groups)}
        with silenced():
            checks = {group: fit.check_coverage(datasets, level, **options) for group, fit in fits.items()}
        doubts = [about("Group", name, doubt) for name, check in checks.items() for doubt in check.warnings]
        announce(condensed(doubts))
        return checks

    def report(
        self, path: str | Path, level: float = 0.9, coverage: Mapping[str, "CoverageCheck"] | None = None
    ) -> Path:
        """Write one self-contained HTML page for all groups."""
        from deepfid.report.page import write_report

        return write_report(path, self, level, coverage)

    def save(self, path: str | Path) -> Path:
        """Write all fits and failures to one file, with no pickle in it, for `deepfid.load`."""
        arrays = packed(fit._stored() for fit in self.values())
        shared = {"by": self.by, "groups": list(self), "failures": self.failures, "seed": self.seed}
        write_store(path, *STORED, arrays, shared)
        return Path(path)

    def __repr__(self) -> str:
        return self.describe(repeat=False)

    def _repr_html_(self) -> str:
        contents = Contents.of(self, 0.9)
        first, *rest = group_tables(self._heading, contents)
        return "".join([tables.as_html(*first, contents.warnings), *(tables.as_html(*x) for x in rest)])

    @property
    def _heading(self) -> str:
        return f"A fit for each value of {self.by}: {len(self):,} in all"

    def _name(self, group: object) -> str:
        """The key in `fits`. The exact label is tried first, since a saved one may have spaces around it."""
        return name if (name := label_of(group)) in self.fits else tidy_label(group)

    def _announce_new(self, doubts: Mapping[str, list[Doubt]]) -> None:
        """Announce those of each group's doubts that its fit does not already have."""
        new = {
            group: [doubt for doubt in doubts.get(group, ()) if doubt not in fit.warnings]
            for group, fit in self.fits.items()
        }
        announce(condensed(labelled_doubts("Group", new)))
