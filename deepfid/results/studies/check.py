"""A coverage study at a fit's own estimate: do intervals made this way, on this design, cover?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from deepfid.base.doubts import Doubt
from deepfid.report import tables
from deepfid.results.studies.coverage import StudyOptions
from deepfid.results.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADING = "Coverage on data simulated at the estimate (+- one standard error)"


class CheckOptions(StudyOptions, total=False):
    """The keywords of `check_coverage`, beside those of `StudyOptions`.

    Attributes:
        method: a name or a list. Like the keywords of `Options`, it is by default the fit's.
        truth: values by name that replace some or all of the fit's medians.
        seed: by default the fit's.
    """

    method: str | Sequence[str]
    truth: Mapping[str, float] | None
    seed: int | None


@dataclass(frozen=True, repr=False)
class CoverageCheck:
    """What `Fit.check_coverage` returns: a `study` at the fit's estimate, which serves every level.

    Examples:
        >>> fit = deepfid.fit_family("normal", [9.8, 10.1, 10.0, 10.3, 9.8], draws=500)
        >>> check = fit.check_coverage(datasets=10, draws=200)
        >>> check.table(level=0.5)[["parameter", "level", "datasets"]].to_numpy().tolist()
        [['mu', 0.5, 10], ['sigma', 0.5, 10]]
    """

    study: Study

    @property
    def warnings(self) -> list[Doubt]:
        """The study's doubts."""
        return self.study.warnings

    def table(self, level: float | None = None) -> pd.DataFrame:
        """The rows of coverage.csv, at the study's level or any other."""
        return self.study.table(level)

    def calibration(self) -> pd.DataFrame:
        """Achieved against nominal coverage at all levels. `band` is the half-width of the 95% error band."""
        return self.study.calibration()

    def plot(self) -> "Figure":
        """`calibration()` as a figure."""
        from deepfid.figures.calibration import calibration_plot

        return calibration_plot(self.calibration())

    def describe(self, level: float | None = None, warnings: bool = True, *, repeat: bool = True) -> str:
        """The text that printing shows. For `repeat`, see `Fit.describe`."""
        return tables.as_text(
            _HEADING, tables.coverage_cells(self.table(level)), self.warnings if warnings else [], repeat
        )

    def __repr__(self) -> str:
        return self.describe(repeat=False)

    def _repr_html_(self) -> str:
        return tables.as_html(_HEADING, tables.coverage_cells(self.table()), self.warnings)
