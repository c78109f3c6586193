"""The screen: which fiducial intervals are in doubt, judged at their ends with no simulation.

r* gives the frequentist tail at an end, and the same form with Laplace's q gives the fiducial one. The two
are equal where fiducial intervals are exact, so their gap measures the error of an end, free of Monte Carlo
error.
"""

import math

import numpy as np
import torch
from torch import Tensor

from deepfid.intervals.asymptotic.modified_root import ModifiedRoot
from deepfid.intervals.confidence import NORMAL
from deepfid.intervals.observed import Observed
from deepfid.intervals.roots import signed_root
from deepfid.likelihood.maximum import Constraint

TAIL = 0.05  # the ends of the 90% interval are judged
GAP = 0.08  # in normal scores: a 5% tail would be below 4.2% or above 5.9%
STRAY = 0.15  # of r* from the end's own score; this sees bounds and far mass, which the gap cannot
STRAY_ERRORS = 3.0  # Monte Carlo errors of an end that are allowed on top of that
LOPSIDED = 0.15  # of the draws; a skewed but linear quantity stays well under this


def screen(
    observed: Observed, root: ModifiedRoot | None, rows: Tensor, which: Tensor, effective: Tensor
) -> Tensor:
    """(N,): whether the interval of quantity `which[i]` in data set `rows[i]` is in doubt.

    `effective` (N,) is what the draws are worth. With no `root`, r itself stands for r*.
    """
    starts = observed.draws_at(rows, which, torch.tensor([TAIL, 1 - TAIL])).flatten(0, 1)
    rows, which = rows.repeat_interleave(2), which.repeat_interleave(2)
    constraint = Constraint(observed.quantities, which, observed.quantities(starts, which))
    if root is None:
        frequentist = signed_root(
            constraint, observed.constrained(rows, constraint, starts), observed.mle.only(rows)
        )
        fiducial = torch.full_like(frequentist, math.inf)
    else:
        roots = root.at(rows, constraint, starts)
        frequentist, fiducial = roots.modified, roots.fiducial
    frequentist, fiducial, nominal = frequentist.view(-1, 2), fiducial.view(-1, 2), NORMAL.inv_cdf(1 - TAIL)
    error = ((TAIL * (1 - TAIL) / effective).sqrt() / NORMAL.pdf(nominal))[:, None]
    stray = (frequentist - torch.tensor([nominal, -nominal])).abs()
    # Where the fiducial tail has no closed form, the draws' own end must stand in for it.
    gap = (frequentist - fiducial).abs().where(fiducial != math.inf, stray - error)
    return ~((gap < GAP) & (stray < STRAY + STRAY_ERRORS * error)).all(1)


def lopsided(values: np.ndarray, central: np.ndarray) -> np.ndarray:
    """The screen where there is no smooth likelihood, for draws (..., S) and their value at the median theta.

    It sees curved quantities only: most draws of a sum of squares lie above that value, as above the truth.
    """
    sides = (values > central[..., None]).mean(-1) - (values < central[..., None]).mean(-1)
    return np.abs(sides) / 2 > LOPSIDED + 2 / math.sqrt(values.shape[-1])
