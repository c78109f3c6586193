"""What to draw of a fit with no formula: a ready family, or a simulator of the user's own."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure

from deepfid.base.errors import InputError
from deepfid.base.seeds import stream
from deepfid.checks.scores import residual_scores
from deepfid.families.censoring import as_ends
from deepfid.families.support import Support
from deepfid.figures.bands import Band
from deepfid.figures.distribution import (
    Cumulative,
    FittedSample,
    cumulative_plot,
    frequency_plot,
    probability_plot,
)
from deepfid.figures.predictive import predictive_plot
from deepfid.figures.residuals import quantile_residual_plot
from deepfid.formula.column_model import ColumnModel
from deepfid.models.model import Model
from deepfid.results import bands
from deepfid.results.plots import distributions

FEWEST_COUNTS = 5  # fewer have no frequencies or residuals to speak of
_MOST_BINS = 30
_FAR_COUNT = 0.99  # the share of new counts that the axis reaches
_MOST_DRAWS = 4000  # more would not move a band by a pixel
_NO_SHAPE = "Limits alone show no shape, so no fit is drawn."


class ColumnPlots:
    """`theta` (N, p) are the draws. `note` goes under each band."""

    def __init__(
        self, model: Model, theta: np.ndarray, observed: np.ndarray, seed: int, level: float, note: str
    ) -> None:
        self.model, self.theta, self.observed, self.ends = model, theta, observed, as_ends(observed)
        self.seed, self.level, self.note = seed, level, note
        self.family = model if isinstance(model, ColumnModel) else None
        self.counts = self.family is not None and self.family.family.discrete
        self.lifetimes = self.family is not None and self.family.family.is_lifetime
        self.trials = np.array(self.family.trials if self.family and self.family.trials else [1.0])
        self.alike = (
            not np.ptp(self.trials)
            if self.family
            else bool(model.structure.exchangeable or model.exchangeable)
        )
        self.name = self.family.column if self.family else "observed"

    def fit(self) -> Figure:
        if self.alike and self.observed.ndim == 2:
            return self.distribution()
        if self.alike and self.counts:
            return self._frequencies()
        return self.distribution() if self.lifetimes else self._predictive()

    def distribution(self) -> Figure:
        if not self.alike:
            raise InputError("The observations do not share one distribution.", "Use plot_residuals().")
        support = self.family.family.support if self.family else Support.ANY
        survival, logarithmic, places = distributions.places(self.ends, support)
        scene = Cumulative(self.name, [], survival, logarithmic, note=self.note)
        if self.family:
            values = [
                value[:, :1]
                for value in self._values(bands.thinned(self.theta[:_MOST_DRAWS], len(self.trials)))
            ]
            fitted = distributions.share_below(self.family.family, values, places, self.level)
        else:
            simulated = np.sort(self._simulated()[2])
            shares = np.array([row.searchsorted(places, "right") / len(row) for row in simulated])
            fitted = distributions.band_of(shares, places, self.level)
            scene = scene._replace(band="prediction: a new data set")
        # A range of counts holds its ends, and a range of values leaves them out.
        ends = self.ends + np.outer(self.counts * (self.ends[:, 0] < self.ends[:, 1]), [-0.5, 0.5])
        if len(self.model.names) > 1 and np.isinf(self.ends).all(0).any():
            blank = np.full(len(places), np.nan)
            fitted, scene = Band(places, blank, blank, blank), scene._replace(note=_NO_SHAPE)
        return cumulative_plot(scene._replace(samples=[FittedSample("", ends, fitted)]), self.level)

    def residuals(self) -> Figure:
        if self.family:
            scores = bands.scores(
                self.family.family,
                self._values(bands.thinned(self.theta, len(self.trials))),
                self.observed,
                self.seed,
            )
        else:
            middle = torch.from_numpy(np.median(self.theta, 0, keepdims=True))
            with torch.no_grad():
                drawn_scores = residual_scores(self.model, torch.tensor(self.observed), middle)
            if drawn_scores is None or drawn_scores.shape[1] != len(self.ends):
                raise InputError("The noise of this model does not follow from its data.", "Use plot().")
            scores = drawn_scores[0].numpy()
        along = None if self.alike else ("observation", np.arange(1.0, len(scores) + 1), False)
        return quantile_residual_plot(scores, np.isinf(self.ends).any(1), self.level, along)

    def for_report(self) -> dict[str, Figure]:
        """With the residuals, unless the picture of the fit is itself a quantile plot."""
        figures = {"The data with the fit": self.fit()}
        other = self.counts or self.observed.ndim == 2 or self.lifetimes
        if self.family and other and np.isfinite(self.ends).all(1).sum() >= FEWEST_COUNTS:
            figures["The residuals"] = self.residuals()
        return figures

    def _values(self, theta: np.ndarray) -> list[torch.Tensor]:
        """The family's, each (N, 1) or (N, m)."""
        assert self.family is not None
        columns = torch.from_numpy(theta).split(1, 1)
        values = self.family.values(columns[0][:0, 0], self.family.named(columns))
        return [value.expand(len(theta), value.shape[-1]) for value in values]

    def _simulated(self) -> tuple[str, np.ndarray, np.ndarray]:
        """An axis, each observation's place on it, and new data sets with no limits."""
        rng = stream(self.seed, "predictive")
        return bands.predictive(self.model, self.theta, rng)

    def _predictive(self) -> Figure:
        name, across, simulated = self._simulated()
        ends = self.ends
        if self.observed.ndim == 1:
            ends = as_ends(self.model.arrange(torch.tensor(self.observed)).numpy())
        response = self.name + ", share" * bool(np.ptp(self.trials))
        return predictive_plot(
            name, across, ends / self.trials[:, None], simulated / self.trials, self.level, response
        )

    def _frequencies(self) -> Figure:
        simulated, counts = self._simulated()[2], self.observed
        simulated = simulated[np.isfinite(simulated).all(1)]
        low, high = np.quantile(simulated, [1 - _FAR_COUNT, _FAR_COUNT], method="nearest")
        low, high = min(low, counts.min()), max(high, counts.max(), low + 1)
        width = math.ceil((high - low + 1) / _MOST_BINS)
        edges = np.arange(low, high + width + 1, width) - 0.5
        places = edges[:-1] + width / 2
        frequencies = np.array([np.histogram(row, edges)[0] for row in simulated])
        if len(counts) < FEWEST_COUNTS:
            return probability_plot(self.name, counts, places, frequencies.mean(0) / len(counts))
        band = distributions.band_of(frequencies, places, self.level)._replace(median=frequencies.mean(0))
        return frequency_plot(self.name, np.histogram(counts, edges)[0], band, width, self.level)
