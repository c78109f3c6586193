"""A model whose rows follow a family: x = family.generate(e, values(u, theta)), with z = (u, e).

The latent u are standard normal effects that rows share. Most models have none.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from deepfid.base.seeds import stream
from deepfid.families.censoring import Censoring
from deepfid.families.family import Family
from deepfid.models.differentiate import by_column, columns_together
from deepfid.models.function import Structure
from deepfid.models.model import Model
from deepfid.models.parameter import Parameter
from deepfid.models.probing.identifiable import check_identifiable, points_to_try
from deepfid.numerics.bounds import Bounds

Values = Callable[[Tensor, Mapping[str, Tensor]], Sequence[Tensor]]
TRIED_WIDTH = 0.1  # the relative spread about the start of the points that test identifiability


class Dependence(NamedTuple):
    """What one of the family's arguments depends on."""

    parameters: list[int]
    by_row: bool  # whether it differs from row to row


class Levels(NamedTuple):
    """An indexed parameter, such as a mean for each label."""

    parameters: list[int]
    codes: Tensor  # (m,): which of them acts on each row


class FamilyModel(Model):
    """`values(u, parameters)` gives the family's values for `size` rows.

    `effects` (m, c) lists, for each row, the indices of u that it depends on. No index is in two columns.
    `vanishing` names the spreads for which zero is an ordinary answer.
    """

    # As `values`, but with the location in place of the first: a chance near 1 would lose its digits.
    linked: Values | None = None
    spread = ""  # the parameter that is the family's second value, if one is
    leading = ""  # the parameter along which the likelihood has a bent ridge, if it is known to have one
    levels: Sequence[Levels] = ()
    solver_seconds = 0.0  # that other code takes for one set of values with their derivatives, as counted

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

    @property
    def size(self) -> int:
        """The number of observations, m."""
        return self.rows

    @cached_property
    def structure(self) -> Structure:
        """As the family and the effects state it. For unidentified parameters this raises ModelError."""
        z = self.noise.sample(stream(0, "sample"), 1)
        self.simulator.trust(self.rows, z, *self.space.start[None].split(1, 1))
        self.check_identifiable()
        family, independent = self.family, not (self.latent_size or self.family.links_rows)
        exchangeable = independent and self.has_identical_rows()
        return Structure(
            size=self.rows,
            gradients="automatic" if family.differentiable else None,
            discrete=family.discrete,
            diagonal=independent,
            monotone=independent,
            affine=independent and family.is_additive,
            elementwise=independent and family.differentiable,
            order=0 if not exchangeable else 1 if family.rising else -1,
        )

    def has_identical_rows(self) -> bool:
        """Whether all rows have one distribution. For one column, only known values can differ among them."""
        values = self.values(torch.zeros(0), self.named(self.space.start[None].split(1, 1)))
        return all(len(value.unique()) == 1 for value in values)

    def check_identifiable(self) -> None:
        """A row shows one combination of its arguments, so a random one's Jacobian needs full rank."""
        rng, count = stream(0, "identifiable"), points_to_try(self)
        shifts = torch.from_numpy(rng.normal(0, TRIED_WIDTH, (count, len(self.names))))
        theta = self.space.perturb(self.space.start, shifts * torch.linspace(0, 1, count)[:, None])
        u = torch.from_numpy(rng.standard_normal((count, self.latent_size)))
        weights = torch.from_numpy(rng.standard_normal((len(self.moving), self.rows)))

        def combination(points: Tensor) -> Tensor:
            arguments = self.arguments(points.split(1, 1), u.repeat(len(points) // count, 1))
            pairs = zip(self.moving, weights, strict=True)
            others = [weight * arguments[index].exp() for index, weight in pairs if index > 0]
            return sum(others, arguments[0]).expand(len(points), self.rows)

        jacobian = by_column(combination, theta, together=columns_together(theta, self.noise.size))[1]
        check_identifiable(
            self, combination, theta, jacobian, "differences" if self.solver_seconds else "automatic"
        )

    def arguments(self, columns: Sequence[Tensor], u: Tensor | None = None) -> tuple[Tensor, ...]:
        """The family's arguments, which broadcast to (..., m), for a column (..., 1) of each parameter."""
        u = columns[0].new_zeros(self.latent_size) if u is None else u
        return self.as_arguments(*(self.linked or self.values)(u, self.named(columns)))

    def as_arguments(self, *values: Tensor) -> tuple[Tensor, ...]:
        """The arguments for what `linked` gives, or failing that `values`."""
        if self.linked is None:
            return self.family.link(*values)
        location, *others = values
        return self.family.finite_location(location), *self.family.link(location.new_ones(()), *others)[1:]

    def named(self, columns: Sequence[Tensor]) -> dict[str, Tensor]:
        fixed = {name: columns[0].new_tensor([p.start]) for name, p in self.parameters.items() if p.fixed}
        return dict(zip(self.names, columns, strict=True)) | fixed

    @cached_property
    def dependence(self) -> list[Dependence]:
        """Of each argument, with any effects at zero."""
        with torch.inference_mode(False), torch.enable_grad():
            columns = [column.clone().requires_grad_() for column in self.space.start[None].split(1, 1)]
            return [
                Dependence(_inputs(part, columns), part.shape[-1:].numel() > 1)
                for part in self.arguments(columns)
            ]

    @property
    def moving(self) -> list[int]:
        """Which arguments depend on the parameters."""
        return [number for number, argument in enumerate(self.dependence) if argument.parameters]

    def observe(self, z: Tensor, theta: Tensor, rng: np.random.Generator) -> Tensor:
        """The family's values are worked out once for all the noise."""
        if self.latent_size:
            return super().observe(z, theta, rng)
        x = self.family.generate(z, *self.values(z[:0, 0], self.named(theta.split(1, -1))))
        return x if self.censoring is None else self.censoring.record(x, rng)

    @cached_property
    def refit_bounds(self) -> Bounds:
        """Within which the likelihood has a maximum. An interval that reaches one of them is open."""
        lower, upper = self.space.lower.clone(), self.space.upper.clone()
        for name, (least, most) in self.refit_ranges().items():
            column = self.names.index(name)
            lower[column], upper[column] = lower[column].clamp(min=least), upper[column].clamp(max=most)
        return Bounds(lower, upper)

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

    def _generate(self, z: Tensor, /, **parameters: Tensor) -> Tensor:
        u, e = z[..., : self.latent_size], z[..., self.latent_size :] if self.latent_size else z
        return self.family.generate(e, *self.values(u, parameters))


def _inputs(value: Tensor, columns: Sequence[Tensor]) -> list[int]:
    """Which of the columns a value was computed from."""
    if not value.requires_grad:
        return []
    gradients = torch.autograd.grad(value.sum(), columns, retain_graph=True, allow_unused=True)
    return [column for column, gradient in enumerate(gradients) if gradient is not None]
