"""The result of inference: equally weighted draws, the doubts about them, and what follows from both."""

import math
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.doubts import Doubt, announce
from deepfid.base.errors import DeepfidError, InputError, naming_memory, suggest
from deepfid.base.spelling import respell
from deepfid.base.store import write_store
from deepfid.base.text import one_line
from deepfid.checks.calibrated import LEVEL_CODES, shape_doubts
from deepfid.fae.estimator.estimator import Estimator
from deepfid.formula import starts
from deepfid.formula.column_model import ColumnModel
from deepfid.formula.curve import CurveModel
from deepfid.formula.derived import Definition, check_finite, computable, evaluate_quantity, with_backticks
from deepfid.formula.derived_scope import in_scope
from deepfid.intervals.choice import is_forced
from deepfid.intervals.confidence import Calibrated
from deepfid.intervals.evidence import Evidence
from deepfid.likelihood.outcomes import raised
from deepfid.methods.batch import Batch
from deepfid.methods.plan import Plan
from deepfid.methods.sampler import Draws
from deepfid.methods.settings import Calibrate, Settings
from deepfid.models.model import Model
from deepfid.models.parameter import Parameter
from deepfid.report import tables
from deepfid.report.contents import SUMMARY_COLUMNS
from deepfid.report.overview import abridged
from deepfid.results import pipeline
from deepfid.results.factors.analysis import Analysis
from deepfid.results.factors.hypotheses import Hypothesis, stated_hypothesis
from deepfid.results.factors.testing import tested
from deepfid.results.limits.methods import Limited
from deepfid.results.lost_calibration import LOST, lost_calibration
from deepfid.results.open_ends import OpenEnds, open_ends
from deepfid.results.studies.check import CheckOptions, CoverageCheck
from deepfid.results.studies.coverage import run_study
from deepfid.results.summary import (
    FiducialMarginal,
    Marginal,
    PValue,
    check_level,
    check_null,
    p_value,
    summarize,
)

