"""One torch distribution as a flat block of noise, with what torch leaves out filled in.

Torch keeps a distribution in float32, samples from the global generator, and has no CDF for some
common families. A `NoiseBlock` works in float64, samples from a given generator, and always has a CDF.
"""

import copy
import math
import threading
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from deepfid.base.errors import ModelError
from deepfid.families.special import normal_cdf
from deepfid.models.calling import Placement

_GLOBAL_GENERATOR = threading.Lock()
# A family with no CDF is tabulated from this many draws of each value, which gives the CDF to about 0.001.
_TABLE_DRAWS = 400_000
# A long noise vector gets fewer draws, to hold its table to 64 MB, but still enough to show the tails.
_TABLE_VALUES, _FEWEST_DRAWS = 8_000_000, 200
# The nearest that a float64 probability comes to 1, and the normal score that it stands for.
_EDGE, _LARGEST_SCORE = 2.0**-53, 8
# Far above float32's rounding of a density or quantile, and far below any real difference.
_SINGLE_TOLERANCE = 1e-3


class NoiseBlock:
    """Independent noise values, on tensors of shape (..., size)."""

    gaussian = False

    def __init__(self, distribution: td.Distribution) -> None:
        self.distribution: Any = _in_double(distribution)
        self.shape = distribution.batch_shape + distribution.event_shape
        self.size = math.prod(self.shape)
        self.continuous = not _is_discrete(self.distribution)
        self.lower, self.upper = map(self._flat, _support_ends(self.distribution))
        self._given = distribution
        self._promoted: set[str] = set()  # the methods that hold float32 constants

    def sample(self, rng: np.random.Generator, batch: tuple[int, ...]) -> Tensor:
        if self.gaussian:
            return self.from_normal(torch.from_numpy(rng.standard_normal((*batch, self.size))))
        if self.has_torch_cdf:
            return self.quantile(torch.from_numpy(rng.random((*batch, self.size))))
        return _seeded(self.distribution, int(rng.integers(2**63)), batch).reshape(*batch, self.size).double()

    def log_prob(self, z: Tensor) -> Tensor:
        values = self._apply(self.distribution.log_prob, z)
        return values.where((z >= self.lower) & (z <= self.upper), -math.inf)

    def cdf(self, z: Tensor) -> Tensor:
        z = z.clamp(self.lower, self.upper)
        if self.has_torch_cdf:
            return self._apply(self.distribution.cdf, z)
        return self._fallback_cdf(z.detach(), inverse=False)

    def quantile(self, probability: Tensor) -> Tensor:
        probability = probability.clamp(_EDGE, 1 - _EDGE)
        if self.has_torch_cdf:
            return self._apply(self.distribution.icdf, probability)
        return self._fallback_cdf(probability, inverse=True)

    def to_normal(self, z: Tensor) -> Tensor:
        return torch.special.ndtri(self.cdf(z).clamp(_EDGE, 1 - _EDGE))

    def from_normal(self, scores: Tensor) -> Tensor:
        detached = scores.detach()
        z = self.quantile(normal_cdf(detached))
        if not (scores.requires_grad and self.continuous):
            return z
        # Attach dz/dscore, the ratio of the two densities, since the quantile may have no gradient.
        clamped = detached.clamp(-_LARGEST_SCORE, _LARGEST_SCORE)
        derivative = (-0.5 * clamped**2 - self.log_prob(z)).exp() / math.sqrt(2 * math.pi)
        return z + derivative.nan_to_num(posinf=0.0) * (scores - detached)

    @cached_property
    def has_torch_cdf(self) -> bool:
        try:
            self._apply(self.distribution.cdf, self._apply(self.distribution.icdf, self._flat(0.5)))
        except NotImplementedError:
            return False
        return True

    def _fallback_cdf(self, values: Tensor, inverse: bool) -> Tensor:
        """The CDF or its inverse from SciPy, or for a rare family from a large sorted sample."""
        from scipy import special

        family, given = self.distribution, values.numpy()
        if isinstance(family, td.StudentT):
            df, loc, scale = self._arguments("df", "loc", "scale")
            cdf, quantile, shapes = special.stdtr, special.stdtrit, [df]
        elif isinstance(family, td.Gamma):
            *shapes, rate = self._arguments("concentration", "rate")
            cdf, quantile, loc, scale = special.gammainc, special.gammaincinv, np.zeros(1), 1 / rate
        elif isinstance(family, td.Beta):
            shapes = self._arguments("concentration1", "concentration0")
            cdf, quantile, loc, scale = special.betainc, special.betaincinv, np.zeros(1), np.ones(1)
        else:
            return self._empirical_cdf(values, inverse)
        result = loc + scale * quantile(*shapes, given) if inverse else cdf(*shapes, (given - loc) / scale)
        return torch.from_numpy(result)

    def _empirical_cdf(self, values: Tensor, inverse: bool) -> Tensor:
        table, rows = self._table, values.reshape(-1, self.size).T.contiguous()
        length = table.shape[1]
        if inverse:
            position = rows.nan_to_num(0.5) * (length - 1)
            below = position.long().clamp(0, length - 2)
            fraction = position - below if self.continuous else (position - below).round()
            result = table.gather(1, below).lerp(table.gather(1, below + 1), fraction)
        else:
            ranks = torch.searchsorted(table, rows) + torch.searchsorted(table, rows, right=True)
            result = (ranks.double() + 1) / (2 * length + 2)
        return result.T.reshape(values.shape)

    @cached_property
    def _table(self) -> Tensor:
        length = max(_FEWEST_DRAWS, min(_TABLE_DRAWS, _TABLE_VALUES // self.size))
        return self.sample(np.random.default_rng(0), (length,)).T.contiguous().sort().values

    def _apply(self, function: Any, values: Tensor) -> Tensor:
        shaped, method = values.reshape((*values.shape[:-1], *self.shape)), function.__name__
        if method not in self._promoted:
            try:
                return function(shaped).reshape(values.shape)
            except NotImplementedError:
                raise
            except RuntimeError as error:
                self._check_promotion(method, error)
                self._promoted.add(method)
        return Placement(values.device, promote=True).run(function, [shaped]).reshape(values.shape)

    def _check_promotion(self, method: str, error: RuntimeError) -> None:
        """With its float32 constants in float64, a method must give what the user's own distribution does."""
        with suppress(RuntimeError):
            z = _seeded(self._given, 0, ())
            at = torch.full_like(z, 0.3) if method == "icdf" else z
            placement = Placement(torch.device("cpu"), promote=True)
            promoted = placement.run(getattr(self.distribution, method), [at])
            expected = getattr(self._given, method)(at).to(promoted)
            if torch.allclose(promoted, expected, _SINGLE_TOLERANCE, _SINGLE_TOLERANCE):
                return
        raise ModelError(
            f"The {method} of {type(self._given).__name__} noise does not work in float64: {error}.",
            "Give its constants the dtype of its parameters, or build it from other noise in the simulator.",
        ) from error

    def _arguments(self, *names: str) -> list[np.ndarray]:
        return [self._flat(getattr(self.distribution, name)).numpy() for name in names]

    def _flat(self, value: Tensor | float) -> Tensor:
        return torch.as_tensor(value, dtype=torch.float64).expand(self.shape).reshape(-1)


class NormalBlock(NoiseBlock):
    """Normal noise, the usual case, with exact tails and no special functions."""

    gaussian = True

    def __init__(self, distribution: td.Normal) -> None:
        super().__init__(distribution)
        self.loc, self.scale = self._flat(self.distribution.loc), self._flat(self.distribution.scale)
        self.standard = bool((self.loc == 0).all() and (self.scale == 1).all())
        self.constant = -self.scale.log() - 0.5 * math.log(2 * math.pi)

    def log_prob(self, z: Tensor) -> Tensor:
        scores = self.to_normal(z)
        return torch.addcmul(self.constant, scores, scores, value=-0.5)

    def to_normal(self, z: Tensor) -> Tensor:
        return z if self.standard else (z - self.loc) / self.scale

    def from_normal(self, scores: Tensor) -> Tensor:
        return scores if self.standard else self.loc + self.scale * scores


class CorrelatedBlock(NoiseBlock):
    """Multivariate normal noise. Each value's density and score are conditional on the values before it."""

    gaussian = True

    def log_prob(self, z: Tensor) -> Tensor:
        scales = self.distribution.scale_tril.diagonal() * math.sqrt(2 * math.pi)
        return -0.5 * self.to_normal(z) ** 2 - scales.log()

    def to_normal(self, z: Tensor) -> Tensor:
        centred = (z - self.distribution.loc).reshape(-1, self.size)
        root = self.distribution.scale_tril
        return torch.linalg.solve_triangular(root.T, centred, upper=True, left=False).reshape(z.shape)

    def from_normal(self, scores: Tensor) -> Tensor:
        return self.distribution.loc + scores @ self.distribution.scale_tril.T


class MixtureBlock(NoiseBlock):
    """Torch adds up the components' formulas, even where a value lies outside a component's support."""

    def __init__(self, distribution: td.MixtureSameFamily) -> None:
        super().__init__(distribution)
        self.components = NoiseBlock(distribution.component_distribution)
        self.log_weights = self.distribution.mixture_distribution.logits.log_softmax(-1)

    def log_prob(self, z: Tensor) -> Tensor:
        each = self.components.log_prob(z.repeat_interleave(self.components.shape[-1], -1))
        each = each.reshape(*z.shape[:-1], *self.components.shape)
        return (each + self.log_weights).logsumexp(-1).reshape(z.shape)


def block_of(distribution: object) -> NoiseBlock:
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
    if type(distribution) is td.MixtureSameFamily:
        return MixtureBlock(distribution)
    return NormalBlock(distribution) if type(distribution) is td.Normal else NoiseBlock(distribution)


def _seeded(distribution: td.Distribution, seed: int, batch: tuple[int, ...]) -> Tensor:
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return distribution.sample(batch)


def _is_transformed(distribution: Any) -> bool:
    """Whether torch reports, as the support, all that the last transform could give."""
    return type(distribution).support is td.TransformedDistribution.support


def _is_discrete(distribution: Any) -> bool:
    if _is_transformed(distribution):
        return _is_discrete(distribution.base_dist)
    return bool(distribution.support.is_discrete)


def _support_ends(distribution: Any) -> tuple[Tensor, Tensor]:
    if isinstance(distribution, td.MixtureSameFamily):
        components = distribution.component_distribution
        lower, upper = (end.expand(components.batch_shape) for end in _support_ends(components))
        return lower.amin(-1), upper.amax(-1)
    if _is_transformed(distribution):
        return _image(td.ComposeTransform(distribution.transforms), *_support_ends(distribution.base_dist))
    return _ends(distribution.support)


def _image(transform: Any, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The ends of an interval after a transform."""
    if isinstance(transform, td.ComposeTransform):
        for part in transform.parts:
            lower, upper = _image(part, lower, upper)
        return lower, upper
    (first, last), (least, most) = _ends(transform.domain), _ends(transform.codomain)
    try:
        rising = torch.as_tensor(transform.sign) > 0
    except NotImplementedError:
        return least, most  # It is not monotone.
    # Torch clips near the ends of a domain, as in the logit of 0, so those are not computed.
    start = transform(lower.maximum(first)).where(lower > first, least.where(rising, most))
    stop = transform(upper.minimum(last)).where(upper < last, most.where(rising, least))
    return start.minimum(stop), start.maximum(stop)


def _ends(constraint: Any) -> tuple[Tensor, Tensor]:
    lower, upper = getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)
    return torch.as_tensor(lower, dtype=torch.float64), torch.as_tensor(upper, dtype=torch.float64)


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
    converted = copy.copy(value)
    state = dict(vars(value))
    # A transform and its inverse refer to each other. The inverse is made again on demand.
    if isinstance(value, td.Transform) and not isinstance(value, td.transforms._InverseTransform):
        state["_inv"] = None
    vars(converted).update({name: _in_double(item) for name, item in state.items()}, _validate_args=False)
    return converted
