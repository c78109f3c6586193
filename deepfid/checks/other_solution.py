"""A search for another solution: a peak of the fiducial density that the draws did not visit.

It tries relabelled and mirrored copies of the estimate, and short fits from scattered starts, so may miss it.
A solution that makes the same data as this one is only its mirror image, and no cause for doubt.
"""

import math
from collections.abc import Mapping

import pandas as pd
import torch
from torch import Tensor

from deepfid.base.budget import Budget
from deepfid.base.doubts import Doubt
from deepfid.base.seeds import stream
from deepfid.formula.curve import CurveModel
from deepfid.formula.starts import Rival, describe_values
from deepfid.intervals.confidence import Calibrated
from deepfid.likelihood.locating.median_fit import fit_at_median_noise
from deepfid.likelihood.locating.peak import Peak, find_peak
from deepfid.likelihood.locating.relabel import copies
from deepfid.likelihood.probed.density import log_density
from deepfid.methods.sampler import Draws
from deepfid.models.model import Model
from deepfid.numerics.linalg import diagonal

REAL_MASS = 0.05  # as much as a 95% interval leaves out
STARTS = 24  # scattered fits: a search that every fit pays for must stay small
STEPS = 14  # of each fit: enough to tell where it is heading
POINTS = Budget(2_000_000, least=4)  # Jacobian values in all, so that large data sets get a smaller search
START_COST = 40  # points that one fit is reckoned to cost: a few for each step
TRIED_DRAWS = 50  # the best of this many draws lies near enough to the fit's peak
MAXIMISED = 3  # only the best candidates are taken to their peak, as that is the costly part
TOO_LOW = 8  # in log density, plus one for each parameter: a candidate further below the fit is dropped
SAME = 1.0  # two curves within this many noise scales, over all rows together, count as one solution
WIDTHS = (0.1, 1.5)  # of the scattered starts: from a close neighbour to several times the estimate
REMEDY = "Fit from there too, or rule it out with bounds if it makes no sense."


def other_solution(model: Model, observed: Tensor, theta: Tensor) -> Doubt | None:
    points = POINTS.items(model.size ** (1 if model.structure.diagonal else 2) * len(model.names))

    def log_densities(at: Tensor) -> Tensor:
        return log_density(model, observed.expand(len(at), -1), at)

    at_draws = log_densities(theta[: min(points, TRIED_DRAWS)])
    best, low, high = theta[at_draws.argmax()], theta.amin(0), theta.amax(0)
    if not at_draws.max().isfinite():
        return None

    def elsewhere(at: Tensor) -> Tensor:
        return ((at < low) | (at > high)).any(1) & model.space.contains(at)

    if isinstance(model, CurveModel) and model.solver_seconds:
        # A solver is slow at scattered values, so only what the search for starts has found is tried.
        relabelled, starts = theta[:0], _searched(model, best)
        if not len(starts := starts[elsewhere(starts)]):
            return None
    else:
        relabelled = copies(best)
        relabelled = relabelled[elsewhere(relabelled)][:points]
        relabelled = relabelled[~_same_data(model, relabelled, best)]
        starts = _starts(model, best, relabelled, Budget(points, most=STARTS).items(START_COST))
    starts = torch.cat([best[None], starts])
    fitted = fit_at_median_noise(model, observed.expand(len(starts), -1), starts, STEPS)[0]
    candidates = torch.cat([relabelled, fitted[~_same_data(model, fitted, fitted[0])]])
    candidates = candidates[elsewhere(candidates)]
    if not len(candidates):
        return None
    highest = log_densities(candidates).topk(min(MAXIMISED, len(candidates)))
    candidates = candidates[highest.indices[highest.values > at_draws.max() - TOO_LOW - len(best)]]
    if not len(candidates):
        return None
    starts = torch.cat([best[None], candidates])
    peaks = find_peak(model, observed.expand(len(starts), -1), starts, STEPS)
    solutions, masses = model.space.from_free(peaks.centre)[1:], _log_masses(peaks)
    other = elsewhere(solutions) & ~_same_data(model, solutions, model.space.from_free(peaks.centre[0]))
    odds = (masses[1:] - masses[0]).where(other, -math.inf).nan_to_num(-math.inf)
    share = float(odds.max().sigmoid())
    if share < REAL_MASS:
        return None
    far_better = share > 1 - REAL_MASS
    weight = "fits the data far better" if far_better else f"holds about {share:.0%} of their combined mass"
    return _doubt(model.space.describe(solutions[odds.argmax()]), weight)


