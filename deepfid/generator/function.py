"""The bare generating function x = f(z, theta): what the probe and the derivatives need of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from deepfid.base import limits
from deepfid.base.errors import InputError, ModelError
from deepfid.generator.noise import Noise
from deepfid.generator.parameter import Parameter, Space
from deepfid.generator.simulator import Simulator


@dataclass(frozen=True)
class Traits:
    size: int  # the number of observations
    gradients: str | None  # "automatic", "finite", or None when the simulator is not smooth
    discrete: bool  # some outputs take single values with positive probability
    diagonal: bool  # observation i depends on noise value i alone
    monotone: bool  # diagonal, and each observation moves one way with its noise
    affine: bool  # diagonal, and each observation is a straight line in its noise
    elementwise: bool  # one backward pass gives the whole Jacobian
    order: int  # for exchangeable data, +1 or -1 as sorted data go with rising or falling noise; else 0

    @property
    def exchangeable(self) -> bool:
        return self.order != 0


class GeneratingFunction(ABC):
    """A simulator with its noise and parameters. `Model` adds the traits, by probing it."""

    def __init__(
        self,
        simulate: Callable[..., Any],
        noise: Distribution | Sequence[Distribution],
        parameters: Mapping[str, Parameter | float],
        exchangeable: bool | None,
        name: str | None,
    ) -> None:
        self.name = name or str(getattr(simulate, "__name__", type(simulate).__name__))
        self.parameters = _checked(parameters)
        self.space = Space({key: item for key, item in self.parameters.items() if not item.fixed})
        self.names = self.space.names
        fixed = {key: item.start for key, item in self.parameters.items() if item.fixed}
        self.simulator = Simulator(simulate, self.names, fixed, self.name)
        self.noise = Noise(noise)
        self.exchangeable = exchangeable

    @cached_property
    @abstractmethod
    def traits(self) -> Traits: ...

    @property
    def size(self) -> int:
        """The number of observations, m."""
        return self.traits.size

    @property
    def calls(self) -> int:
        """How many data sets the simulator has made so far."""
        return self.simulator.calls

    def run(self, z: Tensor, theta: Tensor) -> Tensor:
        """The bare call, for z (N, n) and theta (N, p)."""
        return self.simulator(z, theta.split(1, 1))


def _checked(parameters: Mapping[str, Parameter | float]) -> dict[str, Parameter]:
    example = 'Give a dict such as {"k": Parameter(start=0.3, lower=0)}.'
    if not isinstance(parameters, Mapping) or not all(isinstance(name, str) for name in parameters):
        raise ModelError("The parameters have no names.", example)
    checked = {
        name: item if isinstance(item, Parameter) else Parameter(item) for name, item in parameters.items()
    }
    free = sum(not item.fixed for item in checked.values())
    if not free:
        raise ModelError("The model has no free parameter.", example)
    if free > limits.PARAMETERS:
        raise InputError(
            f"{free} free parameters is past the limit of {limits.PARAMETERS}.", "Fix some of them."
        )
    return checked
