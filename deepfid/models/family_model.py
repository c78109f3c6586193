"""A model whose rows follow a family: x = family.generate(e, values(u, theta)), with z = (u, e).

The latent u are standard normal effects that rows share. Most models have none.
"""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from deepfid.base.seeds import stream
from deepfid.families.censoring import Censoring
from deepfid.families.family import Family
from deepfid.models.function import Structure
from deepfid.models.model import Model
from deepfid.models.parameter import Parameter, Space

Values = Callable[[Tensor, Mapping[str, Tensor]], Sequence[Tensor]]
_STYLE_ROWS = 3  # the fewest from which a simulator learns its size


class FamilyModel(Model):
    """`values(u, parameters)` gives the family's values for `size` rows.

    `effects` (m, c) lists, for each row, the indices of u that it depends on. No index is in two columns.
    `vanishing` names the spreads for which zero is an ordinary answer.
    """

    # As `values`, but with the location in place of the first: a chance near 1 would lose its digits.
    linked: Values | None = None
    spread = ""  # the parameter that is the family's second value, if one is

    def __init__(
        self,
        family: Family,
        values: Values,
        size: int,
        parameters: Mapping[str, Parameter],
        effects: Tensor | None = None,
        censoring: Censoring | None = None,
        vanishing: Collection[str] = (),
        **labels: Any,
    ) -> None:
        self.family, self.values, self.effects, self.rows = family, values, effects, size
        self.censoring, self.vanishing = censoring, vanishing
        self.latent_size = 0 if effects is None else int(effects.max()) + 1
        super().__init__(self._generate, self._noise(family.noise(size)), parameters, **labels)

    @cached_property
    def structure(self) -> Structure:
        if self.family.differentiable:
            return super().structure
        # The probe needs derivatives of the generator, so it is run on normal data with the same arguments.
        twin = Model(
            self._stand_in, self._noise(Family.noise(self.family, self.rows)), self.parameters, name=self.name
        )
        twin_structure = twin.structure
        self.learn_style()
        return replace(
            twin_structure, gradients=None, discrete=self.family.discrete, affine=False, elementwise=False
        )

    def learn_style(self, trusted: bool = False) -> None:
        """Let the simulator learn how it is called, which the probe otherwise does before any run."""
        z = self.noise.sample(stream(0, "style"), _STYLE_ROWS)
        theta = self.space.start.expand(len(z), -1)
        if trusted:
            self.simulator.trust(self.rows, z, *theta.split(self.simulator.widths, 1))
        else:
            self.simulator.learn_style(z, theta)

    def arguments(self, columns: Sequence[Tensor], u: Tensor | None = None) -> tuple[Tensor, ...]:
        """The family's arguments, which broadcast to (..., m), for a column (..., 1) of each parameter."""
        u = columns[0].new_zeros(self.latent_size) if u is None else u
        if self.linked is None:
            return self.family.link(*self.values(u, self.named(columns)))
        location, *others = self.linked(u, self.named(columns))
        rest = self.family.link(location.new_ones(()), *others)[1:]
        return self.family.finite_location(location), *rest

    def named(self, columns: Sequence[Tensor]) -> dict[str, Tensor]:
        fixed = {name: columns[0].new_tensor([p.start]) for name, p in self.parameters.items() if p.fixed}
        return dict(zip(self.names, columns, strict=True)) | fixed

    @cached_property
    def moving(self) -> list[int]:
        """Which arguments depend on the parameters."""
        with torch.enable_grad():
            arguments = self.arguments(self.space.start[None].clone().requires_grad_().split(1, 1))
        return [number for number, argument in enumerate(arguments) if argument.requires_grad]

    @cached_property
    def varies(self) -> bool:
        """Whether the arguments that move differ from row to row, as they do not for one column."""
        arguments = self.arguments(self.space.start[None].split(1, 1))
        return any(arguments[number].shape[-1] > 1 for number in self.moving)

    def observe(self, z: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """The family's values are worked out once for all the noise."""
        if self.latent_size:
            return super().observe(z, theta, rng)
        x = self.family.generate(z, *self.values(z[:0, 0], self.named(theta.split(1, -1))))
        return x if self.censoring is None else self.censoring.record(x, rng)

    def for_refits(self) -> "FamilyModel":
        """A copy bounded to where the likelihood has a maximum. An interval that reaches a bound is open."""
        if not (ranges := self.refit_ranges()):
            return self
        free, twin = {name: self.parameters[name] for name in self.names}, copy.copy(self)
        for name, (least, most) in ranges.items():
            low, high = free[name].interval
            free[name] = replace(free[name], lower=max(least, low), upper=min(most, high))
        twin.space = Space(free)
        return twin

    def refit_ranges(self) -> dict[str, tuple[float, float]]:
        """With one event or none, the likelihood rises without end as the noise's spread goes to a limit."""
        if self.censoring is None or self.family.discrete or self.spread not in self.names:
            return {}
        return {self.spread: self.family.usual_range(self.parameters[self.spread].start)}

    def fails_at(self, theta: Tensor) -> Tensor:
        """A value that the family does not allow, such as a negative mean count, is no failure."""
        values = self.values(theta.new_zeros(self.latent_size), self.named(theta.split(1, 1)))
        return ~sum(values, theta[:, :1]).isfinite().all(1)

    def may_vanish(self, name: str, theta: Tensor) -> bool:
        return name in self.vanishing

    def noise_of(self, x: Tensor, theta: Tensor) -> Tensor | None:
        if self.latent_size or not self.family.differentiable or self.structure.affine:
            return None
        z = self.family.noise_of(x, *self.arguments(theta.split(1, 1)))
        return z.where(z.isfinite(), torch.nan)

    def _noise(self, row_noise: Distribution) -> list[Distribution]:
        zero = torch.zeros(self.latent_size, dtype=torch.float64)
        return [Normal(zero, zero + 1), row_noise] if self.latent_size else [row_noise]

    def _parts(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return z[..., : self.latent_size], z[..., self.latent_size :] if self.latent_size else z

    def _generate(self, z: Tensor, /, **parameters: Tensor) -> Tensor:
        u, e = self._parts(z)
        return self.family.generate(e, *self.values(u, parameters))

    def _stand_in(self, z: Tensor, /, **parameters: Tensor) -> Tensor:
        u, e = self._parts(z)
        location, *others = self.family.link(*self.values(u, parameters))
        # Known values, such as trials, must show too: rows that differ in them are not exchangeable.
        return location + e * (others[0].exp() if 1 in self.moving else 1 + sum(map(abs, others)))
