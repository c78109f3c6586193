"""An alpha-stable sample from the generator of Chambers, Mallows and Stuck: two noise values a draw.

The tail index is confined to 1 < alpha < 2, which gives a mean and no variance. The location is Nolan's S0,
which stays near the mode however skewed it is.
"""

import math

import torch
from torch import Tensor
from torch.distributions import Exponential, Uniform

from deepfid import Model, Parameter


def generate(z: Tensor, alpha: Tensor, beta: Tensor, scale: Tensor, location: Tensor) -> Tensor:
    uniform, waiting = z.chunk(2, dim=-1)
    angle = math.pi * (uniform - 0.5)
    skew = beta * torch.tan(math.pi * alpha / 2)
    turned, rest, cosine = alpha * angle, (1 - alpha) * angle, torch.cos(angle)
    base = (torch.cos(rest) + skew * torch.sin(rest)) / (waiting * cosine)
    standard = (
        (torch.sin(turned) + skew * torch.cos(turned)) / cosine * torch.exp((1 / alpha - 1) * base.log())
    )
    return location + scale * (standard - skew)


def stable(size: int = 100) -> Model:
    """An independent sample."""
    return Model(
        generate,
        noise=[Uniform(0.0, 1.0).expand([size]), Exponential(1.0).expand([size])],
        parameters={
            "alpha": Parameter(1.5, lower=1, upper=2),
            "beta": Parameter(0.0, lower=-1, upper=1),
            "scale": Parameter(1.0, lower=0),
            "location": Parameter(0.0),
        },
    )
