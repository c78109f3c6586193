"""Tolerance limits, which hold a share of all values: confidence limits for quantiles of their distribution.

Two limits stand at the quantiles that leave equal shares outside. They have one confidence, at which they
hold the content under the stated share of the draws.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from deepfid.families.support import Support
from deepfid.intervals.joint.functions import Differenced, VectorFunction
from deepfid.results.limits.knots import RANKED_DRAWS, Knots, Quantiles
from deepfid.results.limits.points import Points
from deepfid.results.limits.predictive import KNOTS, Sample

STEP, COUNT_STEP = 1e-2, 0.5  # in normal scores, to find the direction in which a value rises fastest
CHECKS = 2**15  # quasi-random values, which check the share below a quantile
CHECK_ERROR = 0.01  # in normal scores; a smaller discrepancy is theirs
SPLITS = torch.linspace(
    -6, 6, 13, dtype=torch.float64
).sigmoid()  # of the share outside, between the two tails
MOST_DRAWS = 4000


def quantile(points: Points, score: Tensor, theta: Tensor, known: Tensor | None = None) -> Tensor:
    """(N, K): the value at this normal score (K,) of the distribution over noise and new groups.

    With new groups it is the value that far along the steepest direction among all scores. That is exact if
    the value rises with a linear function of them. A positive value is given as its logarithm.
    """
    if not any(points.effects.new):
        return _smooth(points, points.values(theta, known), score)
    size, count = len(points.effects.new) + 1, len(points)

    def at(scores: Tensor) -> Tensor:
        """(S, N, K), for scores (S, N, size) of the effects and the noise."""
        flat, copies = scores.flatten(0, 1), (len(scores), 1)
        values = points.values(
            theta.repeat(copies), None if known is None else known.repeat(copies), flat[:, :-1]
        )
        return _smooth(points, values, flat[:, -1:]).view(len(scores), len(theta), count)

    steps = (COUNT_STEP if points.family.discrete else STEP) * torch.eye(size, dtype=theta.dtype)
    ahead, behind = at(torch.cat([steps, -steps])[:, None].expand(-1, len(theta), -1)).chunk(2)
    along = (score * (ahead - behind) / (ahead - behind).norm(dim=0)).permute(1, 2, 0)
    return _smooth(points, points.values(theta, known, along[..., :-1]), along[..., -1])


def function_of(points: Points, score: Tensor) -> VectorFunction:
    """`quantile`, where it depends on the parameters alone."""
    return Differenced(partial(quantile, points, score))


def shown(points: Points, values: np.ndarray) -> np.ndarray:
    """What `quantile` gives, as observations."""
    support = points.family.support
    with np.errstate(over="ignore"):
        return (
            np.exp(values)
            if support is Support.POSITIVE
            else np.ceil(values) + 0
            if support.discrete
            else values
        )


def checked_score(points: Points, share: float, sample: Sample) -> Tensor:
    """(K,): the score at which `quantile` leaves this share below it, as checked at the draws' medians."""
    score = ndtri(torch.full((len(points),), share, dtype=torch.float64))
    if not any(points.effects.new):
        return score
    theta = sample.theta.median(0, keepdim=True).values
    known = sample.u.median(0, keepdim=True).values if points.effects.known else None
    knots = _knots(points, score, sample)
    points, engine = (
        points.only(knots.index),
        torch.quasirandom.SobolEngine(len(points.effects.new) + 1, True, 0),
    )
    scores = ndtri(engine.draw(CHECKS, dtype=torch.float64) + 2.0**-32)
    every = points.values(
        theta.expand(CHECKS, -1), None if known is None else known.expand(CHECKS, -1), scores[:, :-1]
    )
    exact = _smooth(points, every, scores[:, -1:]).quantile(share, 0)
    offsets = np.linspace(-1.5, 1.5, 13)
    nearby = torch.cat([quantile(points, score[:1] + offset, theta, known) for offset in offsets])
    errors = np.array(
        [[np.interp(value, column, offsets)] for value, column in zip(exact, nearby.T, strict=True)]
    )
    # The check's own error grows as the tail holds fewer of its values.
    allowed = CHECK_ERROR * max(1, 0.01 / min(share, 1 - share)) ** 0.5
    return score + torch.from_numpy(knots.interpolated(errors * (np.abs(errors) > allowed))[:, 0])


def two_sided_scores(
    points: Points, content: float, level: float, scores: list[Tensor], sample: Sample
) -> np.ndarray:
    """(K,): as a normal score, the confidence of the limits for the quantiles at the two `scores`."""
    knots, theta = _knots(points, scores[1], sample), sample.theta[:MOST_DRAWS]
    known, points, needed = (
        sample.u[:MOST_DRAWS] if points.effects.known else None,
        points.only(knots.index),
        [],
    )
    outside = 1 - content
    for side, score, shares in zip(
        (-1, 1), scores, (SPLITS * outside, SPLITS * outside + content), strict=True
    ):
        score, nominal = score[knots.index], side * ndtri(torch.tensor(1 - outside / 2))
        limits = Quantiles(quantile(points, score, theta, known).numpy())
        split = torch.cat([quantile(points, score - nominal + z, theta, known) for z in ndtri(shares)])
        needed.append(side * limits.scores(split.T.numpy()).reshape(len(points), len(SPLITS), -1))
    # Under each draw, the best split of the share outside is where both limits need the same confidence.
    lower, upper = needed
    after = (upper < lower).sum(1, keepdims=True).clip(1, len(SPLITS) - 1)
    (a, b), (c, d) = ([np.take_along_axis(each, after - back, 1)[:, 0] for back in (1, 0)] for each in needed)
    with np.errstate(invalid="ignore"):
        way = np.nan_to_num((a - c) / (a - c - b + d)).clip(0, 1)
    least = np.maximum(a + way * (b - a), c + way * (d - c))
    return knots.interpolated(np.quantile(least, level, 1)[:, None])[:, 0]


def _knots(points: Points, score: Tensor, sample: Sample) -> Knots:
    known = sample.u[:RANKED_DRAWS] if points.effects.known else None
    return Knots(quantile(points, score, sample.theta[:RANKED_DRAWS], known).numpy(), KNOTS)


def _smooth(points: Points, values: list[Tensor], scores: Tensor) -> Tensor:
    """The observation at these scores. A count is spread over the step below it, to give it a gradient."""
    family, scores = points.family, scores.expand_as(values[0])
    x = points.observations(values, scores)
    if not family.discrete:
        return x.log() if family.support is Support.POSITIVE else x
    arguments = family.link(*values)
    below, chance = family.log_cdf(x - 1, *arguments).exp(), family.log_density(x, *arguments).exp()
    return x - 1 + ((ndtr(scores) - below) / chance).clamp(0, 1)
