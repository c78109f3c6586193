"""The result of fitting the same model to each group of rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

import pandas as pd

from deepfid.base.doubts import Doubt, announce
from deepfid.base.errors import suggest
from deepfid.models.columns import label_of
from deepfid.models.derived import Quantity
from deepfid.report import tables
from deepfid.report.contents import Contents, labelled_doubts
from deepfid.results.fit import Fit
from deepfid.results.studies.check import CheckOptions, CoverageCheck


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
        name = label_of(group)
        if name not in self.fits:
            raise KeyError(f"There is no fit for {self.by} = {name}. {suggest(name, self.fits)}")
        return self.fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    @property
    def warnings(self) -> list[Doubt]:
        """The failures, then the doubts of every group's fit."""
        return [*self.failures, *labelled_doubts("Group", {name: fit.warnings for name, fit in self.items()})]

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Every group's summary, with a first column `group`."""
        contents = Contents.of(self, level)
        announce(doubt for doubt in contents.warnings if doubt not in self.warnings)
        return contents.summary()

    def derive(self, /, **quantities: Quantity) -> "Groups":
        """`Fit.derive` for every group."""
        return replace(self, fits={group: fit.derive(**quantities) for group, fit in self.items()})

    def describe(self, level: float = 0.9, warnings: bool = True) -> str:
        """The text that printing shows, at any level."""
        contents = Contents.of(self, level)
        return tables.as_text(self._heading, contents.cells(), contents.warnings if warnings else [])

    def check_coverage(
        self, datasets: int = 200, level: float = 0.9, **options: Unpack[CheckOptions]
    ) -> dict[str, "CoverageCheck"]:
        """`Fit.check_coverage` for every group."""
        return {group: fit.check_coverage(datasets, level, **options) for group, fit in self.items()}

    def report(
        self, path: str | Path, level: float = 0.9, coverage: Mapping[str, "CoverageCheck"] | None = None
    ) -> Path:
        """Write one self-contained HTML page for all groups."""
        from deepfid.report.page import write_report

        return write_report(path, self, level, coverage)

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        contents = Contents.of(self, 0.9)
        return tables.as_html(self._heading, contents.cells(), contents.warnings)

    @property
    def _heading(self) -> str:
        return f"A fit for each value of {self.by}: {len(self):,} in all"
