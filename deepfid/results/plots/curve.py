"""What to draw of a fitted formula: the series of its layout, and their bands."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from deepfid.base.errors import InputError
from deepfid.base.seeds import stream
from deepfid.families.censoring import as_ends, shown_at
from deepfid.families.support import Support
from deepfid.figures.bands import Band, Scene, Series, band_plot
from deepfid.figures.distribution import Grid, cumulative_plot
from deepfid.figures.residuals import quantile_residual_plot
from deepfid.figures.scales import LOG_RATIO
from deepfid.formula.curve import Curve
from deepfid.frames.columns import UNITS, labels
from deepfid.results import bands
from deepfid.results.limits.confidence import FIDUCIAL
from deepfid.results.limits.limits import Limits
from deepfid.results.limits.points import Effects, Group, Points
from deepfid.results.plots.entry import Watched
from deepfid.results.plots.grades import share_plot
from deepfid.results.plots.layout import Layout, is_dose
from deepfid.results.plots.lifetimes import curve_probability

MOST_OVERLAID, MOST_FACETS, MOST_CURVES, MOST_NAMED = 4, 24, 200, 40  # groups that each picture can hold
MOST_SURVIVALS = 6
_GRID_POINTS, _SMALL_GRID = 80, 30  # enough for a smooth ribbon; each costs the curve at every draw
_MOST_BARS, _MOST_THIN_BARS = 150, 1000  # more would merge on a panel this wide
_PREDICTIONS = 50  # values at each point, times the points of the grid: a small panel needs fewer
_BIN_ROWS, _MOST_BINS = 5, 10  # of binary responses: fewer rows in a bin give no proportion to speak of
_SPREAD = 0.5  # of the room for one label, over which its rows are set side by side
_FEWEST_LIVES = 4  # in a group on average, for a survival curve that the report shows unasked
_MOST_AVERAGED = 40  # rows that stand for a mixed group


class CurvePlots:
    """`draws_for`, `limits`, `fitted` (m,) and `scores` are the fit's. `note` goes under each band."""

    def __init__(
        self,
        curve: Curve,
        draws_for: bands.DrawsFor,
        limits: Limits,
        fitted: np.ndarray,
        scores: Callable[[], np.ndarray],
        seed: int,
        level: float,
        note: str,
    ) -> None:
        self.curve, self.draws_for, self.fitted, self.scores = curve, draws_for, fitted, scores
        self.limits, self.seed, self.level, self.note = limits, seed, level, note
        self._drawn: list[tuple[Band, pd.DataFrame, Group | None]] = []  # the confidence bands that are shown
        self.layout, self.family = Layout(curve), curve.noise_spec.family
        self.support = self.family.support
        known = curve.data.known
        trials = known.numpy() if self.family.has_trials and known is not None else np.ones(len(fitted))
        self.ends = as_ends(curve.observed.numpy()) / trials[:, None]
        self.binary = self.family.has_trials and (trials == 1).all()

    def fit(self) -> Figure:
        if self.family.grades:
            return share_plot(self.layout, self.draws_for, self.fitted, self.level, self.note)
        return band_plot(self._scene, self.level)

    def residuals(self) -> Figure:
        """In the response's units where one curve and exact values allow it, and otherwise as scores."""
        layout, along = self.layout, None
        additive = self.support is Support.ANY and self.curve.data.censoring is None
        if additive and self.curve.data.series is None and not layout.keys and not layout.random:
            (series,) = self._scene.series
            curve, prediction = series.confidence, series.prediction
            assert curve is not None and prediction is not None
            ends = self.ends - self.fitted[:, None]
            centred = Series("", series.x, ends, curve.minus(curve), prediction.minus(curve))
            return band_plot(replace(self._scene, series=[centred]), self.level, residuals=True)
        if len(layout.along) == 1:
            along = self._with_unit(layout.along[0]), layout.x, layout.log_x
        elif np.ptp(self.fitted) > 0:
            along = f"fitted {self.curve.response}", self.fitted, is_dose(self.fitted)
        return quantile_residual_plot(self.scores(), np.isinf(self.ends).any(1), self.level, along)

    def for_report(self) -> dict[str, Figure]:
        """With the survival curves, if the rows are lifetimes in a few groups of like rows."""
        figures, count = {"The data with the fit": self.fit()}, len(self.ends)
        lifetimes = self.support is Support.POSITIVE and not self.layout.noise_by_row
        if lifetimes and self.layout.distinct(np.arange(count)) <= min(MOST_SURVIVALS, count / _FEWEST_LIVES):
            figures["The distribution in each group"] = self.distribution()
        with suppress(InputError):  # Only lifetimes have one, and only with a failure.
            figures["The probability plot"] = self.probability()
        return figures | {"The residuals": self.residuals()}

    def probability(self) -> Figure:
        return curve_probability(self.layout, self.draws_for, self.ends, self.fitted, self.level, self.note)

    def distribution(self) -> Figure:
        """For a few groups, the data's distribution and the mean of their rows' fitted ones."""
        if self.support.discrete:
            raise InputError("Counts about a curve have no one distribution.", "Use plot_residuals().")
        layout, grid, samples = self.layout, Grid.of(self.ends, self.support), {}
        fine_to_coarse = (layout.groups(keys) for keys in (layout.covariates, layout.labelled, []))
        groups = next(groups for groups in fine_to_coarse if len(groups) <= MOST_SURVIVALS)
        entries = self.curve.data.entries
        watched = Watched.of(self.ends, None if entries is None else entries.numpy(), groups.values())
        for name, rows in groups.items():
            alike = layout.distinct(rows) <= 1 and not layout.noise_by_row
            chosen = _evenly(rows[self.fitted[rows].argsort()], 1 if alike else _MOST_AVERAGED)
            theta, u, points = self._draws(layout.frame.iloc[chosen], None, "population", len(grid.x))
            law = watched.law(self.family, self.curve.values(theta, points, u))
            samples[name] = watched.data(rows), bands.cdf(*law, grid.x)
        response = self._with_unit(self.curve.response)
        return cumulative_plot(response, samples, grid, self.level, watched.noted(self.note))

    @cached_property
    def _scene(self) -> Scene:
        layout, shown = self.layout, shown_at(self.ends)
        if len(layout.along) == 1:
            scene = self._over_predictor()
        else:
            scene = self._over_labels() if layout.keys and not layout.along else self._over_rows()
        scene.response = self._with_unit(self.curve.response) + ", share" * self.family.has_trials
        scene.log_y = self.support is Support.POSITIVE and shown.max() > LOG_RATIO * shown.min() > 0
        scene.proportions = self.family.has_trials
        if self._drawn and self._is_calibrated:
            self._calibrate(scene)
        if self.curve.data.entries is not None:
            scene.note += " The data outlasted their entries; the bands are from birth."
        scene.note = f"{scene.note} {self.note * (scene.kind == FIDUCIAL)}".strip()
        return scene

    @property
    def _is_calibrated(self) -> bool:
        """Unasked, only where it is exact, or for independent counts or limits, whose draws err most."""
        analysis, curve = self.limits.analysis, self.curve
        if (calibrate := analysis.settings.calibrate) is True or curve.effects is not None:
            return calibrate is True
        is_coarse = self.support.discrete or curve.data.censoring is not None
        return analysis.exact is not None or (is_coarse and calibrate is not False)

    def _calibrate(self, scene: Scene) -> None:
        """All the scene's bands are calibrated as one, within one budget."""
        drawn, frames, groups = zip(*self._drawn, strict=True)
        frame = pd.concat(frames)
        points = Points(
            self.curve.model, frame, False, Effects.of(self.curve, frame, groups[0], "population")
        )
        ends = self.limits.confidence(points, self.level)
        tables = np.split(points.within_range(ends.table), np.cumsum([len(each) for each in frames])[:-1])
        for band, table in zip(drawn, tables, strict=True):
            band.median[:], band.lower[:], band.upper[:] = table.T
        scene.kind = ends.kind
        if np.any(ends.is_open):
            scene.note = f"{scene.note} The data leave an end of the band open.".strip()

    def _over_predictor(self) -> Scene:
        """A curve for each group: all in one panel, each in its own, or as thin lines."""
        layout, keys = self.layout, self.layout.keys
        groups = layout.groups(keys)
        scene = Scene(self._with_unit(layout.along[0]), [], log_x=layout.log_x, marked=layout.marked)
        if len(groups) > MOST_FACETS:
            scene.series, scene.estimated = self._populations(list(groups.values())), "the population"
            if len(groups) > MOST_CURVES:
                scene.note = f"The curves of {MOST_CURVES} of {len(groups):,} groups."
            return scene
        scene.faceted = len(groups) > MOST_OVERLAID
        size, alone = _SMALL_GRID if scene.faceted else _GRID_POINTS, scene.faceted or len(groups) == 1
        scene.series = [self._series(name, rows, keys, size, alone) for name, rows in groups.items()]
        if layout.random:
            scene.estimated = "the group" if set(keys) & set(layout.random) else "the population"
        return scene

    def _populations(self, groups: list[np.ndarray]) -> list[Series]:
        """The groups as thin lines, about the curve of each population if there are few of those."""
        layout, chosen = self.layout, _evenly(groups, MOST_CURVES)
        firsts = np.array([rows[0] for rows in chosen])
        x = np.concatenate([layout.grid(rows, _SMALL_GRID) for rows in chosen])
        medians = self._confidence(layout.points(firsts.repeat(_SMALL_GRID), layout.keys, x), x).median
        curves = np.column_stack([x, medians]).reshape(len(chosen), _SMALL_GRID, 2)
        keys = [key for key in layout.keys if key not in layout.random]
        populations, series = layout.groups(keys), []
        if len(populations) > MOST_OVERLAID or layout.varying(keys, self.curve.predictors) != layout.along:
            return [Series("", layout.x, self.ends, group_curves=list(curves))]
        for name, rows in populations.items():
            series.append(self._series(name, rows, keys, _GRID_POINTS, alone=len(populations) == 1))
            series[-1].group_curves = list(curves[np.isin(firsts, rows)])
        return series

    def _series(self, name: str, rows: np.ndarray, keys: Sequence[str], size: int, alone: bool) -> Series:
        """The rows of one group. Only one that is `alone` in its panel has room for its prediction band."""
        layout, series = self.layout, Series(name, self.layout.x[rows], self.ends[rows])
        some = _evenly(rows[series.x.argsort()], _MOST_BARS if size == _GRID_POINTS else size)
        # The data's own values are included, so that a narrow peak between two grid points is not missed.
        x = np.union1d(layout.grid(rows, size), layout.x[some])
        points = layout.points(rows[:1].repeat(len(x)), keys, x)
        known_group = bool(set(keys) & set(layout.random))
        series.confidence = self._shown(points, x, None if known_group else "population")
        if known_group and alone:
            series.population = self._confidence(points, x, "population")
        if self.binary:
            series.binned = _binned(series.x, series.ends[:, 0])
        elif alone:
            if layout.noise_by_row:
                points, x = layout.points(some, keys), layout.x[some]
            series.prediction = self._prediction(
                points, x, None if known_group else "new", size, layout.noise_by_row
            )
        return series

    def _over_labels(self) -> Scene:
        """Groups side by side: under their labels or, if they are too many, in the order of their fits."""
        layout, keys = self.layout, self.layout.keys
        groups = list(layout.groups(keys).values())
        named = len(groups) <= MOST_NAMED
        if not named:
            groups.sort(key=lambda rows: self.fitted[rows[0]])
        series = Series("", np.empty(len(self.ends)), self.ends)
        for position, rows in enumerate(groups, start=1):
            series.x[rows] = position + _SPREAD * ((np.arange(len(rows)) + 0.5) / len(rows) - 0.5)
        x = _evenly(np.arange(1, len(groups) + 1), _MOST_THIN_BARS)
        firsts = layout.points(np.array([groups[position - 1][0] for position in x]), keys)
        series.confidence = self._shown(firsts, x, bars=True)
        if layout.noise_by_row:
            some = _evenly(series.x.argsort(), _MOST_THIN_BARS)
            series.prediction = self._prediction(layout.points(some, keys), series.x[some], bars=True)
        else:
            series.prediction = self._prediction(firsts, x, bars=True)
        if not layout.labelled:  # The keys are random groups.
            series.population = self._confidence(firsts, x, "population", bars=True)
        elif len(self.curve.data.terms) == 1 and named:  # A line for each random group across the labels.
            points = np.column_stack([series.x.round(), self.fitted])
            members = _evenly(list(layout.groups(layout.random).values()), MOST_CURVES)
            lines = (points[rows[series.x[rows].argsort()]] for rows in members)
            series.group_curves = [line for line in lines if np.ptp(line[:, 0])]
        estimated = "the population" if layout.labelled and layout.random else "the group"
        if not named:
            return Scene(f"{', '.join(keys)}, by fitted value", [series], estimated=estimated)
        ticks = [", ".join(cells) for cells in zip(*(labels(firsts, key) for key in keys), strict=True)]
        return Scene(", ".join(keys), [series], ticks=ticks, estimated=estimated)

    def _over_rows(self) -> Scene:
        """Each row at its fitted value or, with no predictor, at its number."""
        x_label, x = f"fitted {self.curve.response}", self.fitted
        if not self.layout.along:
            x_label, x = "row", np.arange(1.0, len(self.ends) + 1)
        rows = _evenly(x.argsort(), _MOST_BARS)
        at = self.layout.frame.iloc[rows], x[rows]
        series = Series("", x, self.ends, self._shown(*at, bars=True), self._prediction(*at, bars=True))
        series.binned = _binned(x, self.ends[:, 0]) if self.binary else None
        return Scene(x_label, [series], log_x=is_dose(x))

    def _shown(
        self, points: pd.DataFrame, x: np.ndarray, group: Group | None = None, bars: bool = False
    ) -> Band:
        self._drawn.append((self._confidence(points, x, group, bars), points, group))
        return self._drawn[-1][0]

    def _confidence(
        self, points: pd.DataFrame, x: np.ndarray, group: str | None = None, bars: bool = False
    ) -> Band:
        theta, u, rows = self._draws(points, group, "population")
        band = bands.band(partial(self.curve.mean, u=u), theta, rows, self.level)
        return Band(x, *band.to_numpy(copy=True).T)._replace(bars=bars)

    def _prediction(
        self,
        points: pd.DataFrame,
        x: np.ndarray,
        group: str | None = None,
        size: int = _GRID_POINTS,
        bars: bool = False,
    ) -> Band | None:
        if self.binary:  # It would run from 0 to 1.
            return None
        (theta, u, rows), count = self._draws(points, group, "new"), _PREDICTIONS * size
        few = theta[:count], None if u is None else u[:count]
        band = bands.prediction(self.curve, *few, rows, self.level, stream(self.seed, "prediction"), count)
        return Band(x, *band.to_numpy().T)._replace(bars=bars)

    def _draws(self, points: pd.DataFrame, group: str | None, usual: str, each: int = 1) -> bands.Draws:
        """Few enough to give `each` values at every point."""
        theta, u, rows = self.draws_for(points, group, usual)
        size = each * max(len(points), _MOST_BARS // each)
        return bands.thinned(theta, size), None if u is None else bands.thinned(u, size), rows

    def _with_unit(self, name: str) -> str:
        unit = self.curve.frame.attrs.get(UNITS, {}).get(name)
        return f"{name} ({unit})" if unit else name


def _binned(x: np.ndarray, successes: np.ndarray) -> np.ndarray | None:
    """Positions and proportions (2, bins), of bins with about equally many rows. Ties stay together."""
    values, bins, counts = np.unique(x, return_inverse=True, return_counts=True)
    if (count := min(len(x) // _BIN_ROWS, _MOST_BINS)) < 2:
        return None
    if len(values) > count:
        mid_ranks = (counts.cumsum() - counts / 2)[bins]
        _, bins = np.unique(mid_ranks * count // len(x), return_inverse=True)
    return np.array([np.bincount(bins, column) / np.bincount(bins) for column in (x, successes)])


def _evenly(items: Any, most: int) -> Any:
    """At most so many, from the first to the last."""
    chosen = np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))
    return items[chosen] if isinstance(items, np.ndarray) else [items[index] for index in chosen]
