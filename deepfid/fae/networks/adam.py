"""AdamW (Loshchilov and Hutter, 2019) with a clipped gradient, and the schedules of its learning rate.

Torch's optimiser classes import its compiler stack, which takes longer than most trainings.
"""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

# (steps done, steps in all) -> the share of the full learning rate
Schedule = Callable[[int, int], float]
WARM_UP = 0.1  # the share of the steps over which a triangular schedule rises


def constant(done: int, steps: int) -> float:
    return 1.0


def cosine(done: int, steps: int) -> float:
    return math.cos(math.pi * done / steps / 2) ** 2


def triangular(done: int, steps: int) -> float:
    progress = (done + 0.5) / steps
    return min(progress / WARM_UP, (1 - progress) / (1 - WARM_UP))


class Adam:
    """A gradient whose norm is above `clip` is shortened to it, and one that is not finite counts as 0."""

    def __init__(
        self,
        weights: Iterable[Tensor],
        rate: float,
        schedule: Schedule,
        clip: float = math.inf,
        decay: float = 0.0,
        beta2: float = 0.999,
    ) -> None:
        self.weights = [weight for weight in weights if weight.requires_grad]
        self.sizes = [weight.numel() for weight in self.weights]
        self.rate, self.schedule = rate, schedule
        self.clip, self.decay, self.beta2 = clip, decay, beta2
        # Only the fused kernel counts its steps on the device.
        self.fused = self.weights[0].device.type in ("cpu", "cuda")
        self.moments = {
            "mean": [torch.zeros_like(weight) for weight in self.weights],
            "square": [torch.zeros_like(weight) for weight in self.weights],
            "steps": [w.new_zeros((), device=w.device if self.fused else "cpu") for w in self.weights],
        }

    @torch.no_grad()
    def step(self, loss: Tensor, done: int, steps: int) -> Tensor:
        """Returns whether the gradient was finite, as a tensor, so that a GPU need not wait."""
        from torch.optim.adamw import adamw

        gradients = torch.autograd.grad(loss, self.weights, materialize_grads=True)
        joined = torch.cat([gradient.flatten() for gradient in gradients])
        norm = joined.norm()
        parts = joined.mul_((self.clip / norm).clamp(max=1)).nan_to_num_(0, 0, 0).split(self.sizes)
        clipped = [part.view_as(weight) for part, weight in zip(parts, self.weights, strict=True)]
        mean, square, counts = self.moments.values()
        adamw(
            self.weights, clipped, mean, square, [], counts,
            lr=self.rate * self.schedule(done, steps), weight_decay=self.decay, beta1=0.9, beta2=self.beta2,
            fused=self.fused, eps=1e-8, amsgrad=False, maximize=False,
        )  # fmt: skip
        return norm.isfinite()
