"""A function in a formula that is worked out by other code: a solver of equations, or the user's own.

To the rest of the package it is elementwise and smooth, like exp. An `Order` names one of its derivatives by
the places of the arguments: () is the value, (2,) the derivative in the third, and (2, 2) the second in that.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

Order = tuple[int, ...]
STEPS = (1e-4, 1e-3, 1e-2)  # relative, for differences of the first order, the second, and any higher
_MIXER, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


class Request(NamedTuple):
    """All the derivatives up to a `degree`, in the arguments at the places `active`."""

    active: tuple[int, ...] = ()
    degree: int = 0

    @property
    def orders(self) -> list[Order]:
        each = (itertools.combinations_with_replacement(self.active, n) for n in range(self.degree + 1))
        return list(itertools.chain.from_iterable(each))


class Solved(NamedTuple):
    values: np.ndarray  # (outputs, orders, *shape)
    seconds: float  # counted, and without the part that does not grow with the batch


class External(ABC):
    """`outputs` name the values that one solution gives. Unless `is_exact`, derivatives are differences."""

    outputs: tuple[str, ...]
    is_exact = False
    step_factor = 1.0  # on the steps of differences

    @abstractmethod
    def solve(self, arguments: Sequence[np.ndarray], request: Request) -> Solved:
        """For arguments that broadcast. A value that cannot be found is NaN."""

    @abstractmethod
    def finer(self) -> Self:
        """The same function with other numerical errors, which shows how much those matter."""

    def rougher(self) -> Self:
        """A quicker one for a search, which gives up sooner."""
        return self

    @property
    def seconds(self) -> float:
        """Of the latest first derivatives."""
        return self._latest[1][2].seconds if 1 in self._latest else 0.0

    @cached_property
    def _latest(self) -> dict[int, tuple[Request, list[np.ndarray], Solved]]:
        """By degree, since autograd goes back and forth between them."""
        return {}

    def apply(self, output: str, *arguments: Tensor) -> Tensor:
        """One output, which autograd can differentiate any number of times."""
        tracked = (place for place, argument in enumerate(arguments) if argument.requires_grad)
        if active := tuple(tracked) if torch.is_grad_enabled() else ():
            return _Derivative.apply(self, output, (), active, *arguments)
        return self.derivative(output, (), (), *arguments)

    def derivative(self, output: str, order: Order, active: tuple[int, ...], *arguments: Tensor) -> Tensor:
        """Those in all the `active` arguments are found together, and kept for the calls that follow."""
        shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
        if 0 in shape:
            return arguments[0].new_zeros(shape)
        degree = max(len(order), self.is_exact and bool(active))
        request, arrays = Request(active if degree else (), degree), [_compact(part) for part in arguments]
        latest = self._latest.get(degree)
        if latest is None or latest[0] != request or not all(map(_are_same, arrays, latest[1])):
            solve = self.solve if self.is_exact or not degree else self._differenced
            latest = self._latest[degree] = (
                request,
                [array.copy() for array in arrays],
                solve(arrays, request),
            )
        values = latest[2].values[self.outputs.index(output), request.orders.index(order)]
        return torch.tensor(np.broadcast_to(values, shape), device=arguments[0].device)

    @np.errstate(all="ignore")
    def _differenced(self, arguments: Sequence[np.ndarray], request: Request) -> Solved:
        """Central differences for the orders of the highest degree, from one batch. The others are NaN."""
        orders, step = request.orders, self.step_factor * STEPS[min(request.degree, len(STEPS)) - 1]
        highest = [order for order in orders if len(order) == request.degree]
        signs = np.array(list(itertools.product((1.0, -1.0), repeat=request.degree)))
        steps, shape = [step * size_of(part) for part in arguments], np.broadcast(*arguments).shape
        moved = list(arguments)
        for place in request.active:
            moves = np.concatenate([signs @ np.equal(order, place) for order in highest])
            moved[place] = arguments[place] + moves.reshape(-1, *[1] * len(shape)) * steps[place]
        values, seconds = self.solve(moved, Request())
        by_order = values.reshape(len(values), len(highest), len(signs), *shape)
        derivatives = np.full((len(values), len(orders), *shape), np.nan)
        for number, order in enumerate(highest):
            widths = np.prod(np.broadcast_arrays(*(2 * steps[place] for place in order)), 0)
            derivatives[:, orders.index(order)] = np.tensordot(signs.prod(1), by_order[:, number], (0, 1))
            derivatives[:, orders.index(order)] /= widths
        return Solved(derivatives, seconds)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_latest"}


class _Derivative(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, external: External, output: str, order: Order, active: tuple[int, ...], *arguments: Tensor
    ) -> Tensor:
        ctx.call = external, output, order, active
        ctx.save_for_backward(*arguments)
        return external.derivative(output, order, active, *arguments)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        (external, output, order, active), arguments = ctx.call, ctx.saved_tensors
        gradients: list[Tensor | None] = [None] * len(arguments)
        for place in active:
            higher = _Derivative.apply(external, output, tuple(sorted((*order, place))), active, *arguments)
            gradients[place] = (seeds[0] * higher).sum_to_size(arguments[place].shape)
        return None, None, None, None, *gradients


class Cases(NamedTuple):
    """E elements, each with a value of one argument, such as its time, and one of T sets of the others."""

    others: np.ndarray  # (k, T)
    owners: np.ndarray  # (E,)
    along: np.ndarray  # (E,)
    shape: tuple[int, ...]

    @classmethod
    def of(cls, arguments: Sequence[np.ndarray], axis: int) -> "Cases":
        """The sets are numbered as they first appear. A 64-bit hash finds equal ones quicker than a sort."""
        others = np.broadcast_arrays(*arguments[:axis], *arguments[axis + 1 :], np.zeros(1))
        is_new = np.zeros(others[0].shape, bool)  # Rows of one set mostly follow each other.
        is_new[..., 0] = True
        for part in (part for part in others if part.strides[-1]):
            is_new[..., 1:] |= part[..., 1:] != part[..., :-1]
        heads = is_new.nonzero()
        table, digest = np.stack([part[heads] for part in others]), np.zeros(len(heads[0]), np.uint64)
        for bits in table.view(np.uint64):
            digest = (digest ^ bits) * _MIXER
            digest ^= digest >> _HALF
        _, firsts, sets = np.unique(digest, return_index=True, return_inverse=True)
        owners = firsts.argsort().argsort()[sets][is_new.cumsum() - 1].reshape(is_new.shape)
        owners, along = np.broadcast_arrays(owners, arguments[axis])
        return cls(table[:-1, np.sort(firsts)], owners.ravel(), along.ravel(), np.broadcast(*arguments).shape)


def size_of(argument: np.ndarray) -> np.ndarray:
    """That against which a change in it is large or small."""
    return np.where(argument == 0, 1.0, np.abs(argument))


def _compact(argument: Tensor) -> np.ndarray:
    """Without the repeats of an axis that was expanded."""
    once = tuple(slice(None) if stride else slice(1) for stride in argument.stride())
    return argument.detach()[once].cpu().numpy()


def _are_same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and first.tobytes() == second.tobytes()
