"""A search for another solution: a peak of the fiducial density that the draws did not visit.

It tries relabelled and mirrored copies of the estimate, and short fits from scattered starts. It can miss
one.
"""

import math

import torch
from torch import Tensor

from deepfid.base.doubts import Doubt
from deepfid.base.seeds import stream
from deepfid.generator.model import Model
from deepfid.solve.density import log_density
from deepfid.solve.linalg import diagonal
from deepfid.solve.median_fit import fit_typical
from deepfid.solve.peak import Peak, find_peak
from deepfid.solve.relabel import copies

REAL_MASS = 0.05
STARTS = 24
STEPS = 14
# Observations times parameters times points tried.
WORK = 2_000_000


def other_solution(model: Model, observed: Tensor, theta: Tensor) -> Doubt | None:
    points = max(WORK // (model.size ** (1 if model.traits.diagonal else 2) * len(model.names)), 4)

    def heights(at: Tensor) -> Tensor:
        return log_density(model, observed.expand(len(at), -1), at)

    own = heights(theta[: min(points, 50)])
    best, low, high = theta[own.argmax()], theta.amin(0), theta.amax(0)
    if not own.max().isfinite():
        return None

    def elsewhere(at: Tensor) -> Tensor:
        return ((at < low) | (at > high)).any(1) & model.space.contains(at)

    twins = copies(best)
    twins = twins[elsewhere(twins)][:points]
    starts = _starts(model, best, twins, max(min(STARTS, points // 40), 1))
    candidates = torch.cat([twins, fit_typical(model, observed.expand(len(starts), -1), starts, STEPS)[0]])
    candidates = candidates[elsewhere(candidates)]
    if not len(candidates):
        return None
    top = heights(candidates).topk(min(3, len(candidates)))
    candidates = candidates[top.indices[top.values > own.max() - 8 - len(best)]]
    if not len(candidates):
        return None
    peaks = find_peak(
        model, observed.expand(len(candidates) + 1, -1), torch.cat([best[None], candidates]), STEPS
    )
    found, masses = model.space.from_free(peaks.centre)[1:], _log_masses(peaks)
    odds = (masses[1:] - masses[0]).where(elsewhere(found), -math.inf).nan_to_num(-math.inf)
    share = float(odds.max().sigmoid())
    if share < REAL_MASS:
        return None
    weight = "fits the data far better" if share > 0.95 else f"holds about {share:.0%} of their combined mass"
    return Doubt(
        "other-solution",
        f"Another solution, near {model.space.describe(found[odds.argmax()])}, "
        f"{weight}. The intervals leave it out.",
        "If it only relabels or mirrors this one, bounds will rule it out. Otherwise fit from there too.",
    )


def _starts(model: Model, best: Tensor, twins: Tensor, count: int) -> Tensor:
    shifts = torch.from_numpy(stream(0, "other starts").standard_normal((count, len(best))))
    widths = torch.linspace(0.1, 1.5, count, dtype=torch.float64)[:, None]
    scattered = model.space.scatter(best.expand_as(shifts), widths * shifts)
    return torch.cat([twins[: count // 2], scattered[:: 2 if len(twins) >= count // 2 else 1]])


def _log_masses(peaks: Peak) -> Tensor:
    """Laplace's approximation."""
    return peaks.height + diagonal(peaks.root).abs().log().sum(1)
