"""AdamW with a rate that rises and then falls. Torch's optimiser classes take seconds to import."""

from collections.abc import Iterable

import torch
from torch import Tensor

WARM_UP = 0.1  # the share of the steps over which the rate rises


class Descent:
    def __init__(self, weights: Iterable[Tensor], steps: int, rate: float, decay: float, clip: float) -> None:
        """A gradient whose norm is above `clip` is shortened to it, and one that is not finite is skipped."""
        self.weights, self.steps, self.rate, self.decay, self.clip = list(weights), steps, rate, decay, clip
        self.means, self.squares = ([torch.zeros_like(weight) for weight in self.weights] for _ in range(2))
        self.counts, self.done = [weight.new_zeros(()) for weight in self.weights], 0

    @torch.no_grad()
    def step(self, loss: Tensor) -> None:
        from torch.optim.adam import adam

        gradients = list(torch.autograd.grad(loss, self.weights, materialize_grads=True))
        progress = (self.done + 0.5) / self.steps
        rate = self.rate * min(progress / WARM_UP, (1 - progress) / (1 - WARM_UP))
        self.done += 1
        norm = torch.cat([gradient.flatten() for gradient in gradients]).norm()
        if not norm.isfinite():
            return
        gradients = [(gradient * (self.clip / norm).clamp(max=1)).contiguous() for gradient in gradients]
        for weight in self.weights:
            weight.mul_(1 - rate * self.decay)
        adam(
            self.weights, gradients, self.means, self.squares, [], self.counts,
            fused=True, amsgrad=False, maximize=False,
            beta1=0.9, beta2=0.99, lr=rate, weight_decay=0.0, eps=1e-8,
        )  # fmt: skip
