"""Observed against expected failures. Tests of all rows' residuals miss a misfit among a few failures.

Under the model, each row's cumulative hazard H = -log P(X > x) is a unit exponential lifetime, censored where
the row is. The failures that are expected up to h are then the total time on test, sum(min(H, h)). That is
cut into windows that expect equally many, and their counts get a likelihood-ratio test.
Values below a detection limit are the mirror image.
"""

import numpy as np
import torch
from torch import Tensor
from torch.special import gammaincc, log_ndtr, xlogy

from deepfid.base.seeds import stream
from deepfid.checks.scores import JUDGED, Residuals
from deepfid.checks.thresholds import Thresholds
from deepfid.families.censoring import shown_at
from deepfid.likelihood.interface import Likelihood
from deepfid.likelihood.probed.searched import SearchedIntervals
from deepfid.likelihood.stated.independent import FamilyLikelihood
from deepfid.likelihood.stated.latent import LatentEffects

FEWEST_FAILURES, PER_WINDOW = 9, 3  # with fewer, the counts are far from chi-square
MOST_WINDOWS = 8  # finer ones would take the rounding of the times for misfit
LEAST_DEVIANCE = 0.05  # for each failure: that of counts which are off by a fifth
LARGEST_HAZARD = 700.0  # stands for an impossible value, which the test for outliers names


def failure_counts(fit: Residuals, thresholds: Thresholds) -> list[str]:
    """What is wrong, in words, with the censored data (m, 2), if anything is."""
    observed = fit.observed
    below, above = observed.isinf().unbind(1)
    mirrored = bool(below.sum() > above.sum())
    seen = ~(below if mirrored else above)
    if seen.all() or (failures := int(seen.sum())) < FEWEST_FAILURES:
        return []
    hazards = _cumulative_hazards(fit, seen, mirrored)
    if hazards is None or not len(hazards):
        return []
    count = min(failures // PER_WINDOW, MOST_WINDOWS)
    windows = _windows(hazards, count)[:, seen]
    counts, expected = torch.nn.functional.one_hot(windows, count).sum(1).double(), failures / count
    deviance, typical = (2 * xlogy(counts, counts / expected).sum(1)).median(0)
    p_value = gammaincc(deviance.new_tensor((count - 1) / 2), deviance / 2)
    if not (p_value < thresholds.level and deviance > thresholds.least_effect * LEAST_DEVIANCE * failures):
        return []
    fullest = windows[typical] == counts[typical].argmax()
    values = shown_at(observed[seen][fullest].numpy())
    span = " to ".join(dict.fromkeys(f"{end:.4g}" for end in (values.min(), values.max())))
    return [
        f"the {'detected values' if mirrored else 'failures'} do not fall where the fit expects them: of "
        f"{count} windows that expect {expected:.3g} each, one holds {len(values)} (at {span}) and another "
        f"{int(counts[typical].min())}"
    ]


def _windows(hazards: Tensor, count: int) -> Tensor:
    """(N, m): the window in which each row ends."""
    ordered, order = hazards.sort(1)
    still_at_risk = torch.arange(hazards.shape[1] - 1, -1, -1)
    time_on_test = ordered.cumsum(1) + ordered * still_at_risk
    windows = (count * time_on_test / time_on_test[:, -1:]).nan_to_num(0).long().clamp(0, count - 1)
    return torch.empty_like(windows).scatter_(1, order, windows)


def _cumulative_hazards(fit: Residuals, seen: Tensor, mirrored: bool) -> Tensor | None:
    """(N, m): at a survivor's censoring limit, and for a failure at a random point in its interval."""
    rng, theta = stream(0, "survivors"), fit.theta[: JUDGED.items(fit.model.size)]
    intervals = fit.observed if fit.model.structure.discrete else _untied(fit.observed)
    if (tails := _log_tails(fit.likelihood, intervals.expand(len(theta), -1, -1), theta, rng)) is None:
        return None
    before, after = (tail.exp() for tail in (tails[::-1] if mirrored else tails))
    inside = (1 - before - after).clamp_min(0)
    share = torch.from_numpy(rng.random(inside.shape)).where(seen, 1.0)
    hazards = -(after + share * inside).log()
    return hazards[~hazards.isnan().any(1)].clamp(0, LARGEST_HAZARD)


def _untied(observed: Tensor) -> Tensor:
    """Exact values that repeat were rounded, so each becomes an interval as wide as the least step."""
    exact = observed[:, 0] == observed[:, 1]
    distinct = observed[exact, 0].unique()
    if not 1 < len(distinct) < exact.sum():
        return observed
    values = observed[:, 0].where(exact, 0.0)
    half = distinct.diff().min().minimum(values.abs()) / 2  # none crosses zero, where lifetimes begin
    return observed + torch.stack([-half, half], 1)


def _log_tails(
    likelihood: Likelihood | None, data: Tensor, theta: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Tensor] | None:
    """The log chances (N, m) below and above each interval, with any random effects drawn."""
    if isinstance(likelihood, SearchedIntervals):
        low, high = likelihood.ends(data, theta)[0]
        return log_ndtr(low), log_ndtr(-high)
    if isinstance(likelihood, FamilyLikelihood):
        arguments = likelihood.model.arguments(theta.split(1, 1))
    elif isinstance(likelihood, LatentEffects):
        arguments = tuple(likelihood.effects.arguments(likelihood.draw_effects(data, theta, rng)[0], theta))
    else:
        return None
    family, (lower, upper) = likelihood.family, data.unbind(2)
    return family.log_cdf(family.before(lower), *arguments), family.log_sf(upper, *arguments)
