"""What to draw of a fitted formula: which axis, which groups, and the bands there.

Labels and random groups split the rows into series. If one predictor varies within them, each has its curve.
If none does, they stand side by side. If several do, each row stands at its fitted value.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor

from deepfid.base.errors import InputError
from deepfid.base.seeds import stream
from deepfid.families.censoring import as_ends, shown_at
from deepfid.families.support import Support
from deepfid.figures import style
from deepfid.figures.bands import Band, Scene, Series, band_plot
from deepfid.figures.distribution import Cumulative, FittedSample, cumulative_plot
from deepfid.figures.residuals import quantile_residual_plot
from deepfid.formula.curve import Curve
from deepfid.frames.columns import UNITS, labels
from deepfid.results import bands
from deepfid.results.plots import distributions

MOST_OVERLAID, MOST_PANELS, MOST_THREADS, MOST_NAMED = 4, 24, 200, 40  # groups that each picture can hold
MOST_SURVIVALS = 6
_GRID_POINTS, _SMALL_GRID = 80, 30  # enough for a smooth ribbon; each costs the curve at every draw
_MOST_BARS, _MOST_THIN_BARS = 150, 1000  # more would merge on a panel this wide
_PREDICTIONS = 50  # values at each point, times the points of the grid: a small panel needs fewer
_DOSE_RANGE, _DOSE_SKEW = 30, 5  # the largest value over the least and the median; even steps have skew 2
_POOLED_ROWS, _MOST_BINS = 5, 10  # of yes/no responses: fewer rows in a bin give no share to speak of
_SPREAD = 0.5  # of the room for one label, over which its rows are set side by side
_FEWEST_LIVES = 4  # in a group on average, for a survival curve that the report shows unasked
_MOST_AVERAGED = 40  # rows that stand for a mixed group

DrawsFor = Callable[[pd.DataFrame, Any, Any], tuple[np.ndarray, Tensor | None, pd.DataFrame]]
Groups = dict[str, np.ndarray]


class CurvePlots:
    """`draws_for`, `fitted` (m,) and `scores` are the fit's. `note` goes under each band."""

    def __init__(
        self,
        curve: Curve,
        draws_for: DrawsFor,
        fitted: np.ndarray,
        scores: Callable[[], np.ndarray],
        seed: int,
        level: float,
        note: str,
    ) -> None:
        self.curve, self.draws_for, self.fitted, self.scores = curve, draws_for, fitted, scores
        self.seed, self.level, self.note = seed, level, note
        self.frame, known = curve.frame.reset_index(drop=True), curve.data.known
        self.has_trials = curve.noise_spec.family.has_trials
        trials = known.numpy() if self.has_trials and known is not None else np.ones(len(fitted))
        self.ends = as_ends(curve.observed.numpy()) / trials[:, None]
        self.yes_no = self.has_trials and (trials == 1).all()
        numbers, self.labelled = curve.needs(noise=True)
        # Scales or trials that differ by row are known only at the rows.
        self.by_row = bool(self._varying([], [name for name in numbers if name not in curve.predictors]))
        self.random = list(dict.fromkeys(name for term in curve.data.terms for name in term.columns))
        self.keys, self.along = self._layout()

    def fit(self) -> Figure:
        return band_plot(self._scene, self.level)

    def residuals(self) -> Figure:
        """In the response's units where one curve and exact values allow it, and otherwise as scores."""
        additive = self.curve.noise_spec.support is Support.ANY and self.curve.data.censoring is None
        if additive and not self.keys and not self.random:
            (series,) = self._scene.series
            assert series.confidence is not None and series.prediction is not None
            centre = partial(np.interp, xp=series.confidence.places, fp=series.confidence.median)
            confidence, prediction = (
                band._replace(
                    **{name: getattr(band, name) - centre(band.places) for name in band._fields[1:4]}
                )
                for band in (series.confidence, series.prediction)
            )
            less = Series("", series.across, self.ends - self.fitted[:, None], confidence, prediction)
            return band_plot(self._scene._replace(series=[less]), self.level, residuals=True)
        along = None
        if len(self.along) == 1:
            across = self.frame[self.along[0]].to_numpy()
            along = self._with_unit(self.along[0]), across, _is_dose(across)
        elif np.ptp(self.fitted) > 0:
            along = f"fitted {self.curve.response}", self.fitted, _is_dose(self.fitted)
        return quantile_residual_plot(self.scores(), np.isinf(self.ends).any(1), self.level, along)

    def for_report(self) -> dict[str, Figure]:
        """With the survival curves, if the rows are lifetimes in a few groups of like rows."""
        figures = {"The data with the fit": self.fit()}
        if self.curve.noise_spec.support is Support.POSITIVE and not self.by_row:
            count = len(self.frame[self._finest].drop_duplicates())
            if count <= min(MOST_SURVIVALS, len(self.frame) / _FEWEST_LIVES):
                figures["The distribution in each group"] = self.distribution()
        return figures | {"The residuals": self.residuals()}

    def distribution(self) -> Figure:
        """For a few groups, the data's distribution and the mean of their rows' fitted ones."""
        if self.curve.noise_spec.support.discrete:
            raise InputError("Counts about a curve have no one distribution.", "Use plot_residuals().")
        each = (self._groups(keys) for keys in (self._finest, self.labelled, []))
        groups = next(groups for groups in each if len(groups) <= MOST_SURVIVALS)
        survival, logarithmic, places = distributions.places(self.ends, self.curve.noise_spec.support)
        samples = []
        for name, rows in groups.items():
            alike = len(self.frame.loc[rows, self._finest].drop_duplicates()) <= 1 and not self.by_row
            chosen = _evenly(rows[self.fitted[rows].argsort()], 1 if alike else _MOST_AVERAGED)
            theta, u, points = self._draws(self.frame.iloc[chosen], None, "population", len(places))
            values = self.curve.values(theta, points, u)
            fitted = distributions.share_below(self.curve.noise_spec.family, values, places, self.level)
            samples.append(FittedSample(name, self.ends[rows], fitted))
        scene = Cumulative(
            self._with_unit(self.curve.response), samples, survival, logarithmic, note=self.note
        )
        return cumulative_plot(scene, self.level)

    @cached_property
    def _finest(self) -> list[str]:
        """The columns by which two rows' curves can differ."""
        return list(dict.fromkeys([*self.labelled, *self._varying([], self.curve.predictors), *self.random]))

    def _layout(self) -> tuple[list[str], list[str]]:
        """The columns that split the rows into series, and the predictors that vary within those."""
        frame, predictors = self.frame, self.curve.predictors
        terms = sorted(self.curve.data.terms, key=lambda term: len(self._groups(term.columns)))
        # Groups within which nothing varies, such as single rows, are left to the band for a new observation.
        for count in range(len(terms), -1, -1):
            keys = list(dict.fromkeys([*self.labelled, *(c for term in terms[:count] for c in term.columns)]))
            along = self._varying(keys, predictors)
            if along and not (count and set(along) & set(self.random)):
                switches = [name for name in along if frame[name].nunique() == 2]
                rest = self._varying([*keys, *switches], along)
                return ([*keys, *switches], rest) if len(rest) == 1 < len(along) else (keys, along)
        return self.labelled or self.random, []

    @cached_property
    def _scene(self) -> Scene:
        scene = self._curves() if len(self.along) == 1 else self._bars() if self.along else self._labels()
        shown = shown_at(self.ends)
        positive = self.curve.noise_spec.support is Support.POSITIVE and shown.min() > 0
        return scene._replace(
            response=self._with_unit(self.curve.response) + ", share" * self.has_trials,
            log_response=positive and shown.max() > style.LOG_RATIO * shown.min(),
            shares=self.has_trials,
            note=f"{scene.note} {self.note}".strip(),
        )

    def _curves(self) -> Scene:
        across, groups = self.frame[self.along[0]].to_numpy(), self._groups(self.keys)
        scene = Scene(self._with_unit(self.along[0]), "", [], log_across=_is_dose(across))
        if len(groups) <= MOST_PANELS:
            apart, alone = len(groups) > MOST_OVERLAID, not 1 < len(groups) <= MOST_OVERLAID
            size = _SMALL_GRID if apart else _GRID_POINTS
            series = [self._series(name, rows, self.keys, size, alone) for name, rows in groups.items()]
            known = set(self.keys) & set(self.random)
            subject = "the group" if known else "the population" if self.random else scene.subject
            return scene._replace(series=series, apart=apart, subject=subject)
        # Too many for panels: thin lines, about the curve of each population if there are few of those.
        outer = [key for key in self.keys if key not in self.random]
        banded = len(self._groups(outer)) <= MOST_OVERLAID
        banded &= self._varying(outer, self.curve.predictors) == self.along
        chosen = _evenly(list(groups.values()), MOST_THREADS)
        firsts = np.array([rows[0] for rows in chosen])
        grids = np.array([self._grid(rows, _SMALL_GRID) for rows in chosen])
        points = self.frame.iloc[firsts.repeat(_SMALL_GRID)].assign(**{self.along[0]: grids.ravel()})
        medians = self._band(self._naming(points, self.keys), grids.ravel()).median
        threads, series = np.stack([grids, medians.reshape(grids.shape)], -1), []
        for name, rows in (populations := self._groups(outer if banded else [])).items():
            population = Series(name, across[rows], self.ends[rows])
            if banded:
                population = self._series(name, rows, outer, _GRID_POINTS, len(populations) == 1)
            inside = np.isin(firsts, rows)
            series.append(population._replace(threads=list(threads[inside])))
        note = f"The curves of {len(chosen)} of {len(groups):,} groups." * (len(chosen) < len(groups))
        return scene._replace(series=series, subject="the population", note=note)

    def _series(self, name: str, rows: np.ndarray, keys: Sequence[str], size: int, alone: bool) -> Series:
        """The rows of one group. Only one that is `alone` in its panel has room for its prediction band."""
        across = self.frame[self.along[0]].to_numpy()[rows]
        some = _evenly(across.argsort(), _MOST_BARS if size == _GRID_POINTS else size)
        # The data's own places are included, so that a narrow peak between two grid points is not missed.
        grid = np.union1d(self._grid(rows, size), across[some])
        points = self._naming(self.frame.iloc[[rows[0]] * len(grid)].assign(**{self.along[0]: grid}), keys)
        known = bool(set(keys) & set(self.random))
        series = Series(
            name, across, self.ends[rows], self._band(points, grid, None if known else "population")
        )
        if known and alone:
            series = series._replace(population=self._band(points, grid, "population"))
        if self.yes_no:
            return series._replace(pooled=_pooled(across, self.ends[rows, 0]))
        if self.by_row:
            points, grid = self._naming(self.frame.iloc[rows[some]], keys), across[some]
        if alone:
            band = self._prediction(points, grid, None if known else "new", size)
            series = series._replace(prediction=band and band._replace(joined=not self.by_row))
        return series

    def _labels(self) -> Scene:
        """Groups side by side; with no groups, the rows."""
        if not self.keys:
            return self._bars()
        groups = self._groups(self.keys)
        named, members = len(groups) <= MOST_NAMED, list(groups.values())
        if not named:
            members.sort(key=lambda rows: self.fitted[rows[0]])
        across = np.empty(len(self.frame))
        for place, rows in enumerate(members, start=1):
            across[rows] = place + _SPREAD * ((np.arange(len(rows)) + 0.5) / len(rows) - 0.5)
        places = _evenly(np.arange(1, len(members) + 1), _MOST_THIN_BARS)
        some, known = _evenly(across.argsort(), _MOST_THIN_BARS), bool(self.random and not self.labelled)
        firsts = self._naming(self.frame.iloc[[members[place - 1][0] for place in places]], self.keys)
        at = (
            (self._naming(self.frame.iloc[some], self.keys), across[some])
            if self.by_row
            else (firsts, places)
        )
        population = self._band(firsts, places, "population") if known else None
        bars = _as_bars(self._band(firsts, places), self._prediction(*at), population)
        series = Series("", across, self.ends, *bars)
        if (
            self.labelled and len(self.curve.data.terms) == 1 and named
        ):  # Each random group across the labels.
            points = np.column_stack([across.round(), self.fitted])
            each = _evenly(list(self._groups(self.random).values()), MOST_THREADS)
            series = series._replace(
                threads=[points[rows[across[rows].argsort()]] for rows in each if np.ptp(points[rows, 0])]
            )
        ticks = [", ".join(cells) for cells in zip(*(labels(firsts, key) for key in self.keys), strict=True)]
        name = ", ".join(self.keys) + ", by fitted value" * (not named)
        return Scene(
            name,
            "",
            [series],
            ticks=ticks * named,
            subject="the population" if self.labelled and self.random else "the group",
        )

    def _bars(self) -> Scene:
        name, across = f"fitted {self.curve.response}", self.fitted
        if not self.along:
            name, across = "row", np.arange(1.0, len(self.frame) + 1)
        rows = _evenly(across.argsort(), _MOST_BARS)
        at = self.frame.iloc[rows], across[rows]
        bars = _as_bars(self._band(*at), self._prediction(*at))
        pooled = _pooled(across, self.ends[:, 0]) if self.yes_no else None
        return Scene(
            name,
            "",
            [Series("", across, self.ends, *bars)._replace(pooled=pooled)],
            log_across=_is_dose(across),
        )

    def _band(self, points: pd.DataFrame, places: np.ndarray, group: str | None = None) -> Band:
        theta, u, rows = self._draws(points, group, "population")
        return Band(places, *bands.band(partial(self.curve.mean, u=u), theta, rows, self.level).to_numpy().T)

    def _prediction(
        self, points: pd.DataFrame, places: np.ndarray, group: str | None = None, size: int = _GRID_POINTS
    ) -> Band | None:
        if self.yes_no:  # It would run from 0 to 1.
            return None
        (theta, u, rows), count = self._draws(points, group, "new"), _PREDICTIONS * size
        few = theta[:count], None if u is None else u[:count]
        band = bands.prediction(self.curve, *few, rows, self.level, stream(self.seed, "prediction"), count)
        return Band(places, *band.to_numpy().T)

    def _draws(
        self, points: pd.DataFrame, group: str | None, usual: str, each: int = 1
    ) -> tuple[np.ndarray, Tensor | None, pd.DataFrame]:
        """Few enough to give `each` values at every point."""
        (theta, u, rows), size = (
            self.draws_for(points, group, usual),
            each * max(len(points), _MOST_BARS // each),
        )
        return bands.thinned(theta, size), None if u is None else bands.thinned(u, size), rows

    def _naming(self, points: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
        """The points with no random group but those in `keys`."""
        needed = {*keys, *self.curve.data.roles.columns}
        return points.drop(columns=[name for name in self.random if name not in needed])

    def _grid(self, rows: np.ndarray, size: int) -> np.ndarray:
        """Over these rows' range of the predictor, or over everyone's if they have but one value."""
        every = self.frame[self.along[0]].to_numpy()
        covered = every[rows] if np.ptp(every[rows]) else every
        if not self._doses:
            return np.linspace(covered.min(), covered.max(), size)
        return np.geomspace(covered.min() or every[every > 0].min() / style.LOG_RATIO, covered.max(), size)

    @cached_property
    def _doses(self) -> bool:
        return _is_dose(self.frame[self.along[0]].to_numpy())

    def _groups(self, keys: Sequence[str]) -> Groups:
        """The rows of each combination, by its name. Those that share their first label stay together."""
        if not keys:
            return {"": np.arange(len(self.frame))}
        codes, levels = zip(*(pd.factorize(labels(self.frame, key)) for key in keys), strict=True)
        combinations, inverse = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
        members = np.split(inverse.ravel().argsort(kind="stable"), np.bincount(inverse.ravel()).cumsum()[:-1])
        names = [
            [f"{key} {label}" for label in key_levels] for key, key_levels in zip(keys, levels, strict=True)
        ]
        return {
            ", ".join(key_names[code] for key_names, code in zip(names, row, strict=True)): rows
            for row, rows in zip(combinations, members, strict=True)
        }

    def _varying(self, keys: Sequence[str], columns: Sequence[str]) -> list[str]:
        """Those of the columns that are not constant within the groups, as a subject's dose is."""
        grouped = self.frame.groupby([self.frame[key] for key in keys] or np.zeros(len(self.frame)))
        return [name for name in columns if (grouped[name].min() < grouped[name].max()).any()]

    def _with_unit(self, name: str) -> str:
        unit = self.curve.frame.attrs.get(UNITS, {}).get(name)
        return f"{name} ({unit})" if unit else name


def _as_bars(*joined_bands: Band | None) -> list[Any]:
    return [band and band._replace(joined=False) for band in joined_bands]


def _is_dose(across: np.ndarray) -> bool:
    """Whether the values lie more evenly on a logarithmic axis, as doses do."""
    high, positive = across.max(), np.unique(across[across > 0])
    if across.min() < 0 or len(positive) < 2:
        return False
    return bool(high >= max(_DOSE_RANGE * positive[0], _DOSE_SKEW * np.median(positive)))


def _pooled(across: np.ndarray, ones: np.ndarray) -> np.ndarray | None:
    """Places and shares (2, bins), of bins with about equally many rows. Rows at one place stay together."""
    values, places, counts = np.unique(across, return_inverse=True, return_counts=True)
    if (count := min(len(across) // _POOLED_ROWS, _MOST_BINS)) < 2:
        return None
    if len(values) > count:
        places = np.unique(
            ((counts.cumsum() - counts / 2) * count // len(across))[places], return_inverse=True
        )[1]
    return np.array([np.bincount(places, part) / np.bincount(places) for part in (across, ones)])


def _evenly(items: Any, most: int) -> Any:
    """At most so many, from the first to the last."""
    chosen = np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))
    return items[chosen] if isinstance(items, np.ndarray) else [items[place] for place in chosen]