KIND, FORMAT = "fit", 5
PLAIN_FIELDS = ("method", "reason", "diagnostics", "seed", "group")
# Members that serve the package's own pipeline and reports. They work, but `dir` leaves them out.
_PLUMBING = frozenset({
    "cells", "device", "distances", "effects_table", "fingerprint", "from_checked", "from_draws", "heading",
    "of", "record", "require_model", "summary_rows", "with_notes", "with_warnings",
})  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Limited):
    """Equally weighted draws from the fiducial distribution of one data set.

    The interval at level L runs from their quantile `(1 - L) / 2` to their quantile `(1 + L) / 2`. For a
    quantity in `calibrated`, it holds the values at which the simulated confidence lies between those two.
    Under the warning `open-draws`, an end that only the start would set is left open.

    Attributes:
        samples: a row for each draw; a column for each free parameter, then for each derived quantity.
        parameters: as they were stated, with starts and bounds.
        warnings: every reason found to distrust the result.
        method: the method that ran.
        reason: why it was chosen.
        diagnostics: the sampler's own figures, such as `ess`.
        model: None only after loading a fit of your own simulator without it.
        observed: the data, (m,), or for censored or rounded data their two ends, (m, 2).
        options: the sampler's settings that differ from the defaults.
        fingerprint: in a loaded fit, that of the model that was fitted.
        calibrate: True, False or "auto", as it also applies to quantities that are derived later.
        calibrated: by quantity, its curve with the counts of `simulations`, `refits` and those that `failed`.
        derived: the definition of each derived quantity. A saved fit keeps only formulas.
        notes: what was assumed on the way, such as which names are parameters, or which label counts as 1.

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
    calibrate: Calibrate = False
    calibrated: dict[str, Calibrated] = field(default_factory=dict)
    derived: dict[str, Definition] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    device: str = "cpu"  # where further quantities are calibrated; not saved

    @staticmethod
    def _of(plan: Plan, model: Model, observed: Tensor, result: pipeline.Result, seed: int) -> "Fit":
        x, draws = observed.cpu().numpy().copy(), result.draws
        # Two fits with one seed share their random numbers, so the difference of their rows would be far
        # too tight. A rotation that depends on the data unpairs them, and changes no summary.
        values = np.roll(draws.values, zlib.crc32(x.tobytes()) % len(draws.values), axis=0)
        return Fit(
            samples=pd.DataFrame(values, columns=list(model.names)),
            parameters=dict(model.parameters),
            warnings=draws.doubts,
            method=plan.method,
            reason=plan.reason,
            diagnostics=dict(draws.diagnostics),
            model=model,
            observed=x,
            seed=seed,
            options=_chosen(plan.settings),
            distances=draws.distances,
            calibrate=plan.settings.calibrate,
            calibrated=result.calibrated,
            notes=_unknown_names(plan.settings.calibrate, model.names),
            device=str(plan.settings.device),
        )

    @staticmethod
    def from_draws(model: Model, observed: Tensor, draws: Draws, plan: Plan, seed: int) -> "Fit":
        """Check a sampler's outcome and make it a fit. A failed outcome raises its error."""
        (result,) = pipeline.finish(plan, Batch.of(model, observed[None], plan.likelihood), [draws], [seed])
        return Fit._of(plan, model, observed, raised(result), seed)

    @staticmethod
    def from_checked(
        model: Model,
        observed: Tensor,
        draws: Draws,
        plan: Plan,
        seed: int,
        doubts: Iterable[Doubt],
        unscreened: Sequence[str] = (),
    ) -> "Fit":
        """The same for draws whose checks raised these `doubts`. Every parameter is screened."""
        checked = replace(draws, doubts=list(dict.fromkeys([*draws.doubts, *doubts])))
        (result,) = pipeline.estimate(
            plan.settings, Batch.of(model, observed[None], plan.likelihood), [checked], [seed]
        )
        return Fit._of(plan, model, observed, raised(result), seed)

    def with_warnings(self, doubts: Iterable[Doubt]) -> Self:
        """The same fit with further doubts in front, such as those about its data file."""
        return replace(self, warnings=list(dict.fromkeys([*doubts, *self.warnings])))

    def with_notes(self, notes: Iterable[str]) -> Self:
        """The same fit with further notes in front."""
        return replace(self, notes=[*map(respell, notes), *self.notes])

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        return tuple(name for name, parameter in self.parameters.items() if not parameter.fixed)

    @property
    def theta(self) -> np.ndarray:
        """The draws of the free parameters as the model takes them: (draws, parameters)."""
        return np.array([self.samples[name].to_numpy() for name in self.names]).T

    @property
    def least_squares(self) -> dict[str, float]:
        """The least-squares point by name. Empty if the method did not find one."""
        return dict(self.diagnostics.get("least_squares") or {})

    @property
    def maximum_likelihood(self) -> dict[str, float]:
        """The maximum-likelihood estimate by name. Empty if there is no likelihood, or it has no maximum."""
        return dict(self.diagnostics.get("maximum_likelihood") or {})

    @property
    def estimator(self) -> Estimator | None:
        """The network that calibrated a model with no likelihood. It serves further data, as `estimator=`."""
        return self.options.get("estimator")

    @property
    def effective_draws(self) -> float:
        """The number of independent draws that these are worth."""
        return min(float(self.diagnostics.get("ess") or len(self.samples)), len(self.samples))

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Mean, median and equal-tailed interval of each quantity: the rows of summary.csv."""
        announce(doubt for doubt in self.warnings_at(level) if doubt not in self.warnings)
        return self._summary(level)

    def summary_rows(self, level: float) -> list[tables.Row]:
        """`summary` as tuples, which are quicker to gather from many fits. It announces no warning."""
        marginals = {name: self._marginal(name) for name in [*self._open_ends, *self.calibrated]}
        return summarize(self.samples, marginals, self.method, level)

    def confidence_set(self, name: str, level: float = 0.9) -> list[tuple[float, float]]:
        """The pieces of a quantity's confidence set: one, or two for a ratio or a second solution."""
        return self._marginal(name).pieces(level)

    def warnings_at(self, level: float) -> list[Doubt]:
        """`warnings` for intervals at this level, at which an end may be open, or the draws too few."""
        always = [doubt for doubt in self.warnings if doubt.code not in LEVEL_CODES]
        learned = self.estimator is not None and len(self.calibrated) == self.samples.shape[1]
        drawn = [] if learned else [self.effective_draws]
        effective = min([*drawn, *(curve.simulations or math.inf for curve in self.calibrated.values())])
        return [*always, *shape_doubts(self.calibrated, level), *check_level(level, effective, learned)]

    def monte_carlo_error(self, level: float = 0.9) -> pd.DataFrame:
        """The standard error that the number of draws or simulations leaves in the ends of each interval."""
        errors = [self._marginal(name).errors(level) for name in self.samples]
        return pd.DataFrame(errors, pd.Index(self.samples.columns, name="parameter"), ["lower", "upper"])

    def confidence_curve(self, name: str) -> pd.DataFrame:
        """Values of a quantity, each with the level of the interval that ends there."""
        values, levels = self._marginal(name).curve()
        return pd.DataFrame({"value": values, "level": levels})

    def p_value(self, name: str, null: float = 0.0, alternative: str = "two-sided") -> PValue:
        """Test a quantity against `null`. The alternative is "two-sided", "less" or "greater"."""
        is_stated = name not in self._clearly_positive  # Else the data, and no bound, rule a value out.
        check_null(name, null, self.parameters.get(name), self._marginal(name), is_stated)
        return p_value(self._marginal(name), name, null, alternative)

    @naming_memory()
    def test(self, *equations: str) -> PValue:
        """Test that all the equations hold, such as `"a = b", "k = 0"`. They may use derived quantities.

        The F law is used where it is exact. Otherwise the likelihood ratio is calibrated by simulation.

        Examples:
            >>> rows = {"x": [0, 1, 2, 3, 4], "y": [0.1, 0.9, 2.2, 2.8, 4.1]}
            >>> deepfid.fit_curve("y ~ a + b*x", rows, draws=500).test("a = 0", "b = 1")
            p = 0.96 for a = 0, b = 1
        """
        hypothesis, analysis = self._hypothesis(equations), self._analysis
        if hypothesis.df == 1 and analysis.likelihood is None and analysis.evidence.observed is None:
            return self._as_one_quantity(hypothesis)
        outcome = tested(analysis, hypothesis)
        announce(outcome.doubts)
        return outcome.p

    def _hypothesis(self, equations: Sequence[str]) -> Hypothesis:
        return stated_hypothesis(equations, self.require_model(), self._definitions(), self._analysis.theta)

    def _as_one_quantity(self, hypothesis: Hypothesis) -> PValue:
        """The test of one equation, for a model with no likelihood."""

        def difference(**values: np.ndarray) -> np.ndarray:
            theta = torch.tensor(np.column_stack([values[name] for name in self.names]))
            return hypothesis.null(theta)[:, 0].numpy()

        p = self._with_derived({hypothesis.name: difference}).p_value(hypothesis.name)
        return PValue(p, p.error, hypothesis.name)

    @cached_property
    def _analysis(self) -> Analysis:
        draws = Draws(self.theta, self.diagnostics, self.warnings)
        return Analysis(self.require_model(), self.observed, draws, self._calibration_settings(), self.seed)

    def _calibration_settings(self) -> Settings:
        return Settings(calibrate=self.calibrate, estimator=self.estimator, device=self.device)

    def derive(self, /, **quantities: Definition) -> Self:
        """A fit with further quantities, such as `half_life="log(2)/k"` or `ratio=lambda a, b: a / b`.

        A function gets a NumPy array of draws for each parameter that it names. If it cannot take
        arrays, as when it finds a root, it is called once for each draw. `calibrate` applies to them too.
        """
        fit = self._with_derived(quantities)
        announce(doubt for doubt in fit.warnings if doubt not in self.warnings)
        return fit

    @naming_memory()
    def _with_derived(self, quantities: dict[str, Definition]) -> Self:
        values, doubts = self._values(), []
        quantities = {
            name: with_backticks(quantity, self.parameters) if isinstance(quantity, str) else quantity
            for name, quantity in quantities.items()
        }
        quantities = in_scope(self.model, quantities, values)
        for name, quantity in quantities.items():
            if name in values:
                raise InputError(f"The fit already has a quantity named {name!r}.", "Choose another name.")
            values[name] = evaluate_quantity(name, quantity, values)
            doubts += check_finite(name, values[name])
        samples = pd.DataFrame({name: values[name] for name in [*self.samples, *quantities]})
        fit = replace(
            self, samples=samples, warnings=[*self.warnings, *doubts], derived=self.derived | quantities
        )
        return fit._calibrating(list(quantities))

    def check_coverage(
        self, datasets: int = 200, level: float = 0.9, **options: Unpack[CheckOptions]
    ) -> "CoverageCheck":
        """Simulate data sets at the estimate, fit each as this one was, and count the intervals that cover.

        `datasets` and `level` are as in `run_study`. For the options, see `CheckOptions`.
        """
        given: dict[str, Any] = {"method": self.method, "calibrate": self.calibrate, **self.options}
        given |= {"derive": self._definitions(), **options}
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
        errors = [self._marginal(name).errors(level) for name in self.samples]
        pieces = {name: len(curve.pieces(level)) for name, curve in self.calibrated.items()}
        return tables.estimates(self.summary_rows(level), errors, self._compared, pieces)

    def describe(self, level: float = 0.9, warnings: bool = True, *, repeat: bool = True) -> str:
        """The text that printing a fit shows, at any level. The notes come and go with the warnings.

        Without `repeat`, as in printing, warnings that standard error has shown already are only counted.
        """
        doubts, notes = (self.warnings_at(level), self.notes) if warnings else ([], [])
        table = tables.as_text(*abridged(self.heading, self.cells(level)), doubts, repeat)
        return "\n".join([table, *(one_line(f"Note: {note}") for note in notes)])

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if not name.startswith("_") and name not in _PLUMBING]

    def __repr__(self) -> str:
        return self.describe(repeat=False)

    def _repr_html_(self) -> str:
        return tables.as_html(*abridged(self.heading, self.cells()), self.warnings_at(0.9))

    def save(self, path: str | Path) -> Path:
        """Write one file, with no pickle in it, for `deepfid.load`."""
        arrays, metadata = self._stored()
        known = {} if self.model is None else {"fingerprint": self.model.fingerprint()}
        write_store(path, KIND, FORMAT, arrays, metadata | known)
        return Path(path)

    def _stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """The arrays and the JSON of a saved fit."""
        # An encoder has a file of its own. The fit remembers only that it used one.
        apart = ("fae", "training", "estimator", "learning")
        options = {name: value for name, value in self.options.items() if name not in apart}
        metadata = {
            **{name: getattr(self, name) for name in PLAIN_FIELDS},
            "columns": list(self.samples.columns),
            "parameters": starts.to_plain(self.parameters),
            "warnings": self.warnings,
            "options": {**options, "inverse": "fae"} if "fae" in self.options else options,
            "fingerprint": self.fingerprint,
            "calibrate": self.calibrate,
            "notes": self.notes,
            "derived": [pair for pair in self.derived.items() if isinstance(pair[1], str)],
        }
        arrays = {"samples": self.samples.to_numpy(), "observed": self.observed}
        for name, curve in self.calibrated.items():
            arrays |= curve.to_arrays(f"calibrated/{self.samples.columns.get_loc(name)}")
        if self.model is not None and self.model.censoring is not None:
            arrays |= self.model.censoring.to_arrays()
        if self.estimator is not None:  # It calibrates whatever is derived later.
            weights, metadata["estimator"] = self.estimator.stored("estimator/")
            arrays |= weights
        if isinstance(self.model, ColumnModel):
            metadata["family"] = self.model.spec()
        return arrays, metadata

    @property
    def _clearly_positive(self) -> Sequence[str]:
        return self.model.curve.clearly_positive if isinstance(self.model, CurveModel) else ()

    @property
    def _compared(self) -> dict[str, float]:
        """The estimate printed beside the medians. For a simulator at large, least squares is not one."""
        return {}

    def _marginal(self, name: str) -> Marginal:
        if name not in self.samples:
            raise InputError(f"The fit has no quantity {name!r}.", suggest(name, self.samples.columns))
        if name in self.calibrated:
            return self.calibrated[name]
        values = self.samples[name].to_numpy()
        defined = values[~np.isnan(values)]
        effective = self.effective_draws * len(defined) / len(values)
        return FiducialMarginal(defined, effective, self._open_ends.get(name, (None, None)))

    @cached_property
    def _open_ends(self) -> dict[str, OpenEnds]:
        kept_near_start = any(doubt.code == "open-draws" for doubt in self.warnings)
        return open_ends(self.samples, self.parameters) if kept_near_start else {}

    def _summary(self, level: float) -> pd.DataFrame:
        return pd.DataFrame(self.summary_rows(level), columns=SUMMARY_COLUMNS)

    def _definitions(self) -> dict[str, Definition]:
        """The derived quantities that can still be computed: saving a fit loses its functions."""
        return computable(in_scope(self.model, self.derived, list(self.samples)), self.parameters)

    def _values(self) -> dict[str, np.ndarray]:
        """The draws of every quantity, those of the fixed parameters too."""
        fixed = {name: np.full(len(self.samples), p.start) for name, p in self.parameters.items() if p.fixed}
        return fixed | {name: self.samples[name].to_numpy() for name in self.samples}

    def _calibrating(self, names: Sequence[str]) -> Self:
        """The fit with these derived quantities calibrated, as far as `calibrate` and the model allow."""
        if self.calibrate is False or any(doubt.code in pipeline.NO_LIKELIHOOD for doubt in self.warnings):
            return self
        definitions, doubts = self._definitions(), self.warnings
        known = [name for name in names if self.model is not None and name in definitions]
        if lost := {name: self.derived[name] for name in names if name not in known}:
            if forced := [name for name in lost if is_forced(self.calibrate, name)]:
                cause = f"{forced[0]} cannot be calibrated. {LOST}"
                raise InputError(cause, "Load it with model=, or fit again.")
            doubts = [*doubts, *lost_calibration(lost, self._values(), self.calibrated, self.warnings)]
        if not known:
            return replace(self, warnings=doubts)
        batch = Batch.of(self.require_model(), torch.tensor(self.observed)[None])
        evidence = Evidence(batch, [Draws(self.theta, self.diagnostics, doubts)], definitions)
        wanted = [evidence.quantities.names.index(name) for name in known]
        result = raised(pipeline.intervals(self._calibration_settings(), evidence, wanted, [self.seed])[0])
        return replace(self, calibrated=self.calibrated | result.calibrated, warnings=result.draws.doubts)


