"""What predictive limits are for. Each function takes its case, and then is a `Target`."""

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

from deepfid.formula.curve import Curve
from deepfid.results.limits.points import Points
from deepfid.results.limits.predictive import Drawer, Sample


def curve_values(points: Points, index: np.ndarray) -> Drawer:
    """The curve of a group."""
    points = points.only(index)
    return lambda sample, copies, rng: _values(points, sample, copies, rng)[:1]


def new_values(points: Points, future: int, index: np.ndarray) -> Drawer:
    """So many new observations at each point, which share any new group."""
    points = points.only(index)

    def draw(sample: Sample, copies: int, rng: np.random.Generator) -> list[Tensor]:
        values = _values(points, sample, copies, rng)
        shares = [one := _evenly(len(values[0]), rng)]
        if future > 1:  # The greatest of uniform values, and the least of the rest, which lie below it.
            greatest = one ** (1 / future)
            shares = [-greatest * (_evenly(len(one), rng).log() / (future - 1)).expm1(), one, greatest]
        return [points.observations(values, ndtri(share)) for share in shares]

    return draw


def mean_readings(points: Points, replicates: int) -> Drawer:
    """The mean of new observations at each run of so many points."""

    def draw(sample: Sample, copies: int, rng: np.random.Generator) -> list[Tensor]:
        values = _values(points, sample, copies, rng)
        scores = torch.from_numpy(rng.standard_normal((len(values[0]), replicates)))
        readings = points.observations(values, scores.repeat(1, len(points) // replicates))
        return [readings.unflatten(1, (-1, replicates)).mean(2)]

    return draw


def random_effects(curve: Curve, index: np.ndarray) -> Drawer:
    """Those of all terms, end to end."""

    def draw(sample: Sample, copies: int, rng: np.random.Generator) -> list[Tensor]:
        assert curve.effects is not None
        by_term = curve.effects.by_group(sample.u, curve.named(sample.theta))
        return [torch.cat([values for *_, values in by_term], 1)[:, index]]

    return draw


def _values(points: Points, sample: Sample, copies: int, rng: np.random.Generator) -> list[Tensor]:
    """The family's, each (copies * N, K). Only new groups make the copies differ."""
    known = sample.u if points.effects.known else None
    if not any(points.effects.new):
        return [value.repeat(copies, 1) for value in points.values(sample.theta, known)]
    theta, known = sample.theta.repeat(copies, 1), None if known is None else known.repeat(copies, 1)
    return points.values(
        theta, known, torch.cat([ndtri(_evenly(len(theta), rng)) for _ in points.effects.new], 1)
    )


def _evenly(count: int, rng: np.random.Generator) -> Tensor:
    """(count, 1): evenly spaced shares in random order."""
    return torch.from_numpy((rng.permutation(count)[:, None] + 0.5) / count)
