"""Probability plots of lifetimes. In every lifetime family, a curve is a factor of the time."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from deepfid.base.errors import InputError
from deepfid.families.family import Family
from deepfid.figures.distribution import Quantiles, lifetime_plot
from deepfid.models.noise import Noise
from deepfid.results import bands
from deepfid.results.plots.entry import Watched
from deepfid.results.plots.layout import Layout

MOST_LINES = 6
_FEWEST_LIVES = 4  # in a group on average, for a line of its own
_MOST_DRAWS = 1000  # more would not move a band by a pixel


def require_lifetimes(are_lifetimes: bool) -> None:
    if not are_lifetimes:
        cause = "A probability plot is for Weibull, exponential, lognormal or gamma lifetimes of one shape."
        raise InputError(cause, "Use plot_residuals().")


def quantiles_of(family: Family, values: Sequence[Tensor]) -> Quantiles:
    """For the family's `values`, each (N, 1)."""

    def quantiles(shares: np.ndarray) -> np.ndarray:
        scores = torch.special.ndtri(torch.from_numpy(shares)) * (1 if family.rising else -1)
        z = Noise(family.noise(len(shares))).from_normal(scores[None])
        return family.generate(z, *(value[:_MOST_DRAWS] for value in values)).numpy()

    return quantiles


def curve_probability(
    layout: Layout, draws_for: bands.DrawsFor, ends: np.ndarray, fitted: np.ndarray, level: float, note: str
) -> Figure:
    """A line for each of a few groups of like rows. Otherwise one, for the times over their fitted curve."""
    curve, family = layout.curve, layout.curve.noise_spec.family
    require_lifetimes(family.is_lifetime and not isinstance(curve.noise_spec.scale, str))

    def values_at(row: int) -> Sequence[Tensor]:
        theta, u, point = draws_for(layout.frame.iloc[[row]], None, "population")
        return curve.values(theta, point, u)

    entries = None if curve.data.entries is None else curve.data.entries.numpy()
    if layout.distinct(np.arange(len(ends))) <= max(min(MOST_LINES, len(ends) / _FEWEST_LIVES), 1):
        groups = layout.groups(layout.covariates)
        watched = Watched.of(ends, entries, groups.values())
        lines = {
            name: (watched.data(rows), quantiles_of(*watched.law(family, values_at(rows[0]))))
            for name, rows in groups.items()
        }
        return lifetime_plot(curve.response, lines, level, watched.noted(note))
    scale, *others = values_at(0)
    watched = Watched.of(ends / fitted[:, None], None if entries is None else entries / fitted, [slice(None)])
    line = watched.data(), quantiles_of(*watched.law(family, [torch.ones_like(scale), *others]))
    note = watched.noted(f"The band is for the shape alone. {note}")
    return lifetime_plot(f"{curve.response} / fitted curve", {"": line}, level, note)
