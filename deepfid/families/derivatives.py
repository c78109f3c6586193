"""The first and second derivatives of each row's value in a family's arguments."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Derivatives(NamedTuple):
    """Of a logarithm, such as a row's log likelihood. All fields broadcast together.

    Those of a CDF are in units of exp(log), which keeps a far tail's from underflowing.
    """

    log: Tensor
    first: Sequence[Tensor]
    second: Sequence[Tensor]  # minus the second derivatives, in the order of `argument_pairs`


def argument_pairs(arguments: Sequence[int]) -> list[tuple[int, int]]:
    """Each argument with itself, and then the mixed pairs."""
    return [*zip(arguments, arguments, strict=True), *itertools.combinations(arguments, 2)]


def automatic_derivatives(function: Callable[..., Tensor], *inputs: Tensor) -> Derivatives:
    """Of an elementwise `function(x, *arguments)` in its arguments. Autograd can go on through the result."""

    def gradient(values: Tensor) -> Sequence[Tensor]:
        if not values.requires_grad:
            return [torch.zeros_like(values)] * len(copies)
        return torch.autograd.grad(values.sum(), copies, create_graph=True, materialize_grads=True)

    with torch.enable_grad():
        # Each row has a copy of each argument, so the gradient of the sum holds every row's derivative.
        x, *copies = (part.clone() for part in torch.broadcast_tensors(*inputs))
        log = function(x, *(copy.requires_grad_() for copy in copies))
        first = gradient(log)
        hessian = [gradient(part) for part in first]
        second = [-hessian[i][j] for i, j in argument_pairs(range(len(copies)))]
    if is_differentiated(*inputs):
        return Derivatives(log, first, second)
    return Derivatives(log.detach(), [part.detach() for part in first], [part.detach() for part in second])


def cdf_from_tail(log_tail: Derivatives, upper: Tensor) -> Derivatives:
    """The CDF's derivatives, from those of the log of the `upper` tail or else of the lower."""
    log, first, second = log_tail
    sign, pairs = 1 - 2 * upper.to(log.dtype), argument_pairs(range(len(first)))
    second = [sign * (part - first[i] * first[j]) for part, (i, j) in zip(second, pairs, strict=True)]
    return Derivatives(log, [sign * part for part in first], second)


def is_differentiated(*inputs: Tensor) -> bool:
    """Whether autograd is following any of these."""
    return torch.is_grad_enabled() and any(part.requires_grad for part in inputs)
