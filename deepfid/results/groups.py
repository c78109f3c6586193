"""The same model fitted to each group of rows. A group that fails does not cost the others their result."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from deepfid.base import limits
from deepfid.base.doubts import Doubt, announce
from deepfid.base.errors import DeepfidError, InputError, suggest
from deepfid.base.seeds import stream
from deepfid.models.columns import as_frame, label_of, row_name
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


def fit_groups(data: Any, by: str, fit_rows: Callable[[pd.DataFrame, int], Fit], seed: int = 0) -> Groups:
    """Call `fit_rows(rows, seed)` for each value of the column `by`.

    Each group has its own seed, made from its name. Draws of two groups are thus independent, so that
    their difference has the right spread, and no group's result depends on which others there are.
    """
    seed = limits.whole_number("seed", seed, 0, 2**63 - 1)
    frame = as_frame(data)
    fits, errors = {}, {}
    for group, rows in frame.groupby(_group_names(frame, by).to_numpy(), sort=False):
        try:
            fits[group] = replace(
                fit_rows(rows, int(stream(seed, "group", group).integers(2**31))), group=group
            )
        except DeepfidError as error:
            errors[group] = error
    if not fits:
        group, first = next(iter(errors.items()))
        raise type(first)(f"No group could be fitted. In {by} = {group}: {first.cause}", first.remedy)
    failures = [
        Doubt("group-failed", f"Group {group} has no result. {error.cause}", error.remedy)
        for group, error in errors.items()
    ]
    return Groups(by, fits, failures, seed)


def _group_names(frame: pd.DataFrame, by: str) -> pd.Series:
    if not isinstance(by, str) or list(frame.columns).count(by) != 1:
        raise InputError(f"The data have no single column {by!r} to group by.", suggest(by, frame.columns))
    if frame.empty:
        raise InputError("The data have no rows.", "Check the file, and any filter applied to it.")
    names = frame[by].astype(object).map(label_of)
    missing = (frame[by].isna() | (names.str.strip() == "")).to_numpy()
    if missing.any():
        raise InputError(
            f"In {row_name(frame, int(missing.argmax()))}, the column {by!r} names no group.",
            "Give every row a group, or remove such rows.",
        )
    if names.nunique() > limits.GROUPS:
        raise InputError(
            f"The column {by!r} has {names.nunique():,} groups; the limit is {limits.GROUPS:,}.",
            "Check that it is a label and not a measurement.",
        )
    return names
