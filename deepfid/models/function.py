"""The bare generating function x = f(z, theta): what the probe and the derivatives need of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, Uniform

from deepfid.base import limits
from deepfid.base.errors import InputError, ModelError
from deepfid.models.blackbox.simulator import OwnNoise
from deepfid.models.noise import Noise
from deepfid.models.parameter import Parameter, Space
from deepfid.models.simulator import Simulator

Stated = Mapping[str, Parameter | float | Sequence[float]]
_EXAMPLE = 'Give a dict such as {"k": Parameter(start=0.3, lower=0)}.'


@dataclass(frozen=True)
class Structure:
    """What samplers and likelihoods may rely on. A formula states it, and a simulator is probed for it."""

    size: int  # the number of observations
    gradients: str | None  # "automatic", "finite", or None when the simulator is not smooth
    discrete: bool  # some outputs take single values with positive probability
    diagonal: bool  # observation i depends on noise value i alone
    monotone: bool  # diagonal, and each observation is monotone in its noise
    affine: bool  # diagonal, and each observation is a straight line in its noise
    elementwise: bool  # one backward pass gives the whole Jacobian
    order: int  # for exchangeable data, +1 or -1 as sorted data go with rising or falling noise; else 0
    stepwise: bool = False  # a long loop, whose cost lies in the number of calls; differences match autograd

    @property
    def exchangeable(self) -> bool:
        return self.order != 0


class GeneratingFunction(ABC):
    """A simulator with its noise and parameters. `Model` adds its structure."""

    def __init__(
        self,
        simulate: Callable[..., Any],
        noise: Distribution | Sequence[Distribution] | None,
        parameters: Stated,
        exchangeable: bool | None,
        name: str | None,
    ) -> None:
        self.name = name or str(getattr(simulate, "__name__", type(simulate).__name__))
        stated = _checked(parameters)
        self.parameters = _scalars(stated)
        self.space = Space({key: item for key, item in self.parameters.items() if not item.fixed})
        self.names = self.space.names
        self.own_noise = noise is None  # Then z is only a seed.
        self.simulator = (OwnNoise if self.own_noise else Simulator)(simulate, stated, self.name)
        self.noise = Noise(Uniform(0.0, 1.0).expand([1]) if noise is None else noise)
        self.exchangeable = exchangeable

    @cached_property
    @abstractmethod
    def structure(self) -> Structure: ...

    @property
    def size(self) -> int:
        """The number of observations, m."""
        return self.structure.size

    @property
    def calls(self) -> int:
        """How many data sets the simulator has made so far."""
        return self.simulator.calls

    def run(self, z: Tensor, theta: Tensor) -> Tensor:
        """The bare call, for z (N, n) and theta (N, p)."""
        return self.simulator(z, theta.split(self.simulator.widths, 1))

    def at_noise(self, z: Tensor) -> Callable[[Tensor], Tensor]:
        """The call as a function of theta (N, p) alone, or of several such stacked along the first axis."""
        return lambda theta: self.run(z if len(theta) == len(z) else z.repeat(len(theta) // len(z), 1), theta)


def _checked(parameters: Stated) -> dict[str, Parameter]:
    if not isinstance(parameters, Mapping) or not all(isinstance(name, str) for name in parameters):
        raise ModelError("The parameters have no names.", _EXAMPLE)
    return {
        name: item if isinstance(item, Parameter) else Parameter(item) for name, item in parameters.items()
    }


def _scalars(stated: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """The parameters with each vector split into its elements, as the rest of the package sees them."""
    scalars: dict[str, Parameter] = {}
    for name, item in stated.items():
        if item.is_vector and (taken := [key for key in stated if key.startswith(f"{name}[")]):
            raise ModelError(f"{taken[0]} is named like an element of the vector {name}.", "Rename one.")
        scalars |= item.scalars(name)
    free = sum(not item.fixed for item in scalars.values())
    if not free:
        raise ModelError("The model has no free parameter.", _EXAMPLE)
    if free > limits.PARAMETERS:
        raise InputError(
            f"{free:,} free parameters is past the limit of {limits.PARAMETERS:,}.", "Fix some of them."
        )
    return scalars
