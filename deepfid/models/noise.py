"""The noise vector z of a model: one or several torch distributions, joined end to end."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from deepfid.base.errors import ModelError
from deepfid.models.marginals import CorrelatedBlock, NormalBlock, block_of
from deepfid.numerics.bounds import Bounds

# Enough draws for the spread of correlated noise to within a tenth, which is all that a scale needs.
_SPREAD_DRAWS = 64
# Values count as sharing a distribution when their quantiles agree in both tails and near the centre.
_COMPARED_SCORES, _SAME_QUANTILE = (-2.0, 0.3, 1.5), 1e-9
# The test for a kink, in spreads: over so short a step, a smooth derivative changes far less than the jump.
_KINK_STEP, _KINK_JUMP = 1e-5, 1e-2
_OFF_EDGE = 1e-9  # the share of a stratum left out at each end, so that no score is infinite


class Noise:
    """Every method takes and returns float64 tensors of shape (..., size), on the CPU."""

    def __init__(self, distributions: Distribution | Sequence[Distribution]) -> None:
        listed = distributions if isinstance(distributions, list | tuple) else [distributions]
        self.blocks = [block_of(distribution) for distribution in listed]
        self.size = sum(block.size for block in self.blocks)
        if not self.size:
            raise ModelError("The noise has no values.", "Give a distribution with at least one.")
        self.continuous = all(block.continuous for block in self.blocks)
        self.independent = not any(isinstance(block, CorrelatedBlock) for block in self.blocks)
        self.normal = all(isinstance(block, NormalBlock) for block in self.blocks)  # and independent
        self.support = Bounds(
            torch.cat([block.lower for block in self.blocks]),
            torch.cat([block.upper for block in self.blocks]),
        )

    def sample(self, rng: np.random.Generator, *batch: int) -> Tensor:
        return _join([block.sample(rng, batch) for block in self.blocks])

    def spread_evenly(self, rng: np.random.Generator, count: int) -> Tensor:
        """A Latin hypercube of independent values: each has one draw in each of `count` equal strata."""
        strata = rng.permuted(np.broadcast_to(np.arange(count), (self.size, count)), axis=1).T
        within = rng.uniform(_OFF_EDGE, 1 - _OFF_EDGE, strata.shape)
        probabilities = torch.from_numpy((strata + within) / count)
        return self.from_normal(torch.special.ndtri(probabilities).contiguous())

    def log_prob(self, z: Tensor) -> Tensor:
        """The log density of each value; minus infinity outside the support."""
        return self._by_block("log_prob", z)

    def to_normal(self, z: Tensor) -> Tensor:
        """Normal scores: standard normal when z follows this distribution."""
        return self._by_block("to_normal", z)

    def from_normal(self, scores: Tensor) -> Tensor:
        return self._by_block("from_normal", scores)

    def to_standard(self, z: Tensor) -> Tensor:
        """Standard coordinates: unbounded, 0 at the median and 1 at the `upper_point`.

        Solvers work in them, since normal scores are costly and end where probabilities round to 1.
        """
        centre, scale = self._standard
        return (self.support.to_free(z) - centre) / scale

    def from_standard(self, standard: Tensor) -> Tensor:
        centre, scale = self._standard
        free = torch.addcmul(centre, scale, standard)
        return self.support.from_free(free) if self.support.bounded else free

    def standard_derivative(self, standard: Tensor) -> Tensor:
        """The derivative of `from_standard`."""
        centre, scale = self._standard
        return scale * self.support.log_derivatives(centre + scale * standard).exp()

    def at_score(self, score: float) -> Tensor:
        return self.from_normal(torch.full((self.size,), score, dtype=torch.float64))

    @cached_property
    def median(self) -> Tensor:
        return self.at_score(0.0)

    @cached_property
    def upper_point(self) -> Tensor:
        """A second point inside the support, about one spread above the median."""
        return self.at_score(1.0) if self.independent else self.median + self.spread

    @cached_property
    def spread(self) -> Tensor:
        """A robust scale of each value: the standard deviation, for normal noise."""
        if not self.independent:
            return self.sample(np.random.default_rng(0), _SPREAD_DRAWS).std(0)
        return self.at_score(0.5) - self.at_score(-0.5)

    @cached_property
    def identical(self) -> bool:
        """Whether the values are independent and share one distribution."""
        points = torch.stack([self.at_score(score) for score in _COMPARED_SCORES])
        return self.independent and bool(
            torch.isclose(points, points[:, :1], rtol=_SAME_QUANTILE, atol=0).all()
        )

    @cached_property
    def has_kink(self) -> bool:
        """Whether the log density's derivative jumps at the median, as Laplace's does."""
        if not self.continuous or all(block.gaussian for block in self.blocks):
            return False
        step = _KINK_STEP * self.spread
        below, at, above = (self.log_prob(self.median + side * step) for side in (-1, 0, 1))
        return bool(((below + above - 2 * at).abs() > _KINK_JUMP * _KINK_STEP).any())

    @cached_property
    def _standard(self) -> tuple[Tensor, Tensor]:
        centre = self.support.to_free(self.median)
        return centre, self.support.to_free(self.upper_point) - centre

    def _by_block(self, method: str, values: Tensor) -> Tensor:
        if len(self.blocks) == 1:
            return getattr(self.blocks[0], method)(values)
        parts = values.split([block.size for block in self.blocks], -1)
        return _join([getattr(block, method)(part) for block, part in zip(self.blocks, parts, strict=True)])


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)
