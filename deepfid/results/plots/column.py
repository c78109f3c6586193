"""What to draw of a fit with no formula: a ready family, or a simulator of the user's own."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from matplotlib.figure import Figure

from deepfid.base.budget import Budget
from deepfid.base.errors import InputError
from deepfid.base.seeds import stream
from deepfid.checks.scores import Residuals
from deepfid.families.censoring import as_ends
from deepfid.families.family import Family
from deepfid.families.support import Support
from deepfid.figures.bands import Band, Scene, Series, band_plot
from deepfid.figures.distribution import (
    Grid,
    cumulative_plot,
    frequency_plot,
    lifetime_plot,
    probability_plot,
)
from deepfid.figures.residuals import quantile_residual_plot
from deepfid.figures.style import label
from deepfid.formula.column_model import ColumnModel
from deepfid.models.model import Model
from deepfid.results import bands
from deepfid.results.plots.entry import Watched
from deepfid.results.plots.lifetimes import quantiles_of, require_lifetimes

FEWEST_COUNTS = 5  # fewer have no frequencies or residuals to speak of
_MOST_BINS = 30
_FAR_COUNT = 0.99  # the share of new counts that the axis reaches
_MOST_DRAWS = 4000  # more would not move a band by a pixel
_SIMULATIONS = Budget(4_000_000, least=40, most=1000)  # more would not move a bar of the predictive plot
# Fewer where a simulator draws its own noise: it may be slow, and these runs add to its budget.
_OWN_NOISE_SIMULATIONS = 200
_NO_SHAPE = "Limits alone show no shape, so no fit is drawn."


class ColumnPlots:
    """`theta` (N, p) are the draws. `note` goes under each band."""

    def __init__(
        self, model: Model, theta: np.ndarray, observed: np.ndarray, seed: int, level: float, note: str
    ) -> None:
        self.model, self.theta, self.observed, self.ends = model, theta, observed, as_ends(observed)
        self.seed, self.level, self.note = seed, level, note
        self.column = column = model if isinstance(model, ColumnModel) else None
        self.name = column.column if column else "observed"
        self.support = column.family.support if column else Support.ANY
        self.lifetimes = column is not None and column.family.is_lifetime
        self.trials = np.array(column.trials if column and column.trials else [1.0])
        self.censored = observed.ndim == 2
        self.watched = Watched.of(self.ends, column.variant.entry if column else None, [slice(None)])
        # Whether the observations share one distribution.
        self.alike = not np.ptp(self.trials) if column else model.structure.exchangeable or model.exchangeable

    def fit(self) -> Figure:
        if self.lifetimes or (self.alike and self.censored):
            return self.distribution()
        return self._frequencies() if self.alike and self.support.discrete else self._predictive()

    def distribution(self) -> Figure:
        if not self.alike:
            raise InputError("The observations do not share one distribution.", "Use plot_residuals().")
        grid, ends = Grid.of(self.ends, self.support), self.watched.data().copy()
        if self.support.discrete:  # A range of counts holds its ends, and a range of values leaves them out.
            ends[ends[:, 0] < ends[:, 1]] += [-0.5, 0.5]
        if len(self.model.names) > 1 and np.isinf(ends).all(0).any():
            return cumulative_plot(self.name, {"": (ends, None)}, grid, self.level, _NO_SHAPE)
        if self.column:
            cdf, band_name = bands.cdf(*self._law(self.column), grid.x), "fiducial: the fit"
        else:
            cdf = np.array(
                [row.searchsorted(grid.x, "right") / len(row) for row in np.sort(self._simulated())]
            )
            band_name = "prediction: a new data set"
        return cumulative_plot(
            self.name, {"": (ends, cdf)}, grid, self.level, self.watched.noted(self.note), band_name
        )

    def probability(self) -> Figure:
        require_lifetimes(self.lifetimes)
        assert self.column is not None
        line = self.watched.data(), quantiles_of(*self._law(self.column))
        return lifetime_plot(self.name, {"": line}, self.level, self.watched.noted(self.note))

    def residuals(self) -> Figure:
        if self.column:
            values = self._values(self.column, self.theta)
            scores = bands.scores(self.column.family, values, self.observed, self.seed)
        else:
            medians = torch.from_numpy(np.median(self.theta, 0, keepdims=True))
            with torch.no_grad():
                noise = Residuals(self.model, torch.tensor(self.observed), medians).scores
            if noise is None or noise.shape[1] != len(self.ends):
                raise InputError("The noise of this model does not follow from its data.", "Use plot().")
            scores = noise[0].numpy()
        along = None if self.alike else ("observation", np.arange(1.0, len(scores) + 1), False)
        return quantile_residual_plot(scores, np.isinf(self.ends).any(1), self.level, along)

    def for_report(self) -> dict[str, Figure]:
        """With the residuals, unless the picture of the fit is itself a quantile plot."""
        figures = {"The data with the fit": self.fit()}
        with suppress(InputError):  # Only lifetimes have one, and only with a failure.
            figures["The probability plot"] = self.probability()
        quantile_plot = not (self.support.discrete or self.censored or self.lifetimes)
        if self.column and not quantile_plot and np.isfinite(self.ends).all(1).sum() >= FEWEST_COUNTS:
            figures["The residuals"] = self.residuals()
        return figures

    def _law(self, column: ColumnModel) -> tuple[Family, Sequence[torch.Tensor]]:
        """The family and the values (N, 1) that the figures of the distribution show."""
        values = self._values(column := column.without_entry(), self.theta[:_MOST_DRAWS])
        return self.watched.law(column.family, [value[:, :1] for value in values])

    def _values(self, column: ColumnModel, theta: np.ndarray) -> list[torch.Tensor]:
        """The family's, each (N, 1) or (N, m), for as many of the draws as memory allows."""
        draws = torch.from_numpy(bands.thinned(theta, len(self.trials)))
        values = column.values(draws[:0, 0], column.named(draws.split(1, 1)))
        return [value.expand(len(draws), value.shape[-1]) for value in values]

    @torch.no_grad()
    def _simulated(self) -> np.ndarray:
        """New data sets (N, m) with no limits, arranged as the model arranges its data."""
        model, rng = self.model, stream(self.seed, "predictive")
        count = _OWN_NOISE_SIMULATIONS if model.own_noise else _SIMULATIONS.items(model.noise.size)
        return model.arrange(model.draw(rng, torch.from_numpy(rng.choice(self.theta, count)))).numpy()

    def _predictive(self) -> Figure:
        """Each observation within its interval in a new data set: a look at misfit for any simulator.

        Exchangeable data are compared in sorted order, which makes this a quantile plot with a band.
        """
        model, ends, simulated = self.model, self.ends, self._simulated()
        x_label, x = "observation", np.arange(1, model.size + 1)
        if model.structure.exchangeable:
            x_label = "rank"
        elif model.design is not None and model.design.shape[1] == 1:
            x_label, x = "design point", model.design[:, 0].numpy()
        if not self.censored:
            ends = as_ends(model.arrange(torch.tensor(self.observed)).numpy())
        finite = simulated[np.isfinite(simulated).all(1)] / self.trials
        prediction = Band.of(x, finite, self.level, bars=True) if len(finite) else None
        series = Series("", x, ends / self.trials[:, None], prediction=prediction)
        response = self.name + ", share" * bool(np.ptp(self.trials))
        scene = Scene(x_label, [series], response, predicted="a new data set")
        if lost := len(simulated) - len(finite):
            scene.note = f"{lost} of {len(simulated)} simulated data sets were not finite."
        return band_plot(scene, self.level)

    def _frequencies(self) -> Figure:
        simulated, counts = self._simulated(), self.observed
        simulated = simulated[np.isfinite(simulated).all(1)]
        low, high = np.quantile(simulated, [1 - _FAR_COUNT, _FAR_COUNT], method="nearest")
        low, high = min(low, counts.min()), max(high, counts.max(), low + 1)
        width = math.ceil((high - low + 1) / _MOST_BINS)
        edges = np.arange(low, high + width + 1, width) - 0.5
        centres = edges[:-1] + width / 2
        frequencies = np.array([np.histogram(row, edges)[0] for row in simulated])
        if len(counts) < FEWEST_COUNTS:
            return probability_plot(self.name, counts, centres, frequencies.mean(0) / len(counts), width)
        band = Band.of(centres, frequencies, self.level)._replace(median=frequencies.mean(0))
        figure = frequency_plot(self.name, np.histogram(counts, edges)[0], band, width, self.level)
        if self.column and (grades := self.column.family.grades):
            figure.axes[0].set_xticks(range(len(grades)), [label(grade, 12) for grade in grades])
        return figure
