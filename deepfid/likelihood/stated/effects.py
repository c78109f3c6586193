"""Rows that share standard normal effects u, and otherwise follow a family: how u and theta move the rows.

Rows fall into blocks that share no effect. All algebra is done block by block, so its cost is linear in the
number of groups. Effects of one colour share no row, so one run differentiates in them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from deepfid.base.seeds import stream
from deepfid.families.family import Family
from deepfid.families.table import noise_family
from deepfid.formula.curve import CurveModel
from deepfid.formula.grouping import term_names
from deepfid.formula.syntax.linear import linear_terms
from deepfid.formula.syntax.tails import on_link_scale
from deepfid.formula.syntax.tree import Call, Chain, Tree, pooled
from deepfid.models.differentiate import step_scale
from deepfid.models.family_model import FamilyModel
from deepfid.models.model import Model
from deepfid.models.probing.split import Split
from deepfid.numerics.differences import Forward
from deepfid.numerics.linalg import total
from deepfid.numerics.sparsity import colour_columns, gather, members, scatter

# Steps for differences, as powers of the rounding error: in float64, 7e-6 and 4e-4 standard errors.
SHORT_POWER, LONG_POWER = 0.33, 0.22
ULPS = 1024  # rounding errors within which a simulator counts as linear

OfEffects = Callable[[Tensor], Sequence[Tensor]]  # of u (S, ..., q). A result that depends on u has S first
OfTheta = Callable[[Tensor], Tensor]  # (N,), of theta (N, p)
ValuesAndDerivatives = tuple[list[Tensor], list[Tensor]]


class EffectStructure(NamedTuple):
    """How the family's arguments depend on u and theta. The location is the first of each list."""

    shifted: list[int]  # the arguments that depend on u
    moving: list[int]  # those that depend on theta
    linear: bool  # whether u moves the location alone, and linearly
    spreads: Tensor  # (p,): those that move the location only through u. A simulator's include its scales


