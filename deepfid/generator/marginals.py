"""One torch distribution as a flat block of noise, with what torch leaves out filled in.

Torch keeps a distribution in float32, samples from the global generator, and has no CDF for some
common families. A `Block` works in float64, samples from a given generator, and always has a CDF.
"""

import copy
import math
import threading
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from deepfid.base.errors import ModelError

_GLOBAL_GENERATOR = threading.Lock()
_TABLE_DRAWS = 400_000
_EDGE = 2.0**-53


class Block:
    """Independent noise values, on tensors of shape (..., size)."""

    def __init__(self, distribution: td.Distribution) -> None:
        self.distribution: Any = _in_double(distribution)
        self.shape = distribution.batch_shape + distribution.event_shape
        self.size = math.prod(self.shape)
        support = self.distribution.support
        self.continuous = not support.is_discrete
        self.lower = self._flat(getattr(support, "lower_bound", -math.inf))
        self.upper = self._flat(getattr(support, "upper_bound", math.inf))

    def sample(self, rng: np.random.Generator, batch: tuple[int, ...]) -> Tensor:
        if self._has_own_cdf:
            return self.quantile(torch.from_numpy(rng.random((*batch, self.size))))
        with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            return self.distribution.sample(batch).reshape(*batch, self.size).double()

    def log_prob(self, z: Tensor) -> Tensor:
        values = self._apply(self.distribution.log_prob, z)
        return values.where((z >= self.lower) & (z <= self.upper), -math.inf)

    def cdf(self, z: Tensor) -> Tensor:
        z = z.clamp(self.lower, self.upper)
        return (
            self._apply(self.distribution.cdf, z) if self._has_own_cdf else self._fill_in(z.detach(), False)
        )

    def quantile(self, share: Tensor) -> Tensor:
        share = share.clamp(_EDGE, 1 - _EDGE)
        return self._apply(self.distribution.icdf, share) if self._has_own_cdf else self._fill_in(share, True)

    def to_normal(self, z: Tensor) -> Tensor:
        return torch.special.ndtri(self.cdf(z).clamp(_EDGE, 1 - _EDGE))

    def from_normal(self, scores: Tensor) -> Tensor:
        held = scores.detach()
        z = self.quantile(0.5 * torch.erfc(-held / math.sqrt(2)))
        if not (scores.requires_grad and self.continuous):
            return z
        slope = (-0.5 * held.clamp(-8, 8) ** 2 - self.log_prob(z)).exp() / math.sqrt(2 * math.pi)
        return z + slope.nan_to_num(posinf=0.0) * (scores - held)

    @cached_property
    def _has_own_cdf(self) -> bool:
        try:
            self.distribution.cdf(self.distribution.icdf(torch.full(self.shape, 0.5, dtype=torch.float64)))
        except NotImplementedError:
            return False
        return True

    def _fill_in(self, values: Tensor, inverse: bool) -> Tensor:
        """The CDF or its inverse from SciPy, or for a rare family from a large sorted sample."""
        from scipy import special

        family, given = self.distribution, values.numpy()
        if isinstance(family, td.StudentT):
            df, loc, scale = self._arguments("df", "loc", "scale")
            found = (
                loc + scale * special.stdtrit(df, given)
                if inverse
                else special.stdtr(df, (given - loc) / scale)
            )
        elif isinstance(family, td.Gamma):
            shape, rate = self._arguments("concentration", "rate")
            found = (
                special.gammaincinv(shape, given) / rate if inverse else special.gammainc(shape, given * rate)
            )
        elif isinstance(family, td.Beta):
            shapes = self._arguments("concentration1", "concentration0")
            found = (special.betaincinv if inverse else special.betainc)(*shapes, given)
        else:
            return self._look_up(values, inverse)
        return torch.from_numpy(found)

    def _look_up(self, values: Tensor, inverse: bool) -> Tensor:
        table, rows = self._table, values.reshape(-1, self.size).T.contiguous()
        length = table.shape[1]
        if inverse:
            place = rows.nan_to_num(0.5) * (length - 1)
            below = place.long().clamp(0, length - 2)
            between = place - below if self.continuous else (place - below).round()
            found = table.gather(1, below).lerp(table.gather(1, below + 1), between)
        else:
            ranks = torch.searchsorted(table, rows) + torch.searchsorted(table, rows, right=True)
            found = (ranks.double() + 1) / (2 * length + 2)
        return found.T.reshape(values.shape)

    @cached_property
    def _table(self) -> Tensor:
        length = max(200, min(_TABLE_DRAWS, 20 * _TABLE_DRAWS // self.size))
        return self.sample(np.random.default_rng(0), (length,)).T.contiguous().sort().values

    def _apply(self, function: Any, values: Tensor) -> Tensor:
        return function(values.reshape((*values.shape[:-1], *self.shape))).reshape(values.shape)

    def _arguments(self, *names: str) -> list[np.ndarray]:
        return [self._flat(getattr(self.distribution, name)).numpy() for name in names]

    def _flat(self, value: Tensor | float) -> Tensor:
        return torch.as_tensor(value, dtype=torch.float64).expand(self.shape).reshape(-1)


class NormalBlock(Block):
    """Normal noise, the usual case, with exact tails and no special functions."""

    def __init__(self, distribution: td.Normal) -> None:
        super().__init__(distribution)
        self.loc, self.scale = self._flat(self.distribution.loc), self._flat(self.distribution.scale)
        self.standard = bool((self.loc == 0).all() and (self.scale == 1).all())
        self.constant = -self.scale.log() - 0.5 * math.log(2 * math.pi)

    def sample(self, rng: np.random.Generator, batch: tuple[int, ...]) -> Tensor:
        return self.from_normal(torch.from_numpy(rng.standard_normal((*batch, self.size))))

    def log_prob(self, z: Tensor) -> Tensor:
        scores = self.to_normal(z)
        return torch.addcmul(self.constant, scores, scores, value=-0.5)

    def to_normal(self, z: Tensor) -> Tensor:
        return z if self.standard else (z - self.loc) / self.scale

    def from_normal(self, scores: Tensor) -> Tensor:
        return scores if self.standard else self.loc + self.scale * scores


class CorrelatedBlock(Block):
    """Multivariate normal noise. Each value's density and CDF are conditional on the values before it."""

    def sample(self, rng: np.random.Generator, batch: tuple[int, ...]) -> Tensor:
        return self.from_normal(torch.from_numpy(rng.standard_normal((*batch, self.size))))

    def log_prob(self, z: Tensor) -> Tensor:
        scales = self.distribution.scale_tril.diagonal() * math.sqrt(2 * math.pi)
        return -0.5 * self.to_normal(z) ** 2 - scales.log()

    def cdf(self, z: Tensor) -> Tensor:
        return torch.special.ndtr(self.to_normal(z))

    def to_normal(self, z: Tensor) -> Tensor:
        centred = (z - self.distribution.loc).reshape(-1, self.size)
        root = self.distribution.scale_tril
        return torch.linalg.solve_triangular(root.T, centred, upper=True, left=False).reshape(z.shape)

    def from_normal(self, scores: Tensor) -> Tensor:
        return self.distribution.loc + scores @ self.distribution.scale_tril.T


def block_of(distribution: object) -> Block:
    while isinstance(distribution, td.Independent):
        distribution = distribution.base_dist
    if not isinstance(distribution, td.Distribution):
        raise ModelError(
            f"The noise is a {type(distribution).__name__}, not a torch distribution.",
            "Give one such as torch.distributions.Normal(0.0, 1.0).expand([n]), or a list of them.",
        )
    if isinstance(distribution, td.MultivariateNormal) and not distribution.batch_shape:
        return CorrelatedBlock(distribution)
    if distribution.event_shape:
        raise ModelError(
            f"The values of {type(distribution).__name__} noise depend on each other.",
            "Give independent noise, and build the dependence inside the simulator.",
        )
    return NormalBlock(distribution) if type(distribution) is td.Normal else Block(distribution)


def _in_double(value: Any) -> Any:
    """A float64 copy that gives no error for values outside its support."""
    if isinstance(value, Tensor):
        return value.detach().cpu().double() if value.is_floating_point() else value
    if isinstance(value, list):
        return [_in_double(item) for item in value]
    if not isinstance(value, td.Distribution | td.Transform):
        return value
    if type(value) is td.Gumbel:  # Torch cuts off its tails by the precision that it was made in.
        return td.Gumbel(_in_double(value.loc), _in_double(value.scale), validate_args=False)
    twin = copy.copy(value)
    state = dict(vars(value))
    # A transform and its inverse refer to each other. The inverse is made again on demand.
    if isinstance(value, td.Transform) and not isinstance(value, td.transforms._InverseTransform):
        state["_inv"] = None
    vars(twin).update({name: _in_double(item) for name, item in state.items()}, _validate_args=False)
    return twin
