"""The result of inference: equally weighted draws, the doubts about them, and what follows from both."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd
from torch import Tensor

from deepfid.base.doubts import Doubt, announce
from deepfid.base.errors import InputError, suggest
from deepfid.base.limits import share
from deepfid.base.quantiles import confidence_curve
from deepfid.base.seeds import stream
from deepfid.base.store import write_store
from deepfid.checks.judge import check_fit
from deepfid.files.arviz_export import to_arviz
from deepfid.generator.model import Model
from deepfid.generator.parameter import Parameter
from deepfid.methods.diagnostics import end_errors
from deepfid.methods.plan import Plan
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Settings
from deepfid.models import starts
from deepfid.models.derived import Quantity, check_finite, evaluate_quantity
from deepfid.models.families import Family
from deepfid.report import tables
from deepfid.report.contents import FitRecord
from deepfid.results import bands
from deepfid.results.studies.check import CheckOptions, CoverageCheck
from deepfid.results.studies.coverage import run_study
from deepfid.results.summary import PValue, check_level, check_null, p_value, summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KIND, FORMAT = "fit", 1
PLAIN_FIELDS = ("method", "reason", "diagnostics", "seed", "group")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Equally weighted draws from the fiducial distribution of one data set.

    The interval at level L runs from their quantile `(1 - L) / 2` to their quantile `(1 + L) / 2`.

    Attributes:
        samples: a row for each draw; a column for each free parameter, then for each derived quantity.
        parameters: as they were stated, with starts and bounds.
        warnings: every reason found to distrust the result.
        method: the method that ran.
        reason: why it was chosen.
        diagnostics: the sampler's own figures, such as `ess`.
        model: None only after loading a fit of your own simulator without it.
        observed: the data, (m,).
        options: the sampler's settings that differ from the defaults.
        fingerprint: in a loaded fit, that of the model that was fitted.

    Examples:
        >>> fit = deepfid.fit_family("normal", [9.8, 10.1, 10.0, 10.3, 9.8], draws=1000)
        >>> table = fit.derive(excess="mu - 9").summary(level=0.9).set_index("parameter")
        >>> table.loc["excess", ["lower", "upper"]].astype(float).round(1).tolist()
        [0.8, 1.2]
    """

    samples: pd.DataFrame
    parameters: dict[str, Parameter]
    warnings: list[Doubt]
    method: str
    reason: str
    diagnostics: dict[str, Any]
    model: Model | None
    observed: np.ndarray
    seed: int
    options: dict[str, Any]
    group: str | None = None
    fingerprint: str | None = None
    distances: np.ndarray | None = None  # a sample of AFC's distances; not saved

    @staticmethod
    def from_draws(model: Model, observed: Tensor, draws: Draws, plan: Plan, seed: int) -> "Fit":
        """Check a sampler's outcome and make it a fit. A failed outcome raises its error."""
        if draws.error is not None:
            raise draws.error
        checked = check_fit(model, observed, draws)
        x = observed.cpu().numpy().copy()
        # Two fits with one seed share their random numbers, so the difference of their rows would be far
        # too tight. A rotation that depends on the data unpairs them, and changes no summary.
        values = np.roll(draws.values, zlib.crc32(x.tobytes()) % len(draws.values), axis=0)
        return Fit(
            samples=pd.DataFrame(values, columns=list(model.names)),
            parameters=dict(model.parameters),
            warnings=list(dict.fromkeys([*draws.doubts, *checked])),
            method=plan.method,
            reason=plan.reason,
            diagnostics=dict(draws.diagnostics),
            model=model,
            observed=x,
            seed=seed,
            options=_chosen(plan.settings),
            distances=draws.distances,
        )

    def with_warnings(self, doubts: Iterable[Doubt]) -> Self:
        """The same fit with further doubts in front, such as those about its data file."""
        return replace(self, warnings=list(dict.fromkeys([*doubts, *self.warnings])))

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        return tuple(name for name, parameter in self.parameters.items() if not parameter.fixed)

    @property
    def theta(self) -> np.ndarray:
        """The draws of the free parameters as the model takes them: (draws, parameters)."""
        return self.samples[list(self.names)].to_numpy(copy=True)

    @property
    def least_squares(self) -> dict[str, float]:
        """The least-squares point by name. Empty if the method did not find one."""
        return dict(self.diagnostics.get("least_squares") or {})

    @property
    def effective_draws(self) -> float:
        """The number of independent draws that these are worth."""
        return min(float(self.diagnostics.get("ess") or len(self.samples)), len(self.samples))

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Mean, median and equal-tailed interval of each quantity: the rows of summary.csv."""
        announce(check_level(level, self.effective_draws))
        return summarize(self.samples, self.method, level)

    def warnings_at(self, level: float) -> list[Doubt]:
        """`warnings`, and one more if the draws are too few for intervals at this level."""
        return [*self.warnings, *check_level(level, self.effective_draws)]

    def monte_carlo_error(self, level: float = 0.9) -> pd.DataFrame:
        """The standard error that the finite number of draws leaves in the ends of each interval."""
        errors = []
        for name in self.samples:
            values, effective = self._defined(name)
            with np.errstate(invalid="ignore"):  # An infinite end has no error to state.
                errors.append(end_errors(values[:, None], share("level", level), effective)[:, 0])
        return pd.DataFrame(errors, pd.Index(self.samples.columns, name="parameter"), ["lower", "upper"])

    def confidence_curve(self, name: str) -> pd.DataFrame:
        """Values of a quantity, each with the level of the interval that ends there."""
        values, levels = confidence_curve(self._defined(name)[0])
        return pd.DataFrame({"value": values, "level": levels})

    def p_value(self, name: str, null: float = 0.0, alternative: str = "two-sided") -> PValue:
        """Test a quantity against `null`. The alternative is "two-sided", "less" or "greater"."""
        values, effective = self._defined(name)
        check_null(name, null, self.parameters.get(name))
        return p_value(values, name, null, alternative, effective)

    def derive(self, /, **quantities: Quantity) -> Self:
        """A fit with further quantities, such as `half_life="log(2)/k"` or `ratio=lambda a, b: a / b`.

        A function gets a NumPy array of draws for each parameter that it names. If it cannot take
        arrays, as when it finds a root, it is called once for each draw.
        """
        values = {name: np.full(len(self.samples), p.start) for name, p in self.parameters.items() if p.fixed}
        values |= {name: self.samples[name].to_numpy() for name in self.samples}
        doubts = []
        for name, quantity in quantities.items():
            if name in values:
                raise InputError(f"The fit already has a quantity named {name!r}.", "Choose another name.")
            values[name] = evaluate_quantity(name, quantity, values)
            doubts += check_finite(name, values[name])
        announce(doubts)
        samples = pd.DataFrame({name: values[name] for name in [*self.samples, *quantities]})
        return replace(self, samples=samples, warnings=[*self.warnings, *doubts])

    def check_coverage(
        self, datasets: int = 200, level: float = 0.9, **options: Unpack[CheckOptions]
    ) -> "CoverageCheck":
        """Simulate data sets at the estimate, fit each as this one was, and count the intervals that cover.

        `datasets` and `level` are as in `run_study`. For the options, see `CheckOptions`.
        """
        given: dict[str, Any] = {"method": self.method, **self.options, **options}
        point = {**self.samples[list(self.names)].median().to_dict(), **(given.pop("truth", None) or {})}
        given["seed"] = self.seed if given.get("seed") is None else given["seed"]
        return CoverageCheck(run_study(self.require_model(), point, datasets, level, **given))

    def require_model(self) -> Model:
        """The model, for work that must simulate."""
        if self.model is None:
            raise InputError(
                "This needs the simulator, and a saved fit does not store it.",
                "Load the fit with deepfid.load(path, model=your_model).",
            )
        return self.model

    @property
    def heading(self) -> str:
        """One line on what was fitted, and how."""
        name = "saved fit" if self.model is None else self.model.name
        effort = f"{len(self.samples):,} draws ({self.effective_draws:,.0f} effective)"
        return f"{name}: {len(self.observed):,} observations, method {self.method}, {effort}"

    def cells(self, level: float = 0.9) -> tables.Cells:
        """The summary as formatted text: a header, then a row per quantity."""
        table = summarize(self.samples, self.method, level)
        return tables.estimates(table, self.monte_carlo_error(level), self._compared)

    def describe(self, level: float = 0.9, warnings: bool = True) -> str:
        """The text that printing a fit shows, at any level."""
        return tables.as_text(self.heading, self.cells(level), self.warnings_at(level) if warnings else [])

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        return tables.as_html(self.heading, self.cells(), self.warnings_at(0.9))

    def plot(self, level: float = 0.9) -> "Figure":
        """The observations beside what the fitted model would produce."""
        from deepfid.figures.predictive import predictive_plot

        rng = stream(self.seed, "predictive")
        return predictive_plot(*bands.predictive(self.require_model(), self.theta, self.observed, rng), level)

    def plot_curves(self, level: float = 0.9, truth: Mapping[str, float] | None = None) -> "Figure":
        """The confidence curve of each quantity."""
        from deepfid.figures.curves import confidence_curves

        for name in truth or {}:
            self._defined(name)
        announce(check_level(level, self.effective_draws))
        return confidence_curves({self.method: self.samples}, truth, level)

    def plot_pairs(self) -> "Figure":
        """The draws of each parameter against each other's."""
        from deepfid.figures.pairs import pair_plot

        return pair_plot(self.samples[list(self.names)])

    def report(self, path: str | Path, level: float = 0.9, coverage: "CoverageCheck | None" = None) -> Path:
        """Write one self-contained HTML page."""
        from deepfid.report.page import write_report

        return write_report(path, self, level, coverage)

    def save(self, path: str | Path) -> Path:
        """Write one file, with no pickle in it, for `deepfid.load`."""
        write_store(path, KIND, FORMAT, *self._stored())
        return Path(path)

    def to_arviz(self) -> Any:
        """An ArviZ DataTree with the draws as one chain, in the group that ArviZ calls `posterior`."""
        return to_arviz(self.samples, self.observed, self.method, self.warnings)

    def record(self, level: float) -> FitRecord:
        """The fit as plain tables and text, from which the report and the run folder are made."""
        return FitRecord(
            **{
                name: getattr(self, name)
                for name in (*PLAIN_FIELDS, "heading", "names", "samples", "warnings")
            },
            model_name=None if self.model is None else self.model.name,
            summary=summarize(self.samples, self.method, level),
            cells=self.cells(level),
            level_warnings=check_level(level, self.effective_draws),
            assumptions={f"parameter {name}": item.describe() for name, item in self.parameters.items()},
            data_note="A prediction interval holds a new observation; data that the model suits "
            "fall mostly inside.",
            data_figures=None if self.model is None else lambda: [self.plot(level)],
        )

    def _stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """The arrays and the JSON of a saved fit."""
        # An encoder has a file of its own. The fit remembers only that it used one.
        options = {name: value for name, value in self.options.items() if name not in ("fae", "training")}
        metadata = {
            **{field: getattr(self, field) for field in PLAIN_FIELDS},
            "columns": list(self.samples.columns),
            "parameters": starts.to_plain(self.parameters),
            "warnings": self.warnings,
            "options": {**options, "inverse": "fae"} if "fae" in self.options else options,
            "fingerprint": self.fingerprint if self.model is None else self.model.fingerprint(),
        }
        if isinstance(self.model, Family):
            metadata["family"] = self.model.spec()
        return {"samples": self.samples.to_numpy(), "observed": self.observed}, metadata

    @property
    def _compared(self) -> dict[str, float]:
        """The estimate printed beside the medians. For a simulator at large, least squares is not one."""
        return {}

    def _defined(self, name: str) -> tuple[np.ndarray, float]:
        """The draws at which a quantity is defined, and their effective number."""
        if name not in self.samples:
            raise InputError(f"The fit has no quantity {name!r}.", suggest(name, self.samples.columns))
        values = self.samples[name].dropna().to_numpy()
        return values, self.effective_draws * len(values) / len(self.samples)


def _chosen(settings: Settings) -> dict[str, Any]:
    """The settings that define the procedure. How many draws to make, and where, is each call's own."""
    defaults = Settings.of(draws=settings.draws)
    names = [field.name for field in fields(settings) if field.name not in ("device", "progress")]
    return {
        name: getattr(settings, name) for name in names if getattr(settings, name) != getattr(defaults, name)
    }