@dataclass(frozen=True)
class Effects:
    """Those of a simulator, which is probed for its dependence and differenced for its derivatives."""

    model: Model
    family: Family
    arguments: Callable[..., Sequence[Tensor]]  # of u (..., q) and theta (..., p)
    index: Tensor  # (m, c): the effect of each colour that moves each row, or q for none
    size: int  # q

    @staticmethod
    def stated(model: FamilyModel) -> "StatedEffects":
        assert model.effects is not None

        def arguments(u: Tensor, theta: Tensor) -> Sequence[Tensor]:
            return model.arguments(theta.split(1, -1), u)

        return StatedEffects(model, model.family, arguments, model.effects, model.latent_size)

    @classmethod
    def detect(cls, model: Model, pattern: Tensor, split: Split) -> "Effects":
        """For a simulator whose noise is all normal, and each row a line in a noise value of its own."""
        size, order = len(split.latent), torch.cat([split.latent, split.solvable]).argsort()
        links = pattern[:, split.latent]
        colours, (rows, effects) = colour_columns(links), links.nonzero().T
        index = torch.full((model.size, int(colours.max()) + 1), size)
        index[rows, colours[effects]] = effects

        def arguments(u: Tensor, theta: Tensor) -> Sequence[Tensor]:
            scores = torch.stack([pad(u, (0, model.size), value=score) for score in (0.0, 1.0)])
            centre, moved = model(model.noise.from_normal(scores.index_select(-1, order)), theta)
            return centre, (moved - centre).abs().log()

        return cls(model, noise_family("normal"), arguments, index, size)

    @property
    def rounding(self) -> float:
        return self.model.simulator.rounding

    @cached_property
    def masks(self) -> Tensor:
        """(1 + c, q): no effect, and then those of each colour."""
        masks = torch.zeros(self.index.shape[1] + 1, self.size + 1, dtype=torch.float64)
        masks[1:].scatter_(1, self.index.T, 1.0)
        return masks[:, :-1].contiguous()

    @cached_property
    def members(self) -> tuple[Tensor, Tensor]:
        """The rows (K, r) and the effects (K, e) of each block, padded with one past the last."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        count, (rows, colours) = len(self.index), (self.index < self.size).nonzero().T
        links = np.ones(len(rows)), (rows.numpy(), count + self.index[rows, colours].numpy())
        labels = connected_components(coo_array(links, shape=(count + self.size,) * 2), directed=False)[1]
        labels, blocks = torch.tensor(labels).long(), int(labels.max()) + 1
        return members(labels[:count], blocks), members(labels[count:], blocks)

    @cached_property
    def places(self) -> Tensor:
        """(K, e, r): each row's derivative in each effect, as indices of the (c, m) derivatives, padded."""
        (rows, effects), (count, colours) = self.members, self.index.shape
        colour = pad(self.masks[1:].argmax(0), (0, 1))[effects][:, :, None]
        effect_of_row = pad(self.index, (0, 0, 0, 1), value=-1)[rows[:, None], colour]
        is_linked = (effect_of_row == effects[:, :, None]) & (effect_of_row < self.size)
        return (colour * count + rows[:, None]).where(is_linked, colours * count)

    def by_block(self, by_colour: Tensor) -> Tensor:
        """(N, K, e, r), from each row's values (c, N, m) for its effect of each colour."""
        return gather(by_colour.transpose(0, 1).flatten(1), self.places)

    def flat(self, blocks: Tensor) -> Tensor:
        """u (..., q), from the effects (..., K, e) of each block."""
        return scatter(blocks.flatten(0, -3), self.members[1], self.size).unflatten(0, blocks.shape[:-2])

    def log_joint(self, row_logs: Tensor, u: Tensor) -> Tensor:
        """(..., K): each block's log likelihood, from the rows' (..., m), less |u|^2 / 2."""
        rows, columns = self.members
        return total(gather(row_logs, rows)) - total(gather(u, columns).square()) / 2

    def structure(self, theta: Tensor) -> EffectStructure:
        """As found at the typical points theta (K, p), along a random line through u = 0."""
        u = torch.from_numpy(stream(0, "effects").standard_normal((len(theta), self.size)))
        locations, log_scales = self.arguments(u * u.new_tensor([0.0, 1.0, -0.4])[:, None, None], theta)
        tolerance, scale_tolerance = (
            ULPS * self.rounding * part.nan_to_num(0, 0, 0).abs().amax((0, 2))[:, None]
            for part in (locations, log_scales)
        )
        # The scale is a difference of two outputs, and has their rounding.
        scale_tolerance = scale_tolerance + tolerance * (-log_scales[0]).exp()
        shifts_scale = bool(((log_scales[1] - log_scales[0]).abs() > scale_tolerance).any())
        centre, ahead, behind = locations
        is_curved = ((behind - centre + 0.4 * (ahead - centre)).abs() > tolerance).any()
        of_location, of_scale = self.linearize(theta, 0 * u, [0, 1], step_scale(theta, self.model.space))[1]
        return EffectStructure(
            shifted=[0, 1] if shifts_scale else [0],
            moving=[0, 1] if of_scale.any() else [0],
            linear=not (shifts_scale or is_curved),
            spreads=~of_location.any(2).any(0),
        )

    def in_effects(
        self, function: OfEffects, u: Tensor, directions: Tensor, results: list[int], nested: bool = False
    ) -> ValuesAndDerivatives:
        """All results at u, and the derivatives (S, ...) of some of them along `directions` (S, q).

        `nested` says that the results are derivatives themselves.
        """
        return differences(
            function, u, directions, results, self.rounding ** (LONG_POWER if nested else SHORT_POWER)
        )

    def linearize(
        self, theta: Tensor, u: Tensor, moving: list[int], standard_error: Tensor
    ) -> ValuesAndDerivatives:
        """The family's arguments, and the Jacobian (N, p, m) in theta of those that are `moving`."""
        stencil = Forward(theta, self.rounding**LONG_POWER * standard_error, self.model.space)
        arguments = self.arguments(u[None], stencil.points)
        jacobians = [stencil.jacobian(arguments[number]).nan_to_num_(0, 0, 0) for number in moving]
        return [part[0] for part in arguments], jacobians

    def gradient(
        self,
        function: OfTheta,
        theta: Tensor,
        standard_error: Tensor,
        curvatures: Tensor | None = None,
        value: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The value (N,), which may be given, and the gradient (N, p).

        Rough `curvatures` (N, p) correct one-sided differences, which can then take longer steps.
        """
        power = SHORT_POWER if curvatures is None else LONG_POWER
        stencil = Forward(theta, self.rounding**power * standard_error, self.model.space)
        value = function(theta) if value is None else value
        gradient = stencil.jacobian(torch.stack([value, *map(function, stencil.points[1:])]))
        return value, gradient if curvatures is None else gradient + stencil.step * curvatures / 2


class StatedEffects(Effects):
    """Those of a formula, which states its dependence and has exact derivatives."""

    model: CurveModel

    def structure(self, theta: Tensor) -> EffectStructure:
        model, data = self.model, self.model.data
        with torch.enable_grad():
            arguments = self.arguments(theta.new_zeros(1, self.size, requires_grad=True), theta[:1].detach())
        shifted = [number for number, argument in enumerate(arguments) if argument.requires_grad]
        spreads = torch.tensor([name in term_names(data.terms) for name in model.names])
        return EffectStructure(shifted, model.moving, shifted == [0] and _has_linear_location(model), spreads)

    def in_effects(
        self, function: OfEffects, u: Tensor, directions: Tensor, results: list[int], nested: bool = False
    ) -> ValuesAndDerivatives:
        """A backward pass is linear in its seed, and its derivative in the seed is the forward derivative."""
        keeps_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            copies = u.expand(len(directions), *u.shape).requires_grad_()
            values = function(copies)
            seeds = [torch.zeros_like(values[number], requires_grad=True) for number in results]
            products = [(seed * values[number]).sum() for seed, number in zip(seeds, results, strict=True)]
            (backward,) = torch.autograd.grad(products, copies, create_graph=True)
            along = (backward * directions.view(-1, *[1] * (u.ndim - 1), self.size)).sum()
            forward = torch.autograd.grad(along, seeds, create_graph=keeps_graph, materialize_grads=True)
        values = [part if keeps_graph else part.detach() for part in values]
        return _at_first_point(values, u), [part.nan_to_num(0, 0, 0) for part in forward]

    def linearize(
        self, theta: Tensor, u: Tensor, moving: list[int], standard_error: Tensor
    ) -> ValuesAndDerivatives:
        """Each row gets a copy of theta, so that one backward pass gives the derivatives of every row."""
        with torch.enable_grad():
            copies = [
                column.expand(-1, len(self.index)).requires_grad_() for column in theta.detach().split(1, 1)
            ]
            arguments = self.model.arguments(copies, u)
            gradients = [
                torch.autograd.grad(
                    arguments[number].sum(), copies, retain_graph=True, materialize_grads=True
                )
                for number in moving
            ]
        jacobians = [torch.stack(parts, 1).nan_to_num_(0, 0, 0) for parts in gradients]
        return [argument.detach() for argument in arguments], jacobians

    def gradient(
        self,
        function: OfTheta,
        theta: Tensor,
        standard_error: Tensor,
        curvatures: Tensor | None = None,
        value: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = theta.detach().requires_grad_()
            value = function(point)
            (gradient,) = torch.autograd.grad(value.sum(), point)
        # Where a curve overflows on its way to a finite value, autograd multiplies 0 by infinity.
        if (overflowed := value.isfinite() & ~gradient.isfinite().all(1)).any():
            _, differenced = super().gradient(function, theta, standard_error, curvatures, value.detach())
            gradient[overflowed] = differenced[overflowed]
        return value.detach(), gradient

    def hessian(self, function: OfTheta, theta: Tensor) -> Tensor:
        with torch.enable_grad():
            point = theta.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(function(point).sum(), point, create_graph=True)
            columns = [torch.autograd.grad(part, point, retain_graph=True)[0] for part in gradient.sum(0)]
        return torch.stack(columns, 1)


def differences(
    function: OfEffects, u: Tensor, directions: Tensor, results: list[int], step: float
) -> ValuesAndDerivatives:
    """As `Effects.in_effects`. They are exact at any step for results that are linear in u."""
    moves = pad(step * directions, (0, 0, 1, 0))
    values = function(u + moves.view(-1, *[1] * (u.ndim - 1), u.shape[-1]))
    derivatives = [(values[number][1:] - values[number][:1]) / step for number in results]
    return _at_first_point(values, u), derivatives


def _at_first_point(values: Sequence[Tensor], u: Tensor) -> list[Tensor]:
    return [part[0] if part.ndim > u.ndim else part for part in values]


def _has_linear_location(model: CurveModel) -> bool:
    """Whether the curve, on the scale of its link, is linear in the parameters that have random effects."""
    random = {name for term in model.data.terms for name in term.parameters}
    curve, link = pooled(model.data.formula.curve), model.family.inverse_link
    location: Tree | None = curve
    if link == "exp":
        location = _logarithm(curve)
    elif link:
        fixed = {name: p.start for name, p in model.parameters.items() if p.fixed and name not in random}
        location = on_link_scale(curve, link, fixed)
    return location is not None and random <= set(linear_terms(location, sorted(random)))


def _logarithm(tree: Tree) -> Tree:
    """With products and powers multiplied out, so that what is linear in it shows."""
    match tree:
        case Call("exp", (exponent,)):
            return exponent
        case Call("pow", (base, exponent)):
            return Chain(("*",), (exponent, _logarithm(base)))
        case Chain(operators, factors) if operators[0] in "*/":
            return Chain(
                tuple("+" if sign == "*" else "-" for sign in operators), tuple(map(_logarithm, factors))
            )
    return Call("log", (tree,))
