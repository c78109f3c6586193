"""Calibration in a coverage study: an interval holds the truth if the confidence there is not in a tail.

So one trial value, the truth, serves. If r is a pivot, the observed r is as likely to take any of the B + 1
places among the simulated ones, and a tail of 5% is then exactly 5% for B = 199. A fifth of the simulations
settle most data sets, and the rest are made only for those that may lie in a tail.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepfid.intervals.bootstrap import MOST_FAILED, TIE
from deepfid.intervals.observed import Observed
from deepfid.intervals.refitting import Refits
from deepfid.intervals.roots import signed_root, simulate_roots, with_visible_spreads
from deepfid.likelihood.maximum import Constraint, project

INSIDE = 1e-6  # in standard errors: a truth on a bound is tried this far inside it
FIRST_PART = 5  # B + 1 over this comes first; the 40 places of B = 199 then make every fifth level exact
MAY_BE_TAIL = 0.175  # of 39 simulations, a confidence below 5% shows as more than this once in 3,000


class AtTruth(NamedTuple):
    confidence: Tensor  # (N,); NaN where too many refits failed
    failed: Tensor  # (N,): the number of refits that failed
    refits: Tensor  # (N,)


@torch.no_grad()
def confidence_at(
    observed: Observed, rows: Tensor, which: Tensor, truth: Tensor, count: int, rng: np.random.Generator
) -> AtTruth:
    """For quantity `which[i]` of data set `rows[i]`, at its value under the parameters `truth` (p,)."""
    space, quantities, standard_error = observed.space, observed.quantities, observed.standard_error[rows]
    start = truth.clamp(space.lower + INSIDE * standard_error, space.upper - INSIDE * standard_error)
    constraint, mle = Constraint(quantities, which, quantities(start, which)), observed.mle.only(rows)
    # A real fit starts from its draws. The truth is a second start, in place of the profile's continuation.
    values = quantities.table(observed.draws.flatten(0, 1)).unflatten(0, observed.draws.shape[:2])
    nearest = (values[rows, :, which] - constraint.value[:, None]).abs().nan_to_num(torch.inf).argmin(1)
    drawn = project(constraint, observed.draws[rows, nearest], mle.information, standard_error, space)
    from_draw = observed.constrained(rows, constraint, drawn.where(drawn.isfinite(), start))
    fits = from_draw.or_better(torch.arange(len(rows)), observed.constrained(rows, constraint, start))
    roots = signed_root(constraint, fits, mle)
    standard_error = observed.standard_error_at(rows, fits.theta)
    held = Refits(observed.likelihood, observed.data[rows], standard_error, constraint)
    theta = with_visible_spreads(held, fits.theta)
    above, finite, failed, refits = torch.zeros(4, len(rows), dtype=torch.float64)
    undecided, first = torch.arange(len(rows)), (count + 1) // FIRST_PART - 1
    for simulations in (first, count - first):
        where = constraint.only(undecided), theta[undecided], standard_error[undecided]
        simulated = simulate_roots(observed.likelihood, *where, simulations, rng, shared=False)
        excess = simulated.roots - roots[undecided, None]
        above[undecided] += (excess > TIE / 2).sum(1) + (excess.abs() <= TIE / 2).sum(1) / 2
        finite[undecided] += excess.isfinite().sum(1)
        failed[undecided] += simulated.failed.sum(1)
        refits[undecided] += simulations
        confidence = (above + 0.5) / (finite + 1)
        undecided = (confidence.minimum(1 - confidence) < MAY_BE_TAIL).nonzero()[:, 0]
        if not len(undecided):
            break
    usable = roots.isfinite() & (failed <= MOST_FAILED * refits)
    return AtTruth(confidence.where(usable, torch.nan), failed.long(), refits.long())
