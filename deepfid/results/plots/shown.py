"""A fit for others to see: its figures, its report, and its plain record."""

from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from deepfid.base.doubts import Doubt, announce
from deepfid.base.errors import InputError
from deepfid.files.arviz_export import to_arviz
from deepfid.formula.derived import Definition
from deepfid.intervals.confidence import Calibrated
from deepfid.models.model import Model
from deepfid.models.parameter import Parameter
from deepfid.report.contents import FitRecord, Reportable
from deepfid.results.plots.wording import definitions, model_in_words
from deepfid.results.studies.check import CoverageCheck
from deepfid.results.summary import FiducialMarginal, Marginal, check_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNCALIBRATED = "Bands come from the fiducial draws, hold at one point at a time, and are not calibrated."
_CAUTIONS = {
    "open-draws": "The draws were kept near the start, so this may show that choice.",
    "unbounded": "A parameter is unbounded, which the draws do not show.",
}


class Shown(Reportable):
    """The part of `Fit` that shows it, after all that this needs of the rest."""

    parameters: dict[str, Parameter]
    warnings: list[Doubt]
    model: Model | None
    observed: np.ndarray
    calibrated: dict[str, Calibrated]
    derived: dict[str, Definition]

    @property
    @abstractmethod
    def theta(self) -> np.ndarray: ...
    @property
    @abstractmethod
    def effective_draws(self) -> float: ...
    @abstractmethod
    def require_model(self) -> Model: ...
    @abstractmethod
    def _marginal(self, name: str) -> Marginal: ...

    def plot(self, level: float = 0.9, at: Any = None) -> "Figure":
        """The observations beside what the fitted model would produce.

        A curve is drawn out to the values of its predictor in `at`, such as a condition of use.
        """
        return (self._plots(level) if at is None else self._plots_to(level, at)).fit()

    def plot_distribution(self, level: float = 0.9) -> "Figure":
        """The fitted distribution over the data's own, which for censored lifetimes is Kaplan and Meier's."""
        return self._plots(level).distribution()

    def plot_probability(self, level: float = 0.9) -> "Figure":
        """Lifetimes on the probability paper of their family, where the fit is a straight line."""
        return self._plots(level).probability()

    def plot_residuals(self, level: float = 0.9) -> "Figure":
        """What the fit leaves over, as quantile residuals unless one curve is simply subtracted."""
        return self._plots(level).residuals()

    def plot_curves(self, level: float = 0.9, truth: Mapping[str, float] | None = None) -> "Figure":
        """The confidence curve of each quantity. Where it is not that of the draws, theirs is pale."""
        from deepfid.figures.curves import confidence_curves

        for name in truth or {}:
            self._marginal(name)
        announce(check_level(level, self.effective_draws))
        return confidence_curves({self.method: self.samples}, truth, level, {self.method: self._curves()})

    def plot_pairs(self) -> "Figure":
        """The draws of each parameter against each other's."""
        from deepfid.figures.pairs import pair_plot

        return pair_plot(self.samples[list(self.names)], self._caution)

    def report(
        self, path: str | Path, level: float = 0.9, coverage: CoverageCheck | None = None, at: Any = None
    ) -> Path:
        """Write one self-contained HTML page. `at` adds the figure that `plot` gives with it."""
        from deepfid.report.page import write_report

        figures = {} if at is None else {"The curve, drawn out": self.plot(level, at)}
        return write_report(path, self, level, coverage, figures)

    def to_arviz(self) -> Any:
        """An ArviZ DataTree with the fiducial draws as one chain, in the group that it calls `posterior`."""
        return to_arviz(self.samples, self.observed, self.method, self.warnings, list(self.calibrated))

    def record(self, level: float) -> FitRecord:
        """What the report says of the fit beside its estimates: its assumptions, curves and figures."""
        return FitRecord(
            model_name=None if self.model is None else self.model.name,
            curves=self._curves(),
            assumptions={f"parameter {name}": item.describe() for name, item in self.parameters.items()}
            | {f"calibration of {name}": curve.describe() for name, curve in self.calibrated.items()}
            | ({"notes": " ".join(self.notes)} if self.notes else {}),
            model_words=model_in_words(self.model, self.observed),
            definitions=definitions(self.derived, [name for name in self.samples if name not in self.names]),
            data_note=f"Data that the model suits fall mostly inside a prediction band. {_UNCALIBRATED}",
            data_figures=None if self.model is None else lambda: self._plots(level).for_report(),
        )

    def _curves(self) -> dict[str, pd.DataFrame]:
        """The confidence curves that are not simply those of the draws."""
        curves = {}
        for name in self.samples:
            marginal = self._marginal(name)
            if not isinstance(marginal, FiducialMarginal) or marginal.open_ends != (None, None):
                values, levels = marginal.curve()
                curves[name] = pd.DataFrame({"value": values, "level": levels, "interval": marginal.kind})
        return curves

    def _plots(self, level: float) -> Any:
        from deepfid.results.plots.column import ColumnPlots

        return ColumnPlots(self.require_model(), self.theta, self.observed, self.seed, level, self._caution)

    def _plots_to(self, level: float, at: Any) -> Any:
        raise InputError("This fit has no curve to draw out.", "Leave out `at`.")

    @property
    def _caution(self) -> str:
        """For a figure of the draws, which may travel without the warnings."""
        codes = {doubt.code for doubt in self.warnings}
        return next((text for code, text in _CAUTIONS.items() if code in codes), "")
