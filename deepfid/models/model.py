"""A model: the generating function x = f(z, theta), the distribution of z, and the parameters."""

import copy
import hashlib
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.distributions import Distribution

from deepfid.base.errors import InputError, ModelError
from deepfid.families.censoring import Censored, Censoring
from deepfid.models.blackbox.probe import probe_own_noise
from deepfid.models.blackbox.simulator import OwnNoise
from deepfid.models.derivatives import Differenced
from deepfid.models.function import GeneratingFunction, Stated, Structure
from deepfid.models.observations import DataFunction, InverseFunction, as_observations
from deepfid.models.probing.probe import probe

# A summary, distance or inverse is tried on a few data sets, picked from enough to find some that differ.
_TRIAL_ROWS, _TRIAL_CANDIDATES = 7, 32
# Long data sets get fewer candidates, so that they hold about this many noise values in all.
_TRIAL_VALUES = 200_000
# The fingerprint's rows and noise values. Stored files hold fingerprints, so these must not change.
_DIGEST_ROWS, _DIGEST_VALUES = 32, 200_000
_OWN_NOISE_ROWS = 8  # fewer, since such a simulator may be slow, and they come on top of its budget


class Model(GeneratingFunction):
    """How the data arise: `x = f(z, theta)`, with m observations, n noise values and p free parameters.

    Args:
        simulate: `f(z, **parameters)`, with z of shape (..., n) and each parameter (..., 1), returning
            (..., m). It may instead use NumPy, on such a batch or on one draw. All randomness comes from z.
        noise: the torch distribution of z, or a list of them, joined end to end. None says that the
            simulator draws its own: it is then `f(rng, **parameters)`, with a NumPy generator.
        parameters: a `Parameter`, or just a start value, for each name. A list makes a vector, (..., k).
        inverse: a closed form `g(x, z)` that returns each free parameter with shape (..., 1), for AFC.
        design: the m design points, such as times or doses, for encoders that read them.
        summary: statistics (..., m) -> (..., s) that AFC compares in place of the data.
        distance: AFC's distance between two data sets or summaries; Euclidean by default.
        exchangeable: whether AFC may sort the data. By default it does so when that provably loses nothing.
        latent: the indices of z that are hidden states; a hint, never needed.
        name: for messages and reports; by default that of `simulate`.

    Examples:
        >>> import torch
        >>> noise = torch.distributions.Exponential(1.0).expand([3])
        >>> model = deepfid.Model(lambda z, rate: z / rate, noise, {"rate": deepfid.Parameter(1, lower=0)})
        >>> model(torch.tensor([1.0, 2.0, 3.0]), torch.tensor([2.0])).tolist()
        [0.5, 1.0, 1.5]
    """

    censoring: Censoring | None = None  # how its data are censored or rounded, which makes them (m, 2)

    def __init__(
        self,
        simulate: Callable[..., Any],
        noise: Distribution | Sequence[Distribution] | None,
        parameters: Stated,
        *,
        inverse: Callable[[Tensor, Tensor], Any] | None = None,
        design: Collection[ArrayLike] | Tensor | None = None,
        summary: Callable[[Any], Any] | None = None,
        distance: Callable[[Any, Any], Any] | None = None,
        exchangeable: bool | None = None,
        latent: Sequence[int] | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(simulate, noise, parameters, exchangeable, name)
        self.summary, self.distance, self._given_inverse = summary, distance, inverse
        self.latent = None if latent is None else _indices(latent)
        self.design = None if design is None else _design_points(design)

    def __repr__(self) -> str:
        noise = "its own noise" if self.own_noise else f"{self.noise.size} noise values"
        return f"Model({self.name}; parameters {', '.join(self.names)}; {noise})"

    @cached_property
    def structure(self) -> Structure:
        """What the simulator is like, found once by probing. For an unusable one this raises ModelError."""
        if isinstance(self.simulator, OwnNoise):
            return probe_own_noise(self, self.simulator)
        with torch.no_grad():
            return probe(self)

    @property
    def traits(self) -> Structure:
        """Another name for `structure`."""
        return self.structure

    def __call__(self, z: Tensor, theta: Tensor) -> Tensor:
        """Simulate: z (..., n) and theta (..., p) broadcast, and give (..., m)."""
        batch = np.broadcast_shapes(z.shape[:-1], theta.shape[:-1])
        z = z.double().expand(*batch, -1).reshape(-1, self.noise.size)
        theta = theta.double().expand(*batch, -1).reshape(-1, len(self.names))
        if self.structure.gradients == "finite" and (z.requires_grad or theta.requires_grad):
            return Differenced.apply(self, z, theta).reshape(*batch, self.size)
        return self.run(z, theta).reshape(*batch, self.size)

    def draw(self, rng: np.random.Generator, theta: Tensor) -> Tensor:
        """A data set (N, m) for each row of theta (N, p), with fresh noise."""
        _ = self.structure  # The probe settles how the simulator is called.
        if isinstance(self.simulator, OwnNoise):
            return self.simulator.draw(rng, theta)
        with torch.no_grad():
            return self(self.noise.sample(rng, len(theta)), theta)

    def recorded(self, censoring: Censoring | None) -> Self:
        """The same model, with its values censored or rounded by this scheme."""
        censored = copy.copy(self)
        censored.censoring = censoring
        return censored

    def observe(self, z: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """Data sets as they would be recorded, for z (count, n) and theta (..., 1 or count, p)."""
        return self(z, theta) if self.censoring is None else self.censoring.record(self(z, theta), rng)

    def noise_of(self, x: Tensor, theta: Tensor) -> Tensor | None:
        """The z (N, m) that gives x, if a closed form is known."""
        return None

    def stepped(self, theta: Tensor, step: Tensor) -> Tensor:
        """theta + step (N, p), to first order. A model may bend the step along a ridge of its likelihood."""
        return theta + step

    def fails_at(self, theta: Tensor) -> Tensor:
        """(N,): whether typical noise gives NaN or infinity."""
        return ~self.run(self.noise.median.expand(len(theta), -1), theta).isfinite().all(1)

    def may_vanish(self, name: str, theta: Tensor) -> bool:
        """Whether this is a scale of latent noise: near theta (p,), it has no effect at the median z."""
        if self.noise.size <= self.size or self.parameters[name].lower != 0:
            return False
        is_named = torch.arange(len(theta)) == self.names.index(name)
        moved = theta + self.space.typical * is_named
        return torch.equal(self(self.noise.median, theta), self(self.noise.median, moved))

    def check_data(self, x: ArrayLike | Tensor | Censored) -> Tensor:
        """One data set as a float64 vector of the right length, or with a `censoring` as its two ends."""
        if self.censoring is not None and not isinstance(x, Censored):
            given = np.asarray(x)
            if given.shape[1:] == (2,):
                x = Censored(*given.T)
            else:
                exact = as_observations(x)
                x = Censored(exact, exact)
        if isinstance(x, Censored):
            observed = torch.from_numpy(x.ends())
            observed = observed[:, 0].clone() if self.censoring is None else observed
        else:
            observed = as_observations(x)
        if len(observed) != self.size:
            raise InputError(
                f"The data have {len(observed)} values, but the model {self.name} makes {self.size}.",
                "Build the model for these data: check its design points and the size of its noise.",
            )
        return observed

    def arrange(self, x: Tensor) -> Tensor:
        """Data sets (..., m) in the form that inverses take: sorted when exchangeable."""
        return _sorted(x) if self.structure.exchangeable or self.exchangeable else x

    def draw_noise(self, rng: np.random.Generator, *batch: int) -> Tensor:
        """Fresh noise, in the order that makes arranged data."""
        z = self.noise.sample(rng, *batch)
        if not self.structure.exchangeable:
            return z
        return _sorted(z) if self.structure.order > 0 else _sorted(z).flip(-1)

    @property
    def summarised(self) -> bool:
        """Whether AFC compares something other than the simulator's own output."""
        return self.summary is not None or bool(self.exchangeable and not self.structure.exchangeable)

    def summarise(self, x: Tensor) -> Tensor:
        """What AFC compares of data sets (..., m): their summary (..., s), or else the data."""
        if self.summary is None:
            return _sorted(x) if self.summarised else x
        return self._summary(x)

    def gap(self, simulated: Tensor, observed: Tensor) -> Tensor:
        """AFC's distance between data sets (..., m)."""
        first, second = self.summarise(simulated), self.summarise(observed)
        if self.distance is None:
            return torch.linalg.vector_norm(first - second, dim=-1)
        return self._distance(*torch.broadcast_tensors(first, second))[..., 0]

    @cached_property
    def _summary(self) -> DataFunction:
        assert self.summary is not None
        return DataFunction(self.summary, "summary", self._trial[0])

    @cached_property
    def _distance(self) -> DataFunction:
        assert self.distance is not None
        summaries = self.summarise(self._trial[0]).detach()
        distance = DataFunction(self.distance, "distance", summaries, summaries.roll(1, 0))
        if distance.size != 1:
            raise ModelError(
                f"The distance of {self.name} gave {distance.size} values for each pair of data sets.",
                "Return one number, as by summing over the last axis.",
            )
        return distance

    @cached_property
    def inverse(self) -> DataFunction | None:
        """The closed form, if given: theta (..., p) for arranged data (..., m) and noise (..., n)."""
        if self._given_inverse is None:
            return None
        x, z = self._trial
        inverse = InverseFunction(self._given_inverse, self.names, x, z.roll(1, 0))
        if inverse.size != len(self.names):
            raise ModelError(
                f"The inverse of {self.name} gave {inverse.size} values for each draw.",
                f"Return {', '.join(self.names)} in that order, each with shape (batch, 1).",
            )
        return inverse

    @cached_property
    def _trial(self) -> tuple[Tensor, Tensor]:
        """Arranged data sets and their noise. Equal ones would hide a function that mixes them."""
        z, x = self._near_start(max(_TRIAL_ROWS, min(_TRIAL_CANDIDATES, _TRIAL_VALUES // self.noise.size)))
        x = self.arrange(x)
        finite = x.isfinite().all(1)
        repeated = torch.stack([(x[:row] == x[row]).all(1).any() for row in range(len(x))])
        penalty = 2 * ~finite + repeated  # Prefer finite data sets, and among those the distinct ones.
        count = min(_TRIAL_ROWS, max(int(finite.sum()), 2))
        best = penalty.argsort(stable=True)[:count]
        return x[best], z[best]

    @torch.no_grad()
    def _near_start(self, count: int) -> tuple[Tensor, Tensor]:
        """Noise and data, always the same, for parameters ever further from the start."""
        rng = np.random.default_rng(0)
        z = self.draw_noise(rng, count)
        shifts = torch.from_numpy(rng.normal(size=(count, len(self.names))))
        theta = self.space.perturb(self.space.start, shifts * torch.linspace(0, 1, count)[:, None])
        return z, self.draw(rng, theta) if self.own_noise else self(z, theta)

    def fingerprint(self) -> str:
        """A digest of what the model does, not how it is written: it changes when the outputs do."""
        rows = _OWN_NOISE_ROWS if self.own_noise else _DIGEST_ROWS
        _, x = self._near_start(min(rows, max(2, _DIGEST_VALUES // self.noise.size)))
        with torch.no_grad():
            outputs = [self.space.lower, self.space.upper, x, self.gap(x, x.roll(1, 0))]
        if self.censoring is not None:
            outputs.append(self.censoring.record(x, np.random.default_rng(0)))
        digest = hashlib.sha256(repr((self.names, self.noise.size, self.size, self.structure.order)).encode())
        for output in outputs:
            # Rounded to about 7 digits, so that another machine's last bits do not matter.
            mantissa, exponent = np.frexp(output.nan_to_num().numpy())
            rounded = np.round(mantissa * 2**22).astype("<i8") + (exponent.astype("<i8") << 24)
            digest.update(rounded.tobytes())
        return digest.hexdigest()[:32]


def _indices(latent: Sequence[int]) -> tuple[int, ...]:
    try:
        return tuple(map(int, latent))
    except (TypeError, ValueError):
        raise InputError(f"latent is {latent!r}.", "Give a list of indices of z, such as [0, 1].") from None


def _design_points(design: Collection[ArrayLike] | Tensor) -> Tensor:
    """(m, k)"""
    design = design.detach().cpu() if isinstance(design, Tensor) else design
    try:
        return torch.tensor(np.asarray(design, float).reshape(len(design), -1))
    except (TypeError, ValueError) as error:
        remedy = "Give a number, or a row of numbers, for each observation."
        raise InputError(f"The design is not a list of numbers: {error}.", remedy) from None


def _sorted(values: Tensor) -> Tensor:
    if values.requires_grad or values.device.type != "cpu":
        return values.sort().values
    return torch.from_numpy(np.sort(values.numpy()))  # several times faster than torch on a CPU
