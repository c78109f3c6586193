"""The g-and-k distribution, which is defined by its quantile function and has no density in closed form."""

import torch
from torch import Tensor
from torch.distributions import Normal

from deepfid import Model, Parameter


def quantile(z: Tensor, a: Tensor, b: Tensor, g: Tensor, k: Tensor) -> Tensor:
    """Location a, scale b, skewness g and tail weight k. It rises with z whenever k >= 0."""
    return a + b * (1 + 0.8 * torch.tanh(g * z / 2)) * (1 + z**2) ** k * z


def g_and_k(size: int = 200) -> Model:
    """An independent sample."""
    return Model(
        quantile,
        noise=Normal(0.0, 1.0).expand([size]),
        parameters={
            "a": Parameter(0.0),
            "b": Parameter(1.0, lower=0),
            "g": Parameter(0.5),
            "k": Parameter(0.2, lower=0),
        },
    )
