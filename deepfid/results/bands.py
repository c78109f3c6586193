"""Quick pointwise bands from the draws alone, for figures and residuals. Those for tables are in `limits/`.

A confidence band holds the true curve at a point: quantiles, over the draws, of the curve there.
A prediction band holds a new observation: quantiles of the curve plus fresh noise. For a straight
line with normal noise both are exactly the classical t intervals.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from deepfid.base.progress import progress_bar
from deepfid.base.quantiles import quantiles, tails
from deepfid.base.seeds import stream
from deepfid.families.family import Family
from deepfid.formula.curve import Curve
from deepfid.likelihood.stated.rows import row_scores
from deepfid.models.noise import Noise

# Values held at once, whatever the numbers of rows and draws.
_VALUES = 4_000_000
# Few draws are each used with several noise values, for the sake of the band's ends.
_PREDICTIONS = 12_000

Draws = tuple[np.ndarray, Tensor | None, pd.DataFrame]  # theta, u and the rows, as `Curve.values` takes them
DrawsFor = Callable[[pd.DataFrame, Any, Any], Draws]  # from points, their `group`, and its default


def band(
    values_at: Callable[[np.ndarray, pd.DataFrame], Tensor],
    theta: np.ndarray,
    points: pd.DataFrame,
    level: float,
) -> pd.DataFrame:
    """Median and interval, at each row of `points`, of `values_at(theta, points)`: (draws, rows)."""
    probabilities = 0.5, *tails(level)
    step = max(1, _VALUES // max(len(theta), _PREDICTIONS))
    table = np.empty((len(points), 3))
    with progress_bar(len(points), "band") as bar:
        for first in range(0, len(points), step):
            values = values_at(theta, points.iloc[first : first + step]).numpy()
            table[first : first + step] = quantiles(values, probabilities).T
            bar.update(values.shape[1])
    return pd.DataFrame(table, points.index, ["median", "lower", "upper"])


def prediction(
    curve: Curve,
    theta: np.ndarray,
    u: Tensor | None,
    points: pd.DataFrame,
    level: float,
    rng: np.random.Generator,
    least: int = _PREDICTIONS,
) -> pd.DataFrame:
    """The band of the curve plus noise, with random effects `u`. Successes are given as a share.

    The noise takes its evenly spaced quantiles in random order, and is the same at every point. That is
    harmless to a pointwise band, makes it smooth, and frees each point from which others are asked for.
    """
    copies = math.ceil(least / len(theta))
    shares = torch.from_numpy((rng.permutation(copies * len(theta)) + 0.5) / (copies * len(theta)))
    z = Noise(curve.noise_spec.family.noise(1)).from_normal(torch.special.ndtri(shares)[:, None])

    def observe(theta: np.ndarray, rows: pd.DataFrame) -> Tensor:
        values = curve.values(theta, rows, u)
        simulated = curve.noise_spec.family.generate(z.reshape(copies, -1, 1), *values)
        return (simulated / values[1] if curve.noise_spec.family.has_trials else simulated).flatten(0, 1)

    return band(observe, theta, points, level)


def cdf(family: Family, values: Sequence[Tensor], x: np.ndarray) -> np.ndarray:
    """(N, len(x)): the rows' mean distribution function, for the family's `values`, each (N, rows)."""
    points = torch.from_numpy(np.floor(x) if family.discrete else x)[:, None, None]
    return family.log_cdf(points, *family.link(*values)).exp().mean(2).T.numpy()


def scores(family: Family, values: Sequence[Tensor], observed: np.ndarray, seed: int) -> np.ndarray:
    """Quantile residuals (m,), at the medians of the family's `values`, which each have a row for a draw."""
    # Torch's median can give NaN along an expanded axis, as that of known trials is.
    arguments = family.link(
        *(torch.from_numpy(np.median(value.numpy(), 0, keepdims=True)) for value in values)
    )
    return row_scores(family, torch.tensor(observed)[None], arguments, stream(seed, "residuals"))[0].numpy()


def thinned(theta: Any, rows: int) -> Any:
    """Evenly spaced draws, few enough to evaluate at every row of a large table."""
    return theta[:: math.ceil(len(theta) / max(50, _VALUES // rows))]