def fits_of(plan: Plan, batch: Batch, seeds: Sequence[int]) -> list[Fit | DeepfidError]:
    """Run the pipeline. A data set that fails has its error in place of a fit."""
    return [
        result
        if isinstance(result, DeepfidError)
        else Fit._of(plan, model, batch.observed(row), result, seeds[row])
        for row, (model, result) in enumerate(
            zip(batch.models, pipeline.run(plan, batch, seeds), strict=True)
        )
    ]


def _unknown_names(calibrate: Calibrate, names: Sequence[str]) -> list[str]:
    """Notes and not errors, since such a quantity may yet be derived."""
    listed = () if isinstance(calibrate, bool | str) else calibrate
    return [
        f"calibrate names {given!r}, which is no parameter, so it applies only if that is derived. "
        f"{suggest(given, names)}"
        for given in listed
        if not any(is_forced((given,), name) for name in names)
    ]


def _chosen(settings: Settings) -> dict[str, Any]:
    """The settings that define the procedure. How many draws to make, and where, is each call's own."""
    defaults = Settings.of(draws=settings.draws)
    names = [item.name for item in fields(settings) if item.name not in ("calibrate", "device", "progress")]
    return {
        name: getattr(settings, name) for name in names if getattr(settings, name) != getattr(defaults, name)
    }
