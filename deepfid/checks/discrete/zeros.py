"""Extra zeros, told from overdispersion, which makes zeros too.

The fitted counts are given a chance of an extra zero, a dispersion, or both, to compare the likelihoods.
The curve keeps its shape and may only shift, so no test has more than its level.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepfid.checks.scores import Residuals
from deepfid.checks.thresholds import Thresholds
from deepfid.families.family import Family
from deepfid.families.table import OVERDISPERSED
from deepfid.families.wrappers.zeros import ExtraZeros
from deepfid.formula.curve_noise import takes
from deepfid.models.family_model import FamilyModel

# The z of the number of zeros that is worth a test. A fitted dispersion has taken up most of an excess.
LEAST_SCORE, LEAST_BESIDE_DISPERSION = 1.5, 0.5
LEAST_SHARE = 0.02  # of the rows; a smaller excess does little harm
NEEDED = 1.35  # a gain in log likelihood that is significant at 5%, for a parameter on its bound
MOST_ROWS = 5000  # enough to see any excess that matters
TOLERANCE, EVALUATIONS = 0.01, 400  # of each search
ZEROS = "--zeros p0 adds a chance of an extra zero."


def extra_zeros(fit: Residuals, thresholds: Thresholds) -> tuple[str, str] | None:
    """What is wrong and its remedy, in words, if there are more zeros than a dispersion would explain."""
    model, x = fit.model, fit.observed
    if not (isinstance(model, FamilyModel) and x.ndim == 1 and takes(model.family, "zeros")):
        return None
    if isinstance(family := model.family, ExtraZeros) or not (x == 0).any() or x.max() <= 1:
        return None
    arguments = [part.expand(1, len(x))[0] for part in fit.arguments(fit.theta.median(0).values[None])]
    chances, seen = family.log_density(0 * x, *arguments).exp(), int((x == 0).sum())
    excess, deviation = seen - float(chances.sum()), math.sqrt((chances * (1 - chances)).sum())
    least_score = LEAST_SCORE if family.parameter is None else LEAST_BESIDE_DISPERSION
    if not excess > thresholds.least_effect * max(least_score * deviation, LEAST_SHARE * len(x)):
        return None
    x, *arguments = (part[:: math.ceil(len(x) / MOST_ROWS)] for part in (x, *arguments))
    with_zeros = _highest(family, True, x, arguments)
    if (
        with_zeros - _highest(family, False, x, arguments)
        < torch.special.ndtri(x.new_tensor(thresholds.level)) ** 2 / 2
    ):
        return None
    fault, wider = (
        f"there are {seen:,} zeros where the fit expects {chances.sum():,.1f}",
        OVERDISPERSED.get(family.name),
    )
    if wider is None:
        return fault, f"The dispersion does not explain them: {ZEROS}"
    with_spread, with_both = (_highest(wider, zeros, x, arguments) for zeros in (False, True))
    if min(with_both - with_spread, with_both - with_zeros) > NEEDED:
        return fault, f"{ZEROS} The other counts are overdispersed too, which {wider.name} allows for."
    if with_zeros > with_spread:
        return fault, f"They look like extra zeros, more than overdispersion: {ZEROS}"
    return fault, family.overdispersion_remedy


def _highest(family: Family, has_zeros: bool, x: Tensor, arguments: Sequence[Tensor]) -> float:
    """The log likelihood, at its best over a shift of the location, any dispersion and any extra zeros."""
    from scipy.optimize import minimize

    location, trials = arguments[0], arguments[1 : 1 + family.has_trials]
    start = np.array([0.0, *[-1.0] * (family.parameter is not None), *[-1.0] * has_zeros])
    law = ExtraZeros(family) if has_zeros else family

    def minus_log(point: np.ndarray) -> float:
        shift, *others = torch.tensor(point)
        others[-1:] = [others[-1].sigmoid()] if has_zeros else others[-1:]
        return -float(law.log_density(x, location + shift, *trials, *others).sum().nan_to_num(-math.inf))

    simplex = np.vstack([start, start + np.eye(len(start))])
    options = {"initial_simplex": simplex, "fatol": TOLERANCE, "xatol": math.inf, "maxfev": EVALUATIONS}
    return -minimize(minus_log, start, method="Nelder-Mead", options=options).fun