def rival_doubts(rivals: list[Rival], samples: pd.DataFrame) -> list[Doubt]:
    """A doubt about the first of the rivals that lies beyond the draws."""
    for values, is_better in rivals:
        if any(not samples[name].min() <= value <= samples[name].max() for name, value in values.items()):
            weight = "fits the data better" if is_better else "fits the data nearly as well"
            return [_doubt(describe_values(values), weight)]
    return []


def higher_peak_doubts(calibrated: Mapping[str, Calibrated], draws: Draws, level: float) -> list[Doubt]:
    """A doubt if a parameter's profile reached a higher peak, and took its interval away from the draws."""
    estimates = draws.diagnostics.get("maximum_likelihood") or {}
    for (name, mle), drawn in zip(estimates.items(), draws.values.T, strict=False):
        if (curve := calibrated.get(name)) is None or not drawn.min() < mle < drawn.max():
            continue
        low, high = curve.interval(level)
        # `mle` was climbed to from the draws. The curve's estimate is the highest point of its profile.
        if not (drawn.min() <= curve.estimate <= drawn.max() or low <= mle <= high):
            message = (
                f"Another solution, near {name} = {curve.estimate:.6g}, fits the data better. The interval "
                f"of {name} describes that one, but the draws do not, and other intervals may not."
            )
            return [Doubt("other-solution", message, REMEDY)]
    return []


def _doubt(values: str, weight: str) -> Doubt:
    message = f"Another solution, near {values}, {weight}. The intervals leave it out."
    return Doubt("other-solution", message, REMEDY)


def _same_data(model: Model, others: Tensor, theta: Tensor) -> Tensor:
    """Which of `others` (N, p) give theta's curve, and noise of its size with either sign."""
    both, median = torch.cat([theta[None], others]), model.noise.median
    curves = model.run(median.expand(len(both), -1), both)
    noise = model.run(model.noise.at_score(1).expand(len(both), -1), both) - curves
    mirrored = (model.run(model.noise.at_score(-1)[None], theta[None]) - curves[:1]).abs()
    spread = noise[:1].abs()
    shift = ((curves[1:] - curves[:1]) / spread).norm(dim=1)
    stretch = ((noise[1:].abs() - spread.where(noise[1:] * noise[:1] > 0, mirrored)) / spread).norm(dim=1)
    return shift.maximum(stretch) < SAME


def _searched(model: CurveModel, best: Tensor) -> Tensor:
    """(N, p): the other optima, with the noise of the best point."""
    pairs = [(name.partition("[")[0], value) for name, value in zip(model.names, best.tolist(), strict=True)]
    rows = [[optimum.get(*pair) for pair in pairs] for optimum in model.other_optima]
    return best.new_tensor(rows).reshape(-1, len(best))


def _starts(model: Model, best: Tensor, relabelled: Tensor, count: int) -> Tensor:
    shifts = torch.from_numpy(stream(0, "other starts").standard_normal((count, len(best))))
    widths = torch.linspace(*WIDTHS, count, dtype=torch.float64)[:, None]
    scattered = model.space.perturb(best.expand_as(shifts), widths * shifts)
    return torch.cat([relabelled[: count // 2], scattered[:: 2 if len(relabelled) >= count // 2 else 1]])


def _log_masses(peaks: Peak) -> Tensor:
    """The log mass around each peak, by Laplace's approximation."""
    return peaks.log_density + diagonal(peaks.root).abs().log().sum(1)
