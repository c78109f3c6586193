"""Whether the curve moves all the cuts between grades alike: a score test of parallel slopes.

Against it, each cut moves in its own way along each direction in which the parameters move the curve
(Peterson and Harrell, 1990). The information is the expected one.
"""

import torch
from torch import Tensor
from torch.special import gammaincc

from deepfid.checks.scores import Residuals
from deepfid.checks.thresholds import Thresholds
from deepfid.families.family import Family
from deepfid.formula.curve import CurveModel
from deepfid.formula.grouping import term_names

FEWEST = 5  # rows on each side of a cut, for each direction; with fewer the test rejects too often
LEAST_EXCESS = 0.02  # of the statistic over its mean, for each row; a smaller departure does little harm
STEP = 1e-3  # of a parameter's draws' spread
RANK = 1e-8  # an eigenvalue that is a smaller share of the largest is rounding
MOST_VALUES = 20_000_000  # in the design of the test
REMEDY = "Fit a binomial model for each cut, to see how the effects differ among them."


def unequal_slopes(fit: Residuals, thresholds: Thresholds) -> tuple[str, str] | None:
    """What is wrong and its remedy, in words, if the slopes are not parallel."""
    model, x = fit.model, fit.observed
    if not (isinstance(model, CurveModel) and len(cuts := model.family.cuts) > 1):
        return None
    theta = fit.theta.median(0).values[None]
    directions = _directions(model, theta, fit.theta.std(0))
    below = x.long().bincount(minlength=len(cuts) + 1).cumsum(0)[:-1]
    tested = (below.minimum(len(x) - below) >= FEWEST * directions.shape[1]).nonzero()[:, 0]
    if len(tested) < 2 or not 0 < directions.numel() * len(tested) ** 2 <= MOST_VALUES:
        return None
    score, information = _by_cut(
        model.family, x, [part.expand(1, len(x))[0] for part in fit.arguments(theta)]
    )

    def statistic(moves: Tensor) -> tuple[float, int]:
        """With its rank, for a constant in each cut, and each of `moves` (k, cuts) along each direction."""
        constants = torch.eye(len(cuts), dtype=x.dtype).expand(len(x), -1, -1)
        design = torch.cat([constants, (directions[:, :, None, None] * moves).flatten(1, 2)], 1)
        values, vectors = torch.linalg.eigh(torch.einsum("mia,mja->ij", design @ information, design))
        kept = values > RANK * values.max()
        scores = torch.einsum("mia,ma->i", design, score) @ vectors
        return float((scores**2 / values)[kept].sum()), int(kept.sum())

    together = x.new_ones(1, len(cuts))
    null, free = map(statistic, (together, torch.cat([together, together[0].diag()[tested[1:]]])))
    chi_square, df = free[0] - null[0], free[1] - null[1]
    if not (df and chi_square - df > thresholds.least_effect * LEAST_EXCESS * len(x)):
        return None
    if not gammaincc(*x.new_tensor([df / 2, chi_square / 2])) < thresholds.level:
        return None
    fault = "the slopes are not parallel, as the predictors move some cuts between grades more than others"
    return f"{fault} (chi-square {chi_square:.1f} on {df} df)", REMEDY


def _directions(model: CurveModel, theta: Tensor, spreads: Tensor) -> Tensor:
    """(m, k): an orthonormal basis of the curve's derivatives, less their means, with a mean square of 1."""
    apart = [*model.family.cuts, *term_names(model.data.terms)]
    steps = (STEP * spreads).diag()[[name not in apart for name in model.names]]
    locations = model.arguments(torch.cat([theta, theta + steps]).split(1, 1))[0].expand(-1, model.size)
    changes = (locations[1:] - locations[0]).nan_to_num(0, 0, 0).T
    basis, sizes, _ = torch.linalg.svd(changes - changes.mean(0), full_matrices=False)
    return basis[:, sizes > RANK**0.5 * sizes.sum()] * model.size**0.5


def _by_cut(family: Family, x: Tensor, arguments: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Each row's score (m, cuts) and expected information (m, cuts, cuts)."""
    grades = torch.arange(len(family.grades), dtype=x.dtype)[:, None].expand(-1, len(x))
    log, first, _ = family.density_derivatives(grades, *arguments)
    # Every argument is a difference from the first cut.
    scores = torch.stack([-sum(first[1:], first[0]), *first[1:]], 2).nan_to_num(0, 0, 0)
    information = torch.einsum("gm,gma,gmb->mab", log.exp(), scores, scores)
    return scores[x.long(), torch.arange(len(x))], information
