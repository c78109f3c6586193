"""The fit of a formula: its bands, residuals and random effects."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepfid.base.errors import InputError, naming_memory
from deepfid.base.limits import share
from deepfid.base.seeds import stream
from deepfid.checks.formula.solver import solver_doubts
from deepfid.checks.other_solution import rival_doubts
from deepfid.checks.unmodelled import status_note, unmodelled
from deepfid.formula.curve import Curve
from deepfid.formula.derived import Definition
from deepfid.frames.columns import UNITS, Columns, as_frame, labels, numeric_columns
from deepfid.frames.conversion import is_table
from deepfid.frames.times import with_days
from deepfid.intervals.quantities import Quantities
from deepfid.report.contents import FitRecord
from deepfid.results import bands
from deepfid.results.factors.analysis import Answer
from deepfid.results.factors.contrasts import contrasts_of, contrasts_table
from deepfid.results.factors.grid import Factors, Grid
from deepfid.results.factors.hypotheses import term_hypotheses
from deepfid.results.factors.means import means_table
from deepfid.results.factors.testing import tests_table
from deepfid.results.fit import Fit
from deepfid.results.fitting.labelling import unchosen_labelling
from deepfid.results.limits import targets
from deepfid.results.limits.limits import scores_of
from deepfid.results.limits.points import Effects, Group, Points
from deepfid.results.reading.read_off import read_off
from deepfid.results.summary import check_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurveFit(Fit):
    """A fit of a formula. Bands and residuals are on the scale of its left side, such as `log(y)`.

    Examples:
        >>> rows = {"t": [0, 1, 2, 3], "y": [1.0, 3.1, 4.9, 7.0]}
        >>> fit = deepfid.fit_curve("y ~ a + b*t", rows, {"a": 1, "b": 1}, draws=1000, scale=0.12)
        >>> fit.confidence_band(at=[1.5]).round(1).to_dict("records")
        [{'median': 4.0, 'lower': 3.9, 'upper': 4.1}]
    """

    curve: Curve

    @classmethod
    def of(cls, fit: Fit, curve: Curve) -> "CurveFit":
        """The fit of `curve.model`, with the doubts that need its table."""
        warned = any(doubt.code == "other-solution" for doubt in fit.warnings)
        rivals = [] if warned else rival_doubts(curve.rivals, fit.samples)
        left_out = unmodelled(curve, torch.from_numpy(fit.theta), fit.warnings)
        inexact = solver_doubts(curve, torch.from_numpy(fit.theta))
        unstated = curve.noise_spec.family.is_lifetime and curve.model.censoring is None
        notes = [*curve.notes, *(status_note(curve.data.spare) if unstated else [])]
        result = cls(**vars(fit), curve=curve).with_notes(notes)
        return result.with_warnings([*curve.doubts, *rivals, *left_out, *inexact])

    @naming_memory()
    def read_off(
        self,
        readings: Columns | ArrayLike,
        level: float = 0.9,
        *,
        by: str | None = None,
        within: tuple[float | None, float | None] | None = None,
        group: Literal["known", "new"] | None = None,
    ) -> pd.DataFrame:
        """The predictor behind new readings of the response, with an interval that holds their noise too.

        Args:
            readings: for each unknown a value, a limit such as "<0.5", or a list of replicates. Or a table
                of the response and any other columns that the model needs.
            level: of the intervals.
            by: the column of that table that names the unknowns. Without it, each row is one.
            within: the range in which the predictor is known to lie, with None for an open end.
            group: as for a band.

        Returns:
            `readings`, `median`, `lower`, `upper`, `remark` and `interval`, in a row for each piece of an
            unknown's set.

        Examples:
            >>> rows = {"x": [0, 1, 2, 3], "y": [1.0, 3.1, 4.9, 7.0]}
            >>> fit = deepfid.fit_curve("y ~ a + b*x", rows, draws=1000, scale=0.12)
            >>> fit.read_off([[3.9, 4.1]])[["lower", "median", "upper"]].round(1).to_numpy().tolist()
            [[1.4, 1.5, 1.6]]
        """
        table, doubts = read_off(
            self.curve, self._draws_for, self._limits.replicas, readings, level, by, within, group
        )
        return self._announced((table, [*doubts, *check_level(level, self.effective_draws)]))

    @naming_memory()
    def means(
        self,
        factor: Factors,
        by: Factors | None = None,
        level: float = 0.9,
        *,
        at: Mapping[str, Any] | None = None,
        of: str | None = None,
        link_scale: bool = False,
    ) -> pd.DataFrame:
        """The marginal mean at each label of a factor, with an interval that holds for that mean alone.

        Other factors are averaged over with equal weights, on the scale of the link. Other predictors stand
        at their means, and random effects at zero.

        Args:
            factor: a column of labels, or several. An indexed parameter, or one with terms, stands for its
                factors, and sets `of`.
            by: further factors, at each of whose labels the means are given.
            level: of the intervals.
            at: one or several values for any columns, in place of their mean or of all their labels.
            of: the parameter whose means these are. By default they are the curve's, unless that is not
                linear in its parameters and has a predictor: then they are those of the factor's parameter.
            link_scale: show them on the scale of the link, and not on that of the formula's left side.

        Returns:
            The factors, `median`, `lower`, `upper` and `interval`, which is "inestimable" beside NaN.

        Examples:
            >>> rows = {"arm": list("AAABBB"), "y": [1.0, 1.1, 0.9, 3.0, 3.1, 2.9]}
            >>> fit = deepfid.fit_regression("y ~ arm", rows, draws=500)
            >>> fit.means("arm")[["arm", "lower", "upper"]].round(2).to_numpy().tolist()
            [['A', 0.88, 1.12], ['B', 2.88, 3.12]]
        """
        grid = Grid(self.curve, factor, by, at, of)
        return self._announced(means_table(self._analysis, grid, level, link_scale))

    @naming_memory()
    def contrasts(
        self,
        factor: Factors,
        by: Factors | None = None,
        level: float = 0.9,
        *,
        against: object = None,
        ratio: bool = False,
        simultaneous: bool = True,
        at: Mapping[str, Any] | None = None,
        of: str | None = None,
        link_scale: bool = False,
    ) -> pd.DataFrame:
        """Differences or ratios of `means`, whose arguments it shares: of all pairs, or each against one.

        Args:
            factor: as in `means`.
            by: further factors, within each of whose labels the means are compared.
            level: the chance that all the intervals of the table hold.
            against: the label of a control.
            ratio: divide the means, in place of subtracting them.
            simultaneous: if False, each interval and p-value holds for its own contrast alone.
            at: as in `means`.
            of: as in `means`.
            link_scale: compare on the scale of the link. With `ratio`, a logit then gives odds ratios.

        Returns:
            `contrast`, such as "B - A", any `by`, `median`, `lower`, `upper`, `interval`, and the `p`
            of equal means.
        """
        grid = Grid(self.curve, factor, by, at, of)
        contrasts = contrasts_of(grid, against, ratio, link_scale)
        return self._announced(contrasts_table(self._analysis, grid, contrasts, level, simultaneous))

    @naming_memory()
    def anova(self) -> pd.DataFrame:
        """A test of each term after all that do not contain it, and of each indexed parameter's equality.

        Returns:
            `term`, `df`, `statistic`, `p`, `error_df` and `test`. The statistic is F where the test is "F",
            whose law is then exact. Otherwise it is twice the log likelihood ratio.
        """
        table, doubts = self._anova
        return self._announced((table.copy(), doubts))

    @cached_property
    def _anova(self) -> Answer:
        if not (hypotheses := term_hypotheses(self.curve)):
            raise InputError(
                "The formula has no terms and no indexed parameter.", 'State a test, such as "b = 0".'
            )
        return tests_table(self._analysis, hypotheses)

    def effects(self, level: float = 0.9) -> pd.DataFrame:
        """Each group's random effects: what is added to the `parameter` in the `group` of the column `by`."""
        if self.curve.effects is None:
            raise InputError("The fit has no random effects.", 'State them as in random=["a|Subject"].')
        limits, effects = self._limits, self.curve.effects
        by_term = effects.by_group(limits.grouped.u[:1], self.curve.named(self.theta[:1]))
        keys = [(name, term.by, group) for term, name, groups, _ in by_term for group in groups]
        scores = scores_of(share("level", level), len(keys))
        ends = limits.predictive(partial(targets.random_effects, self.curve), scores, is_grouped=True)
        table = pd.DataFrame(keys, columns=["parameter", "by", "group"])
        table[["median", "lower", "upper"]] = ends.table
        return self._announced((table.assign(interval=ends.kind), ends.doubts))

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """`observed`, `fitted` (the median of the curve over the draws) and their difference, by row.

        A censored response stands at its limit, and the curve of a row has its group's effects.
        Grades are numbered from 0, and `fitted` is then the mean of that number.
        """
        frame, data = self.curve.frame, self.curve.data
        theta, u = self._draws_at_data()
        fitted = bands.band(partial(self.curve.fitted, u=u), theta, frame, 0.5)["median"].to_numpy()
        trials = data.known if data.noise_spec.family.has_trials and data.known is not None else 1.0
        observed = (data.shown / trials).numpy()
        return pd.DataFrame(
            {"observed": observed, "fitted": fitted, "residual": observed - fitted}, frame.index
        )

    @cached_property
    def quantile_residuals(self) -> pd.Series:
        """Each row's place in its fitted distribution, as a normal score. Use these for counts and limits.

        A count, a limit or a range covers a stretch of places, and gets one at random (Dunn and Smyth, 1996).
        The distribution is that given the row's entry, or in a series the row before it.
        """
        theta, u = self._draws_at_data()
        scores = bands.scores(
            self.curve.model.family, self.curve.seen_values(theta, u), self.observed, self.seed
        )
        return pd.Series(scores, self.curve.frame.index, name="quantile_residual")

    def plot_effects(self, level: float = 0.9) -> "Figure":
        """A forest plot of `effects`, with a panel for each parameter and column of groups."""
        from deepfid.figures.intervals import forest_plot

        return forest_plot(self.effects(level), level)

    def plot_means(
        self,
        factor: Factors,
        by: Factors | None = None,
        level: float = 0.9,
        *,
        at: Mapping[str, Any] | None = None,
        of: str | None = None,
    ) -> "Figure":
        """`means` as a figure. With `by` it is an interaction plot, with a line for each of those labels."""
        from deepfid.results.plots.means import plot_means

        return plot_means(
            Grid(self.curve, factor, by, at, of), self.means(factor, by, level, at=at, of=of), level
        )

    def record(self, level: float) -> FitRecord:
        """`Fit.record`, with the noise and any random effects among the assumptions."""
        record, terms = super().record(level), self.curve.data.terms
        stated = [] if self.curve.data.linear is None else self.curve.data.linear.stated.by_parameter.values()
        has_terms = any(each.products for each in stated)
        random = {"random effects": f"normal: {', '.join(map(str, terms))}"} if terms else {}
        return replace(
            record,
            assumptions={"noise": self.curve.describe_noise(), **random, **record.assumptions},
            data_note="The inner band is for the true curve, and its legend says whether it is calibrated. "
            "The wider one is for a new observation, and comes from the fiducial draws. Both hold at one "
            "point at a time. The residuals should show no pattern.",
            tests=(lambda: self._anova) if has_terms else None,
            mean_figures=partial(self._mean_figures, level),
        )

    def _mean_figures(self, level: float) -> dict[str, "Figure"]:
        """These are not calibrated, which for a mixed model could take minutes."""
        from deepfid.results.plots.means import for_report

        def means_of(grid: Grid) -> pd.DataFrame:
            return means_table(uncalibrated._analysis, grid, level, link_scale=False)[0]

        uncalibrated = replace(self, calibrate=False)
        return for_report(self.curve, means_of, level)

    def effects_table(self, level: float) -> pd.DataFrame | None:
        """`effects`, or None if the fit has none."""
        if not self.curve.data.terms:
            return None
        # For many fits, calibration would take hours, and the draws that each keeps would fill the memory.
        return (self if self.group is None else replace(self, calibrate=False)).effects(level)

    def _with_derived(self, quantities: dict[str, Definition]) -> Self:
        fit = super()._with_derived(quantities)
        every = Quantities(self.curve.model, fit._definitions())
        return fit.with_warnings(unchosen_labelling(self.curve, fit.samples, every, list(quantities)))

    def _plots(self, level: float) -> Any:
        from deepfid.results.plots.curve import CurvePlots

        residuals = self.residuals["fitted"].to_numpy(), lambda: self.quantile_residuals.to_numpy()
        return CurvePlots(
            self.curve, self._draws_for, self._limits, *residuals, self.seed, level, self._caution
        )

    def _plots_to(self, level: float, at: Any) -> Any:
        plots = self._plots(level)
        plots.layout.mark(at)
        return plots

    def _draws_at_data(self) -> tuple[np.ndarray, Tensor | None]:
        """theta and u, few enough to use at every row."""
        (theta, u, _), rows = self._draws_for(self.curve.frame, None, "population"), len(self.curve.frame)
        return bands.thinned(theta, rows), None if u is None else bands.thinned(u, rows)

    def _stored(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        (arrays, metadata), frame = super()._stored(), self.curve.frame.copy()
        levels = {}
        for name in self.curve.data.roles.groups.keys() - self.curve.data.roles.columns.keys():
            frame[name], distinct = pd.factorize(labels(frame, name))
            levels[name] = list(distinct)
        # The table goes with the arrays, since a large one would not fit in the file's header.
        metadata["curve"] = {**self.curve.spec(), "columns": list(frame.columns), "levels": levels}
        arrays["table"] = frame.to_numpy(dtype=float)
        if metadata["curve"]["mean"]["functions"]:  # To check those that `load` is given.
            arrays["curve"] = self.curve.at_start()
        if frame.index.dtype.kind == "i":
            arrays["rows"], metadata["rows"] = frame.index.to_numpy(), frame.index.name
        return arrays, metadata

    @property
    def _compared(self) -> dict[str, float]:
        has_one_scale = self.curve.data.roles.noise_parameters in ([], [self.curve.scale_name])
        by_least_squares = self.curve.noise_spec.family.is_least_squares and has_one_scale
        return self.least_squares if by_least_squares else {}

    def _draws_for(
        self, points: pd.DataFrame, group: Group | None, usual: Group
    ) -> tuple[np.ndarray, Tensor | None, pd.DataFrame]:
        """theta, u and the rows, as `Curve.values` takes them."""
        acting = Effects.of(self.curve, points, group, usual)
        if self.curve.effects is None or not acting.act:
            return self.theta, None, points
        sample = self._limits.grouped
        scores = stream(self.seed, "new group").standard_normal((len(sample.theta), len(acting.new)))
        new = torch.from_numpy(scores * acting.new)
        known = sample.u if acting.known else new.repeat_interleave(torch.tensor(self.curve.effects.sizes), 1)
        return sample.theta.numpy(), torch.cat([known, new], 1), points

    def _points(self, at: Any, noise: bool, group: Group | None, usual: Group) -> Points:
        frame = self._frame(at, noise)
        if len(frame.columns):  # This checks any known scales and trials.
            self.curve.values(self.theta[:1], frame, noise=noise)
        return Points(self.curve.model, frame, noise, Effects.of(self.curve, frame, group, usual))

    def _frame(self, at: Any, noise: bool) -> pd.DataFrame:
        numbers, labelled = self.curve.needs(noise)
        if at is None:
            return self.curve.frame
        if not is_table(at):
            if len(columns := [*numbers, *labelled]) != 1:
                remedy = (
                    f"Give a DataFrame or a dict with the columns {columns}."
                    if columns
                    else "Leave out `at`."
                )
                raise InputError(
                    f"Plain values stand for one column, and this band needs {len(columns)}.", remedy
                )
            at = {columns[0]: at}
        if isinstance(at, Mapping) and not (at or numbers or labelled):
            return pd.DataFrame(index=[0])
        if isinstance(at, Mapping) and not any(np.ndim(values) for values in at.values()):
            at = {name: np.atleast_1d(value) for name, value in at.items()}
        table = with_days(as_frame(at), numbers, self.curve.frame.attrs.get(UNITS, {}))[0]
        grouped = [name for name in self.curve.data.roles.groups if name in table]
        return numeric_columns(table, numbers, [*labelled, *grouped])
