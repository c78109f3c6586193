"""Fitted distribution functions, as the bands that the figures take."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.base.quantiles import quantiles, tails
from deepfid.families.family import Family
from deepfid.families.support import Support
from deepfid.figures import style
from deepfid.figures.bands import Band

_PLACES = 120  # enough for a smooth curve
_MARGIN = 0.08  # of the data's range, shown beyond it
_LOG_SKEW = 8  # the largest value over the median, past which a linear axis squeezes the bulk into a corner


def places(ends: np.ndarray, support: Support) -> tuple[bool, bool, np.ndarray]:
    """Whether to draw the share that survives, whether on a logarithmic axis, and places on that axis."""
    positive, values = support is Support.POSITIVE, ends[np.isfinite(ends)]
    undetected = np.isinf(ends[:, 0]).any()
    survival = not undetected and (positive or np.isinf(ends[:, 1]).any())
    if positive and values.max() > 0:
        least, most = values[values > 0].min(), values.max()
        if most > style.LOG_RATIO * least and (undetected or most > _LOG_SKEW * np.median(values)):
            margin = (most / least) ** _MARGIN
            return survival, True, np.geomspace(least / margin, most * margin, _PLACES)
    margin = _MARGIN * (np.ptp(values) or abs(values[0]) or 1)
    grid = np.linspace(0 if positive else values.min() - margin, values.max() + margin, _PLACES)
    return survival, False, grid.clip(*support.ends) if support is Support.PROPORTION else grid


def share_below(family: Family, values: Sequence[Tensor], at: np.ndarray, level: float) -> Band:
    """The mean over the rows of their distribution functions, for the family's `values`, each (N, rows)."""
    x = torch.from_numpy(at)[:, None, None]
    shares = family.log_cdf(x.floor() if family.discrete else x, *family.link(*values)).exp().mean(2)
    return band_of(shares.T.numpy(), at, level)


def band_of(draws: np.ndarray, at: np.ndarray, level: float) -> Band:
    """From `draws` (N, places)."""
    return Band(at, *quantiles(draws, [0.5, *tails(level)]))
