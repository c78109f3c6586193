"""Calibration in a coverage study: an interval holds the truth if the confidence there is not in a tail.

So one trial value, the truth, serves. If r is a pivot, the observed r is as likely to take any of the B + 1
places among the simulated ones, and a tail of 5% is then exactly 5% for B = 199.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.calibration.bootstrap import MOST_FAILED, TIE
from deepfid.calibration.roots import Observed, signed_root, simulate_roots
from deepfid.solve.likelihood.maximum import Hold, project

INSIDE = 1e-6  # in standard errors: a truth on a bound is tried this far inside it


class AtTruth(NamedTuple):
    confidence: Tensor  # (N,); NaN where too many refits failed
    roots: Tensor  # (N,): the observed r
    failed: Tensor  # (N,): the number of refits that failed


@torch.no_grad()
def confidence_at(
    observed: Observed, rows: Tensor, which: Tensor, truth: Tensor, count: int, rng: np.random.Generator
) -> AtTruth:
    """For quantity `which[i]` of data set `rows[i]`, at its value under the parameters `truth` (p,)."""
    space, quantities, unit = observed.space, observed.quantities, observed.unit[rows]
    start = truth.clamp(space.lower + INSIDE * unit, space.upper - INSIDE * unit)
    hold, top = Hold(quantities, which, quantities(start, which)), observed.top.only(rows)
    # A real fit starts from its draws. The truth is a second start, in place of the profile's continuation.
    values = quantities.table(observed.draws.flatten(0, 1)).unflatten(0, observed.draws.shape[:2])
    nearest = (values[rows, :, which] - hold.value[:, None]).abs().nan_to_num(torch.inf).argmin(1)
    drawn = project(hold, observed.draws[rows, nearest], top.information, unit, space)
    held = observed.held(rows, hold, drawn.where(drawn.isfinite(), start))
    held = held.or_better(torch.arange(len(rows)), observed.held(rows, hold, start))
    roots, unit = signed_root(hold, held, top), observed.unit_at(rows, held.theta)
    simulated, failed = simulate_roots(observed.likelihood, hold, held.theta, unit, count, rng, shared=False)
    excess = simulated - roots[:, None]
    above = (excess > TIE / 2).sum(1).double() + (excess.abs() <= TIE / 2).sum(1) / 2
    confidence = (above + 0.5) / (excess.isfinite().sum(1) + 1)
    usable = roots.isfinite() & (failed.sum(1) <= MOST_FAILED * count)
    return AtTruth(confidence.where(usable, torch.nan), roots, failed.sum(1))
